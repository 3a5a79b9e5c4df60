"""Transducers: a rigid face in a boundary that moves with a given normal velocity."""

import itertools
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.description import Count, Description, Increasing
from ..quantities.scan import Scan
from ..quantities.trace import Trace
from ..quantities.uncertain import Uncertain
from ..quantities.units import Cycles, Frequency, Length, NotNegative, Point, Positive, Pressure, Seconds, Size, Speed
from ..quantities.waveform import Waveform, as_waveform

_PLACEHOLDER_RAMP = 1.0  # cycles


def _as_drive(given: Any) -> Trace | Waveform:
    if isinstance(given, dict):
        return as_waveform(given)
    if not isinstance(given, Trace | Waveform):
        raise InputError(f"must be a trace, or a table with unknown = true and a duration, not {given!r:.40}.")
    return given


class Transducer(Description):
    """A piston, a focused bowl (`radius_of_curvature`), a rectangle, a row of `elements`, `rings`, or a `scan`.

    The amplitude is `velocity`, or `pressure` = ρc·velocity: the pressure that a very wide face would radiate.
    It multiplies a sine of `frequency` (for `cycles` cycles, or without end), or the recorded `drive`.
    With `drive = {"unknown": True, "duration": …}`, a reconstruction fits the waveform. `frequency` is then its rough
    centre, and the amplitude is its peak.
    """

    boundary: str
    centre: Point | None = None
    diameter: Size | None = None
    radius_of_curvature: Size | None = None
    elements: Count | None = None
    pitch: Size | None = None
    width: Size | None = None
    height: Size | None = None
    rings: tuple[Annotated[tuple[Annotated[Length, NotNegative], Size], Increasing], ...] | None = None
    scan: Scan | None = None
    delays: tuple[Annotated[Seconds, NotNegative], ...] | None = None
    focus: Point | None = None
    velocity: Speed | None = None
    pressure: Pressure | None = None
    frequency: Frequency | None = None
    cycles: Annotated[Cycles, Positive] | None = None
    ramp: Annotated[Cycles, NotNegative] | None = None
    drive: Annotated[Trace | Waveform, PlainValidator(_as_drive)] | None = None

    @model_validator(mode="after")
    def _shape_is_complete(self) -> Self:
        if self.scan is not None:
            shapes = ["diameter", "radius_of_curvature", "elements", "rings", "width", "height", "drive"]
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
            ends = [*itertools.chain(*self.rings), self.diameter or 0]
            if not self.rings or ends != sorted(ends):
                raise InputError(".rings: give [inner, outer] diameters from the middle outwards, within diameter.")
        if self.elements is None and self.rings is None:
            self._refuse(["delays", "focus"], "describes an array; add elements or rings.")
        if self.delays is not None:
            self._refuse(["focus"], "give either focus or delays, not both.")
            if len(self.delays) != self.parts:
                raise InputError(f".delays: give one for each of the {self.parts} elements.")
        if self.radius_of_curvature and not 0 < (self.diameter or 0) <= 1.6 * self.radius_of_curvature:
            raise InputError(".diameter: a bowl needs a diameter of at most 1.6 times its radius_of_curvature.")
        if (self.centre is None) != (self.half_width == np.inf):
            raise InputError(
                ".centre: give it together with diameter, width, elements or scan; with none, the whole side moves."
            )
        return self

    @property
    def parts(self) -> int:
        """How many elements or rings have a delay of their own."""
        return self.elements or len(self.rings or ()) or 1

    @property
    def half_width(self) -> float:
        """Of the whole face; infinite where that is the whole side."""
        if self.scan is not None:
            return float(max(np.abs(line).max() for line in self.scan.lines))
        if self.elements and self.pitch:
            return self.elements * self.pitch / 2
        return (self.diameter or max(self.width or np.inf, self.height or 0)) / 2

    @property
    def offsets(self) -> Array:
        """How far the middle of each element lies from the centre, along the row."""
        return (np.arange(self.parts) - (self.parts - 1) / 2) * (self.pitch or 0)

    def firing_delays(self, key: str, normal: Array, tangent: Array, sound_speed: float) -> Array:
        """Return the delay of each element or ring, in seconds.

        `normal` points into the medium and `tangent` along the row. `key` names the transducer in an error.
        """
        if self.focus is None:
            return np.array(self.delays or np.zeros(self.parts))
        to_focus = np.subtract(self.focus, self.centre or ())
        middles = np.outer(self.offsets, tangent)
        if self.rings:
            if np.linalg.norm(to_focus - (to_focus @ normal) * normal) > 1e-6 * self.half_width:
                raise InputError(f"{key}.focus: rings can focus only on their own axis; move it there.")
            # A ring is represented by the circle that halves its area.
            radii, curvature = np.sqrt(np.square(self.rings).mean(axis=1)) / 2, self.radius_of_curvature
            heights = curvature - np.sqrt(curvature**2 - radii**2) if curvature else 0 * radii
            middles = np.outer(radii, tangent) + np.outer(heights, normal)
        paths = np.linalg.norm(middles - to_focus, axis=1)
        return (paths.max() - paths) / sound_speed

    @model_validator(mode="after")
    def _signal_is_complete(self) -> Self:
        amplitudes = (self.velocity is not None) + (self.pressure is not None)
        if self.drive is not None:
            self._refuse(["cycles", "ramp"], "does not apply to a recorded or unknown drive; remove it.")
        if isinstance(self.drive, Waveform):
            if self.frequency is None or isinstance(self.frequency, Uncertain):
                raise InputError(".frequency: give the rough centre frequency of the unknown drive, with no ±.")
            if self.drive.duration * self.frequency < 1:
                raise InputError(".drive.duration: is shorter than one period; check its unit and the frequency's.")
        elif self.drive is not None:
            if self.drive.unit in ("Pa", "m/s"):
                self._refuse(["velocity", "pressure"], f"the drive is in {self.drive.unit} already; remove it.")
                return self
            if not self.drive.values.any():
                raise InputError(".drive: the record is 0 throughout; check the file and its channel.")
        elif self.frequency is None:
            raise InputError(".frequency: is missing; add it, or a recorded drive.")
        if amplitudes != 1 and (amplitudes or self.scan is None):
            raise InputError(".velocity: give the amplitude as exactly one of velocity and pressure.")
        if self.cycles and 2 * (self.ramp or 0) > self.cycles:
            raise InputError(".ramp: the two ramps are longer than the burst; use at most half of cycles.")
        return self

    def face_velocity(self, time: Array, impedance: float, phase: Array | float = 0.0) -> Array:
        """The velocity into a medium of the given ρc; for a scan, where it is greatest."""
        amplitude = self.velocity if self.pressure is None else self.pressure / impedance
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
        """Return the sin² ramps from 0 to 1, and back for a burst. A burst also stands for a drive not yet fitted."""
        assert self.frequency
        cycle, length, ramp = time * self.frequency, self.cycles or np.inf, self.ramp
        if isinstance(self.drive, Waveform):
            length, ramp = self.drive.duration * self.frequency, _PLACEHOLDER_RAMP
        ramp = min(4.0, length / 4) if ramp is None else ramp
        from_nearer_end = np.minimum(cycle, length - cycle)
        return np.sin(np.pi / 2 * np.clip(from_nearer_end / max(ramp, 1e-12), 0, 1)) ** 2
