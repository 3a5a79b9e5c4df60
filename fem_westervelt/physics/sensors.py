"""Where the pressure is recorded, and what was measured there."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.description import Description, whole_number
from ..quantities.trace import Trace
from ..quantities.units import Divisor, Point, Positive, Pressure

Samples = Annotated[int, BeforeValidator(whole_number(2, 1e7))]


def _finite(values: Any) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("must be a list of numbers.") from None
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError("must be a list of finite numbers; remove NaN entries.")
    return array


class Hydrophone(Description):
    """Records the pressure in time at one point.

    Attributes:
        noise: Standard deviation of one sample; `reconstruct` estimates it when absent.
        samples: How many evenly spaced noisy samples `simulate` writes.
    """

    position: Point
    data: Annotated[Trace, AfterValidator(lambda trace: trace.require("Pa"))] | None = None
    noise: Annotated[Pressure, Positive, Divisor] | None = None
    samples: Samples | None = None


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
