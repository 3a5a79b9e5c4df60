"""Sensors: where the pressure is recorded, and what was measured there."""

from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.description import Description, whole_number
from ..quantities.hydrophone_scan import HydrophoneScan
from ..quantities.real import require_real
from ..quantities.signatures import accepts
from ..quantities.trace import Conversion, Trace
from ..quantities.units import (
    Angle,
    Divisor,
    Frequency,
    Gain,
    Point,
    Positive,
    Pressure,
    Seconds,
    Sensitivity,
    Size,
    as_list,
    parse_uncertain,
    value_in,
)
from .influence import (
    ADD_HYDROPHONE_OFF_AXIS,
    ADD_KNOWN_DISTANCE,
    ADD_KNOWN_SCALE,
    ActsOn,
    ArrivalShift,
    Influence,
    KeyInfluence,
    trace_delay,
)
from .response_uncertainty import ResponseUncertainty

Samples = Annotated[int, BeforeValidator(whole_number(2, 1e7))]
PressureTrace = Annotated[Trace, AfterValidator(lambda trace: trace.require("Pa"))]

_POSITION = Influence(ActsOn.SAMPLING, ADD_KNOWN_DISTANCE, ArrivalShift.DISTANCE, needs_reassembly=True)
_TILT = Influence(ActsOn.SAMPLING, "scan across the beam at two distances", needs_reassembly=True)
_DIAMETER = Influence(ActsOn.SAMPLING, ADD_HYDROPHONE_OFF_AXIS, needs_reassembly=True)
_RECORDER = Influence(ActsOn.READOUT, "record the scope with a known input")
_SCALE = Influence(ActsOn.READOUT, ADD_KNOWN_SCALE)
_DATA_DELAY, _DATA_OFFSET = trace_delay(ActsOn.READOUT), KeyInfluence("offset", _RECORDER)


@accepts("ArrayLike")
def _finite_vector(values: Any) -> Array:
    try:
        array = np.array(require_real(values, "the pressures"), dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError("must be a list of numbers.") from None
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError("must be a list of finite numbers; remove NaN entries.")
    return array


def parse_offset(unit: str, offset: Any) -> float:
    """Return a trace's offset in the unit of that trace. It may be uncertain, and None is 0."""
    try:
        return parse_uncertain(offset or 0, lambda value: value_in(value, unit))
    except InputError:
        raise InputError(f'offset must be "mean" or a value in the trace\'s own unit, not {offset!r:.40}.') from None


class _ConversionKeys(Description):
    delay: Seconds | None = None
    offset: Any = None
    gain: Gain | None = None
    sensitivity: Sensitivity | None = None


class _LineScan(Description):
    uncertain_keys = ()

    start: Point
    end: Point
    samples: Annotated[int, BeforeValidator(whole_number(2, 1e5))] = 101


@accepts("HydrophoneScan | dict")
def _as_scan(given: Any) -> HydrophoneScan:
    if isinstance(given, HydrophoneScan):
        for trace in given.traces:
            trace.require("Pa")
        return given
    if not isinstance(given, dict):
        raise InputError(
            "must be a table with start, end and samples, or a scan from read_hydrophone_scan or HydrophoneScan, "
            f"not {given!r:.40}."
        )
    try:
        line = _LineScan(**given)
    except InputError as error:
        raise InputError(f".{error}") from None
    if len(line.start) != len(line.end):
        raise InputError(".end: give as many coordinates as start has.")
    return HydrophoneScan(np.linspace(np.array(line.start), np.array(line.end), line.samples))


class Hydrophone(Description):
    """A sensor that records the pressure over time, at a point or averaged over a disc.

    It also takes the keys `delay`, `offset`, `gain` and `sensitivity`, which convert `data` as in `read_trace`.

    Attributes:
        position: Its coordinates, in metres. With a scan it is the origin of the scan's coordinates, by default 0.
        scan: The many points of a scan: a `HydrophoneScan`, or a line like `{"start": …, "end": …, "samples": 101}`.
        tilt: The rotation of a scan about its origin, in radians. One angle turns x towards y. Three are a rotation
            vector, with the angles about x, y and z.
        diameter: The diameter of its disc, which faces the first source's beam. Without it the sensor is a point.
        bandwidth: The -3 dB frequency of the recorder, which is modelled as a first-order low-pass filter.
        data: The measured `Trace`, which `reconstruct` fits.
        noise: The standard deviation of one sample, in Pa, or in volts if the data were. If it is left out,
            `reconstruct` estimates it.
        response_uncertainty: How well its frequency response is known; see `ResponseUncertainty`.
        samples: How many evenly spaced noisy samples `simulate` writes. The default is one for each time step.
    """

    other_keys = _ConversionKeys.model_fields

    position: Annotated[Point, _POSITION] = ()
    diameter: Annotated[Size | None, _DIAMETER] = None
    bandwidth: Annotated[Frequency | None, _RECORDER] = None
    data: Annotated[PressureTrace | None, _SCALE, _DATA_DELAY, _DATA_OFFSET] = None
    noise: Annotated[Pressure, Positive, Divisor] | None = None
    samples: Samples | None = None
    scan: Annotated[HydrophoneScan, PlainValidator(_as_scan)] | None = None
    tilt: Annotated[Annotated[tuple[Angle, ...], BeforeValidator(as_list)] | None, _TILT] = None
    response_uncertainty: ResponseUncertainty | None = None

    @model_validator(mode="after")
    def _check_scan(self) -> Self:
        if self.scan is None:
            self._refuse(["tilt"], "turns a scan; add scan, or remove it.")
            if not self.position:
                raise InputError(".position: is missing; add it.")
        else:
            self._refuse(["data"], "a scan brings its own data; remove one of the two.")
            if self.tilt is not None and len(self.tilt) not in (1, 3):
                raise InputError(".tilt: give one angle, which turns x towards y, or the three about x, y and z.")
        return self

    @property
    def has_data(self) -> bool:
        return self.data is not None or (self.scan is not None and self.scan.has_data)

    @property
    def traces(self) -> tuple[Trace, ...]:
        """Every trace that it measured: its `data`, or those of its scan."""
        return tuple(self.scan.traces) if self.scan else (self.data,) if self.data else ()

    def scan_positions(self) -> Array:
        """Return the three coordinates of each point of the scan, after its tilt and its origin are applied."""
        assert self.scan is not None
        points = self.scan.points
        if self.tilt is not None:
            from scipy.spatial.transform import Rotation  # It is slow to load.

            points = Rotation.from_rotvec([0, 0, *self.tilt][-3:]).apply(points)
        return points + np.pad(self.position, (0, 3 - len(self.position)))

    @model_validator(mode="before")
    @classmethod
    def _convert_data(cls, keys: Any) -> Any:
        return _with_noise_in_pascals(cls._with_converted_data(keys)) if isinstance(keys, dict) else keys

    @classmethod
    def _with_converted_data(cls, keys: dict[str, Any]) -> dict[str, Any]:
        given = {key: keys[key] for key in cls.other_keys if key in keys}
        if not given:
            return keys
        trace, scan = keys.get("data"), keys.get("scan")
        if not isinstance(trace, Trace) and not (isinstance(scan, HydrophoneScan) and scan.has_data):
            raise InputError(f".{next(iter(given))}: says how to read data; add data, or remove it.")
        try:
            changes = {key: value for key, value in _ConversionKeys(**given) if value is not None}
        except InputError as error:
            raise InputError(f".{error}") from None
        others = {key: value for key, value in keys.items() if key not in given}
        if isinstance(trace, Trace):
            return others | {"data": _converted(trace, changes)}
        assert isinstance(scan, HydrophoneScan)
        return others | {"scan": _converted_scan(scan, changes)}


def _with_noise_in_pascals(keys: dict[str, Any]) -> dict[str, Any]:
    """Convert a `noise` that is given in volts, as the oscilloscope shows it, by the scale of the data."""
    noise, scan = keys.get("noise"), keys.get("scan")
    if not (isinstance(noise, str) and noise.rstrip().endswith("V")):
        return keys
    traces = scan.traces if isinstance(scan, HydrophoneScan) else [keys.get("data")]
    trace = next((trace for trace in traces if isinstance(trace, Trace)), None)
    # Only data that were read in volts have a sensitivity or a certificate.
    if not (trace and trace.conversion and (trace.conversion.sensitivity != 1 or trace.response)):
        raise InputError(".noise: can be in volts only beside data in volts with their sensitivity; give it in Pa.")
    try:
        return keys | {"noise": value_in(noise, "V") * abs(trace.conversion.scale)}
    except InputError as error:
        raise InputError(f".noise: {error}") from None


def _converted_scan(scan: HydrophoneScan, changes: dict[str, Any]) -> HydrophoneScan:
    if scan.traces:
        return replace(scan, traces=[_converted(trace, changes) for trace in scan.traces])
    for key in changes:
        if key != "gain":
            raise InputError(f".{key}: does not apply to measured values that are in pascals; remove it.")
    if scan.adjustable["gain"] != 1:
        raise InputError(".gain: the data were read with one already; give it once.")
    return scan.reconverted(**changes)


def _converted(trace: Trace, changes: dict[str, Any]) -> Trace:
    """Return the trace with a delay, offset, gain or sensitivity applied. Refuse any that was applied before."""
    is_in_volts = "sensitivity" in changes
    if is_in_volts and trace.unit not in ("V", ""):
        raise InputError(f".sensitivity: the data are in {trace.unit} already; remove it.")
    if changes.get("offset") == "mean":
        changes = changes | {"offset": trace.values.mean()}
    elif "offset" in changes:
        changes = changes | {"offset": parse_offset("V" if is_in_volts else trace.unit, changes["offset"])}
    neutral = Conversion()
    for key in changes:
        if getattr(trace.conversion or neutral, key) != getattr(neutral, key):
            raise InputError(f".{key}: the data were read with one already; give it once.")
    return replace(trace.reconverted(**changes), unit="Pa" if is_in_volts else trace.unit)


class Curve(Description):
    """A sensor that records the pressure at many points, at the final time. Give `points`, or `start` and `end`.

    Attributes:
        points: The coordinates of each point, in metres.
        start, end: The ends of a straight line, in metres.
        samples: The number of evenly spaced points on that line.
        data: The measured pressure at each point, in Pa, which `reconstruct` fits.
        noise: The standard deviation of one sample, in Pa. If it is left out, `reconstruct` estimates it.
    """

    points: Annotated[tuple[Point, ...] | None, _POSITION] = None
    start: Annotated[Point | None, _POSITION] = None
    end: Annotated[Point | None, _POSITION] = None
    samples: Samples = 101
    data: Annotated[np.ndarray, BeforeValidator(_finite_vector)] | None = None
    noise: Annotated[Pressure, Positive, Divisor] | None = None

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if self.points is not None:
            self._refuse(["start", "end", "samples"], "the curve has its points already; remove it.")
        given = self.points if self.points is not None else (self.start, self.end)
        if not given or None in given:
            raise InputError(".points: is missing; give points, or start and end, or a data file.")
        if len({len(point or ()) for point in given}) > 1:
            raise InputError(".points: every point needs the same number of coordinates.")
        if self.data is not None and len(self.data) != len(self.coordinates):
            raise InputError(f".data: give one pressure for each of the {len(self.coordinates)} points.")
        return self

    @property
    def has_data(self) -> bool:
        return self.data is not None

    @property
    def coordinates(self) -> Array:
        """The points in metres, however they were given, of shape (points, dimension)."""
        if self.points is not None:
            return np.array(self.points)
        return np.linspace(np.array(self.start), np.array(self.end), self.samples)
