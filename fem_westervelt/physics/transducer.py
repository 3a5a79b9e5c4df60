"""Transducers: faces that move with a given normal velocity, in a rigid baffle or within the medium, and points."""

import itertools
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, InstanceOf, PlainValidator, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.apodisation import Apodisation, as_apodisation
from ..quantities.description import Count, Description, Increasing, Name
from ..quantities.element_array import ElementArray, as_element_array
from ..quantities.fitted_source import FittedSource
from ..quantities.scan import Scan
from ..quantities.signatures import accepts
from ..quantities.trace import Trace
from ..quantities.uncertain import Uncertain
from ..quantities.units import (
    Angle,
    Bounded,
    Cycles,
    Frequency,
    Length,
    NotNegative,
    Number,
    Point,
    Positive,
    Pressure,
    Seconds,
    Size,
    Speed,
    as_list,
    in_units,
)
from ..quantities.waveform import Waveform, as_waveform
from .influence import ADD_HYDROPHONE_OFF_AXIS, ADD_KNOWN_SCALE, ActsOn, ArrivalShift, Influence, trace_delay

_DEFAULT_RAMP_CYCLES = 4.0
_PLACEHOLDER_RAMP_CYCLES = 1.0  # This is the ramp of the burst that stands in for a drive until that is fitted.
_STEEP_COSINE = 0.75  # The height of a face lies along y, and not along z, if its normal has more than this along z.
_AMPLITUDE_KEYS = ("velocity", "pressure", "volume_velocity", "power")
_SHAPE_KEYS = ("diameter", "radius_of_curvature", "elements", "pitch", "width", "height", "rings", "scan")

_APERTURE = Influence(ActsOn.LOAD, ADD_HYDROPHONE_OFF_AXIS, needs_reassembly=True)
_CURVATURE = Influence(ActsOn.MESH, "scan along the axis", ArrivalShift.DISTANCE, needs_reassembly=True)
_POSITION = Influence(ActsOn.LOAD, "scan across the beam", ArrivalShift.DISTANCE, needs_reassembly=True)
_FIRING_DELAY = Influence(ActsOn.LOAD, "scan across the beam", ArrivalShift.TIME, needs_reassembly=True)
_EXCITATION = Influence(ActsOn.EXCITATION, "scan across the beam, with its phases or its traces")
_SIGNAL = Influence(ActsOn.DRIVE, ADD_KNOWN_SCALE)

# If a case gives any of the first keys, a calibration does not supply the second, which say the same in another way.
_ALTERNATIVES = [
    (_AMPLITUDE_KEYS, _AMPLITUDE_KEYS),
    (("boundary",), ("direction", "height_direction")),
    (("direction", "array"), ("boundary",)),
    (("delays", "focus"), ("delays", "focus")),
    (("cycles", "ramp"), ("drive",)),
    (("drive",), ("cycles", "ramp")),
]


@accepts("Trace | dict")
def _as_drive(given: Any) -> Trace | Waveform:
    if isinstance(given, dict):
        return as_waveform(given)
    if not isinstance(given, Trace | Waveform):
        raise InputError(f"must be a trace, or a table with unknown = true and a duration, not {given!r:.40}.")
    return given


Drive = Annotated[Trace | Waveform, PlainValidator(_as_drive)]
Ring = Annotated[tuple[Annotated[Length, NotNegative], Size], Increasing]
Vector = Annotated[tuple[Annotated[Number, Bounded], ...], BeforeValidator(as_list), Field(min_length=1, max_length=3)]


class Transducer(Description):
    """A source of sound: a face that moves with a given normal velocity, or a point.

    The face lies in a rigid `boundary`, or within the medium if it has a `direction`. It is a piston, a focused bowl, a
    rectangle, a linear or annular array, an `array` from a table, a measured scan, or a whole side or plane. A `centre`
    alone makes a point. The signal is a sine of `frequency`, or a `drive`. Its amplitude is given as `velocity`,
    `pressure` or `power`, or for a point as `volume_velocity`.

    Attributes:
        boundary: The name or the tag of the side, which must be "neumann".
        direction: In place of `boundary`, the way in which a face within the medium looks. Such a face is transparent:
            echoes pass through it, and it radiates to both sides, forwards as it would in a baffle.
        centre: The centre of the face, a bowl's apex, or the origin of an `array`. Without it the whole side moves.
        diameter: The diameter of a piston or a bowl.
        radius_of_curvature: It makes the face a bowl, whose baffle lies in the plane of the rim.
        elements, pitch: The number of rectangular elements in a linear array, and the distance between their centres.
        width, height: The size of a rectangle or of an element. An element's width defaults to `pitch`, and the
            height to the whole side.
        height_direction: The direction of the height of a transparent face in 3D. By default it is z, or y for a face
            that looks nearly along z.
        array: Transparent elements at any places, as a dict of `positions`, shape (elements, dimension), and perhaps of
            `directions`, `amplitudes`, `delays` and `phases`. Each has the shape that the other keys give, or is a
            point. The keys `amplitudes`, `delays`, `phases` and `focus` act on top of the table's.
        rings: The [inner, outer] diameters of an annular array, from the middle outwards.
        scan: A measured field at `frequency`, from `read_scan`, which gives the velocity over the face.
        delays: The firing delay of each element or ring, in seconds.
        focus: The point on which the elements or rings converge, in place of `delays`.
        amplitudes: The relative velocity of each element or ring.
        phases: The phase φ of each element or ring, in radians, for the signal sin(ωt + φ).
        apodisation: The relative velocity over the face. It is a formula of r, the distance from `centre`, or of x, y
            and z; a table like `{"r": […], "amplitude": […], "delay": […]}`; or `{"unknown": True}`, for which a
            reconstruction fits an amplitude and a delay.
        calibration: A source that an earlier reconstruction has fitted, from its `sources`. It supplies every key that
            is not given here, and its uncertainty enters a fit.
        velocity: The amplitude of the normal velocity, in m/s.
        pressure: ρc times that amplitude, in Pa. It is the plane wave that a very wide face would radiate, and not
            the pressure on a finite face. For a point it is the amplitude at `distance` in free space.
        volume_velocity: The amplitude of the volume that a point emits in unit time, in m³/s.
        power: The mean acoustic power that the face radiates forwards while its sine is fully on, in W. In a planar
            mesh, this and `volume_velocity` are for each metre along z.
        frequency: The frequency of the sine, in Hz.
        cycles: The length of a burst. Without it the sine is continuous.
        ramp: The number of cycles over which the sine rises as sin², and a burst falls. The default is 4, or a
            quarter of a shorter burst.
        drive: A recorded `Trace` in place of the sine. Unless it is in Pa or m/s, its peak is scaled to the amplitude.
            With `{"unknown": True, "duration": …}` a reconstruction fits the waveform; `frequency` is then its
            approximate centre frequency, and the amplitude is its peak.
    """

    boundary: Name | None = None
    direction: Annotated[Vector | None, _POSITION] = None
    centre: Annotated[Point | None, _POSITION] = None
    diameter: Annotated[Size | None, _APERTURE] = None
    radius_of_curvature: Annotated[Size | None, _CURVATURE] = None
    elements: Count | None = None
    pitch: Annotated[Size | None, _APERTURE] = None
    width: Annotated[Size | None, _APERTURE] = None
    height: Annotated[Size | None, _APERTURE] = None
    height_direction: Annotated[Vector | None, _APERTURE] = None
    array: Annotated[ElementArray, PlainValidator(as_element_array)] | None = None
    rings: Annotated[tuple[Ring, ...] | None, _APERTURE] = None
    scan: Scan | None = None
    delays: Annotated[tuple[Annotated[Seconds, NotNegative], ...] | None, _FIRING_DELAY] = None
    focus: Annotated[Point | None, _POSITION] = None
    velocity: Annotated[Speed | None, _SIGNAL] = None
    pressure: Annotated[Pressure | None, _SIGNAL] = None
    distance: Annotated[Size | None, _SIGNAL] = None
    volume_velocity: Annotated[Annotated[float, in_units("m^3/s"), Bounded] | None, _SIGNAL] = None
    power: Annotated[Annotated[float, in_units("W"), Positive, Bounded] | None, _SIGNAL] = None
    frequency: Annotated[Frequency | None, _SIGNAL] = None
    cycles: Annotated[Annotated[Cycles, Positive] | None, _SIGNAL] = None
    ramp: Annotated[Annotated[Cycles, NotNegative] | None, _SIGNAL] = None
    drive: Annotated[Drive | None, _SIGNAL, trace_delay(ActsOn.DRIVE)] = None
    amplitudes: Annotated[tuple[Annotated[Number, Bounded], ...] | None, _EXCITATION] = None
    phases: Annotated[tuple[Angle, ...] | None, _EXCITATION] = None
    apodisation: Annotated[Annotated[Apodisation, PlainValidator(as_apodisation)] | None, _EXCITATION] = None
    calibration: InstanceOf[FittedSource] | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in_calibration(cls, keys: Any) -> Any:
        fitted = keys.get("calibration") if isinstance(keys, dict) else None
        if not isinstance(fitted, FittedSource):
            return keys
        drive = fitted.drive
        if drive and fitted.delay_std:
            drive = drive.reconverted(delay=Uncertain(0.0, fitted.delay_std))
        supplied = fitted.keys | {"drive": drive, "apodisation": fitted.apodisation}
        for group, alternatives in _ALTERNATIVES:
            if any(keys.get(key) is not None for key in group):
                supplied = {key: value for key, value in supplied.items() if key not in alternatives}
        return {key: value for key, value in supplied.items() if value is not None} | keys

    @model_validator(mode="after")
    def _check_placement(self) -> Self:
        if not self.is_transparent:
            self._refuse(["direction"], "give either boundary or direction, not both.")
            self._refuse(["array", "height_direction"], "belongs to a source within the medium; remove boundary.")
            return self
        if self.is_point:
            has_shape = any(getattr(self, key) is not None for key in (*_SHAPE_KEYS, "height_direction", "apodisation"))
            if self.array is not None and has_shape:
                raise InputError(".direction: is missing. Add it, or give the array's table a direction for each row.")
            if has_shape or (self.centre is None and self.array is None):
                raise InputError(".boundary: is missing. Add it, or give a face within the medium a direction.")
        if self.direction is not None and np.linalg.norm(self.direction) < 1e-30:
            raise InputError(".direction: is 0; give the way in which the face looks, like [1, 0].")
        if self.array is not None:
            self._refuse(["elements", "pitch", "rings", "scan"], "does not apply to the elements of an array's table.")
            if self.array.directions is not None:
                self._refuse(["direction"], "the array's table has the directions already; remove one of the two.")
            if not self.is_point and self.half_width == np.inf:
                raise InputError(".width: give the elements a width or a diameter, or no direction if they are points.")
        elif self.centre is None:
            raise InputError(".centre: is missing; a face within the medium needs it.")
        return self

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.scan is not None:
            shapes = ["diameter", "radius_of_curvature", "elements", "rings", "width", "height", "drive", "apodisation"]
            self._refuse(shapes, "does not apply to a scan, which gives the whole face at one frequency; remove it.")
        if self.elements is not None:
            self._refuse(
                ["diameter", "radius_of_curvature", "rings"], "does not apply to an array; use pitch and width."
            )
            if self.pitch is None or (self.width or 0) > self.pitch:
                raise InputError(".pitch: an array needs a pitch, no smaller than its width.")
        else:
            self._refuse(["pitch"], "describes an array; add elements.")
            if self.diameter is not None or self.width is None:
                self._refuse(["width", "height"], "a rectangle has a width, perhaps a height, and no diameter.")
        if self.rings is not None:
            diameters = [*itertools.chain(*self.rings), self.diameter or 0]
            if not self.rings or diameters != sorted(diameters):
                raise InputError(".rings: give [inner, outer] diameters from the middle outwards, within diameter.")
        if self.elements is None and self.rings is None and self.array is None:
            self._refuse(["delays", "focus", "amplitudes", "phases"], "describes an array; add elements or rings.")
        if self.delays is not None:
            self._refuse(["focus"], "give either focus or delays, not both.")
        for key in ("delays", "amplitudes", "phases"):
            if getattr(self, key) is not None and len(getattr(self, key)) != self.parts:
                raise InputError(f".{key}: give one for each of the {self.parts} elements.")
        if self.amplitudes is not None and not any(self.amplitudes):
            raise InputError(".amplitudes: are all 0, so the face would be silent; correct them.")
        if self.centre is None and self.array is None and self.apodisation is not None:
            formula = self.apodisation.formula
            if formula is None or "r" in formula.names:
                raise InputError(".apodisation: depends on the distance from a centre; add centre and the face's size.")
        if self.radius_of_curvature and not 0 < (self.diameter or 0) <= 1.6 * self.radius_of_curvature:
            raise InputError(".diameter: a bowl needs a diameter of at most 1.6 times its radius_of_curvature.")
        if not self.is_transparent and (self.centre is None) != (self.half_width == np.inf):
            raise InputError(
                ".centre: give it together with diameter, width, elements or scan; with none, the whole side moves."
            )
        return self

    @property
    def is_transparent(self) -> bool:
        """Whether the source lies within the medium, and not in a boundary."""
        return self.boundary is None

    @property
    def side(self) -> str:
        """The `boundary` of a face that is known to have one."""
        assert self.boundary is not None
        return self.boundary

    @property
    def is_point(self) -> bool:
        """Whether the source is a point, or an array of points."""
        has_direction = self.direction is not None or (self.array is not None and self.array.directions is not None)
        return self.is_transparent and not has_direction

    @property
    def aligned_axis(self) -> int | None:
        """The coordinate axis to which `direction` is parallel, if there is one."""
        axes = np.flatnonzero(self.direction or ())
        return int(axes[0]) if len(axes) == 1 else None

    def frame(self, directions: Array | None = None) -> tuple[Array, Array]:
        """Return the unit normal of a transparent face, and its unit tangents, shape (dimension - 1, dimension).

        The first tangent runs along the width, and points to the left of the beam. In 3D the second runs along the
        height. Rows of `directions` stand in for `direction`, and give both results a first axis.
        """
        normal = np.array(self.direction if directions is None else directions, dtype=float)
        normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
        if (dimension := normal.shape[-1]) < 3:
            to_left = normal[..., ::-1] * [-1, 1][:dimension]
            return normal, to_left[..., None, :][..., : dimension - 1, :]
        upwards = np.array(self.height_direction or np.where(abs(normal[..., 2:]) > _STEEP_COSINE, *np.eye(3)[1:]))
        along_width = np.cross(upwards, normal)
        sines = np.linalg.norm(along_width, axis=-1, keepdims=True)
        if sines.min() <= 1e-6 * np.abs(upwards).max():
            raise InputError(".height_direction: must not be 0, or parallel to the direction in which the face looks.")
        return normal, np.stack([along_width, np.cross(normal, along_width)], axis=-2) / sines[..., None]

    @property
    def parts(self) -> int:
        """The number of elements or rings, each with a firing delay. It is 1 for any other face."""
        if self.array is not None:
            return len(self.array.positions)
        return self.elements or len(self.rings or ()) or 1

    @property
    def half_width(self) -> float:
        """Half the width of the whole face, or of an element of an `array`, in metres; infinite if it has no size."""
        if self.scan is not None:
            return float(max(np.abs(line).max() for line in self.scan.lines))
        if self.elements and self.pitch:
            return self.elements * self.pitch / 2
        return (self.diameter or max(self.width or np.inf, self.height or 0)) / 2

    @property
    def offsets(self) -> Array:
        """The signed distance of each element's middle from `centre`, along a linear array, in metres."""
        return (np.arange(self.parts) - (self.parts - 1) / 2) * (self.pitch or 0)

    def firing_delays(self, key: str, normal: Array, tangent: Array, sound_speed: float) -> Array:
        """Return the delay of each element or ring, in seconds.

        The unit vector `normal` points into the medium, and `tangent` along a linear array. `key` names the transducer
        in an error message.
        """
        tabulated = np.zeros(self.parts) if self.array is None else self.array.delays
        if self.focus is None:
            return tabulated + (self.delays or 0.0)
        to_focus = np.subtract(self.focus, self.centre or 0.0)
        middles = np.outer(self.offsets, tangent) if self.array is None else self.array.positions
        if self.rings:
            if np.linalg.norm(to_focus - (to_focus @ normal) * normal) > 1e-6 * self.half_width:
                raise InputError(f"{key}.focus: rings can focus only on their own axis; move it there.")
            # A ring is represented by the circle that halves its area.
            radii = np.sqrt(np.square(self.rings).mean(axis=1)) / 2
            middles = np.outer(radii, tangent)
            if bowl_radius := self.radius_of_curvature:
                middles = middles + np.outer(bowl_radius - np.sqrt(bowl_radius**2 - radii**2), normal)
        distances = np.linalg.norm(middles - to_focus, axis=1)
        return tabulated + (distances.max() - distances) / sound_speed

    @property
    def element_amplitudes(self) -> Array:
        """The relative velocity of each element or ring."""
        return (np.ones(self.parts) if self.array is None else self.array.amplitudes) * (self.amplitudes or 1.0)

    @property
    def element_phases(self) -> Array:
        """The phase of each element or ring, in radians."""
        return (np.zeros(self.parts) if self.array is None else self.array.phases) + (self.phases or 0.0)

    @model_validator(mode="after")
    def _check_signal(self) -> Self:
        if self.drive is not None:
            self._refuse(["cycles", "ramp"], "does not apply to a recorded or unknown drive; remove it.")
            self._refuse(["phases"], "belong to a sine. With a recorded or unknown drive, give delays instead.")
            if self.array is not None and self.array.phases.any():
                raise InputError(".array: has phases, which belong to a sine. With a drive, give delays instead.")
        if isinstance(self.drive, Waveform):
            if self.frequency is None or isinstance(self.frequency, Uncertain):
                raise InputError(".frequency: give the rough centre frequency of the unknown drive, with no ±.")
            if self.drive.duration * self.frequency < 1:
                raise InputError(".drive.duration: is shorter than one period; check its unit and the frequency's.")
        elif self.drive is not None:
            if not self._drive_has_unit and not self.drive.values.any():
                raise InputError(".drive: the record is 0 throughout; check the file and its channel.")
        elif self.frequency is None:
            raise InputError(".frequency: is missing; add it, or a recorded drive.")
        if self.cycles and 2 * (self.ramp or 0) > self.cycles:
            raise InputError(".ramp: the two ramps are longer than the burst; use at most half of cycles.")
        return self

    @model_validator(mode="after")
    def _check_amplitude(self) -> Self:
        stated = [key for key in _AMPLITUDE_KEYS if getattr(self, key) is not None]
        if any(isinstance(phase, Uncertain) for phase in self.phases or ()):
            self._refuse(["power"], "depends on the phases, so it cannot go with their ±; give a velocity.")
        if self.is_point:
            if len(stated) != 1 or self.velocity is not None or (self.pressure is None) != (self.distance is None):
                raise InputError(
                    ".volume_velocity: with no boundary and no direction the source is a point. Give it exactly one of "
                    "volume_velocity, power, and pressure with distance."
                )
            if self.drive is not None and (self.volume_velocity is None or self._drive_has_unit):
                raise InputError(".drive: that of a point must have no unit, and volume_velocity as its peak.")
            return self
        self._refuse(["volume_velocity", "distance"], "belongs to a point, which has no boundary and no direction.")
        if self._drive_has_unit:
            self._refuse(stated, f"the drive is in {getattr(self.drive, 'unit', '')} already; remove it.")
        elif len(stated) > 1 or (not stated and self.scan is None):
            raise InputError(".velocity: give the amplitude as exactly one of velocity, pressure and power.")
        if self.drive is not None or (self.apodisation and self.apodisation.is_unknown):
            self._refuse(["power"], "needs a sine and a known face. Give velocity or pressure instead.")
        return self

    @property
    def amplitude_key(self) -> str:
        """The key that gives the amplitude. It is "velocity" if a scan or a recorded drive gives that instead."""
        return next((key for key in _AMPLITUDE_KEYS if getattr(self, key) is not None), "velocity")

    @property
    def _drive_has_unit(self) -> bool:
        return isinstance(self.drive, Trace) and self.drive.unit in ("Pa", "m/s")

    @property
    def is_in_pascals(self) -> bool:
        """Whether the amplitude is a pressure on the face, which the medium's ρc turns into a velocity."""
        is_recorded = isinstance(self.drive, Trace) and self.drive.unit == "Pa"
        return is_recorded or (self.pressure is not None and not self.is_point)

    def face_velocity(self, time: Array, impedance: float, phase: Array | float = 0.0) -> Array:
        """Return the normal velocity in m/s at the given times, into a medium whose ρc is `impedance`.

        For a scan it is the velocity at the point where that is greatest. `phase` is added to the sine's, in radians.
        For a point it is the volume velocity. `radiation.with_velocity` must have converted a `power` or a `distance`.
        """
        assert self.power is None and self.distance is None
        amplitude = self.velocity if self.pressure is None else self.pressure / impedance
        if self.is_point:
            amplitude = self.volume_velocity
        if amplitude is None and self.scan is not None:
            amplitude = self.scan.peak_velocity(impedance)
        if isinstance(self.drive, Trace):
            if amplitude is None:
                return self.drive(time) / (impedance if self.drive.unit == "Pa" else 1)
            return amplitude * self.drive(time) / np.abs(self.drive.values).max()
        assert self.frequency and amplitude is not None
        if self.drive is not None and self.drive.coefficients is not None:
            return amplitude * self.drive(time)
        return amplitude * self.envelope(time) * np.sin(2 * np.pi * self.frequency * time + phase)

    def envelope(self, time: Array) -> Array:
        """Return the envelope of the sine at the given times. It rises as sin² from 0 to 1, and falls after a burst.

        Until an unknown drive is fitted, a burst of the same duration stands in for it.
        """
        assert self.frequency
        if isinstance(self.drive, Waveform):
            length, ramp = self.drive.duration * self.frequency, _PLACEHOLDER_RAMP_CYCLES
        else:
            length = self.cycles or np.inf
            ramp = min(_DEFAULT_RAMP_CYCLES, length / 4) if self.ramp is None else self.ramp
        elapsed_cycles = time * self.frequency
        from_nearer_end = np.minimum(elapsed_cycles, length - elapsed_cycles)
        return np.sin(np.pi / 2 * np.clip(from_nearer_end / max(ramp, 1e-12), 0, 1)) ** 2
