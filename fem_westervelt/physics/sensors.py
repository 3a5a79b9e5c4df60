"""Where the pressure is recorded, and what was measured there."""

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
    in_si,
    maybe_uncertain,
)

Samples = Annotated[int, BeforeValidator(whole_number(2, 1e7))]


def _finite(values: Any) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("must be a list of numbers.") from None
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError("must be a list of finite numbers; remove NaN entries.")
    return array


def offset_in(unit: str, offset: Any) -> float:
    try:
        return maybe_uncertain(offset or 0, lambda value: in_si(value, unit))
    except InputError:
        raise InputError(f'offset must be "mean" or a value in the trace\'s own unit, not {offset!r:.40}.') from None


class _Conversion(Description):
    delay: Seconds | None = None
    offset: Any = None
    gain: Gain | None = None
    sensitivity: Sensitivity | None = None


class Hydrophone(Description):
    """Records the pressure in time at one point, or its mean over a disc that faces the beam.

    `delay`, `offset`, `gain` and `sensitivity` convert `data`, as they would in `read_trace`.

    Attributes:
        bandwidth: The -3 dB frequency of the recorder, which is taken to be a first-order filter.
        noise: Standard deviation of one sample; `reconstruct` estimates it when absent.
        samples: How many evenly spaced noisy samples `simulate` writes.
    """

    other_keys = tuple(_Conversion.model_fields)

    position: Point
    diameter: Size | None = None
    bandwidth: Frequency | None = None
    data: Annotated[Trace, AfterValidator(lambda trace: trace.require("Pa"))] | None = None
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
            changes = {key: value for key, value in _Conversion(**given) if value is not None}
        except InputError as error:
            raise InputError(f".{error}") from None
        if "sensitivity" in changes and trace.unit not in ("V", ""):
            raise InputError(f".sensitivity: the data are in {trace.unit} already; remove it.")
        if "offset" in changes:
            unit = "V" if "sensitivity" in changes else trace.unit
            changes["offset"] = (
                trace.values.mean() if changes["offset"] == "mean" else offset_in(unit, changes["offset"])
            )
        before = (trace.conversion or Conversion()).adjustable()
        for key in (key for key in changes if before[key] != Conversion().adjustable()[key]):
            raise InputError(f".{key}: the data were read with one already; give it once.")
        trace = replace(trace.reconverted(**changes), unit="Pa" if "sensitivity" in changes else trace.unit)
        return {key: value for key, value in keys.items() if key not in given} | {"data": trace}


class Curve(Description):
    """Records the pressure at the final time, at `points` or at `samples` points from `start` to `end`."""

    points: tuple[Point, ...] | None = None
    start: Point | None = None
    end: Point | None = None
    samples: Samples = 101
    data: Annotated[np.ndarray, BeforeValidator(_finite)] | None = None
    noise: Annotated[Pressure, Positive, Divisor] | None = None

    @model_validator(mode="after")
    def _points_are_known(self) -> Self:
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
        """Shape (points, dimension)."""
        if self.points is not None:
            return np.array(self.points)
        return np.linspace(np.array(self.start), np.array(self.end), self.samples)
