"""Sensors: where the pressure is recorded, and what was measured there."""

from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.description import Description, whole_number
from ..quantities.trace import Conversion, Trace
from ..quantities.units import (
    Divisor,
    Frequency,
    Gain,
    Point,
    Positive,
    Pressure,
    Seconds,
    Sensitivity,
    Size,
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

Samples = Annotated[int, BeforeValidator(whole_number(2, 1e7))]
PressureTrace = Annotated[Trace, AfterValidator(lambda trace: trace.require("Pa"))]

_POSITION = Influence(ActsOn.SAMPLING, ADD_KNOWN_DISTANCE, ArrivalShift.DISTANCE, needs_reassembly=True)
_DIAMETER = Influence(ActsOn.SAMPLING, ADD_HYDROPHONE_OFF_AXIS, needs_reassembly=True)
_RECORDER = Influence(ActsOn.READOUT, "record the scope with a known input")
_SCALE = Influence(ActsOn.READOUT, ADD_KNOWN_SCALE)


def _finite_vector(values: Any) -> Array:
    try:
        array = np.array(values, dtype=float)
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


class Hydrophone(Description):
    """A sensor that records the pressure over time, at a point or averaged over a disc.

    It also takes the keys `delay`, `offset`, `gain` and `sensitivity`, which convert `data` as in `read_trace`.

    Attributes:
        position: Its coordinates, in metres.
        diameter: The diameter of its disc, which faces the first source's beam. Without it the sensor is a point.
        bandwidth: The -3 dB frequency of the recorder, which is modelled as a first-order low-pass filter.
        data: The measured `Trace`, which `reconstruct` fits.
        noise: The standard deviation of one sample, in Pa. If it is left out, `reconstruct` estimates it.
        samples: How many evenly spaced noisy samples `simulate` writes. The default is one for each time step.
    """

    other_keys = tuple(_ConversionKeys.model_fields)

    position: Annotated[Point, _POSITION]
    diameter: Annotated[Size | None, _DIAMETER] = None
    bandwidth: Annotated[Frequency | None, _RECORDER] = None
    data: Annotated[PressureTrace | None, _SCALE, trace_delay(ActsOn.READOUT), KeyInfluence("offset", _RECORDER)] = None
    noise: Annotated[Pressure, Positive, Divisor] | None = None
    samples: Samples | None = None

    @model_validator(mode="before")
    @classmethod
    def _convert_data(cls, keys: Any) -> Any:
        given = {key: keys[key] for key in cls.other_keys if key in keys} if isinstance(keys, dict) else {}
        if not given:
            return keys
        if not isinstance(trace := keys.get("data"), Trace):
            raise InputError(f".{next(iter(given))}: says how to read data; add data, or remove it.")
        try:
            changes = {key: value for key, value in _ConversionKeys(**given) if value is not None}
        except InputError as error:
            raise InputError(f".{error}") from None
        return {key: value for key, value in keys.items() if key not in given} | {"data": _converted(trace, changes)}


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
    def coordinates(self) -> Array:
        """The points in metres, however they were given, of shape (points, dimension)."""
        if self.points is not None:
            return np.array(self.points)
        return np.linspace(np.array(self.start), np.array(self.end), self.samples)
