"""Names for the arrays and matrices that pass between the rooms."""

from typing import Any

import numpy as np

type Array = np.ndarray[Any, np.dtype[Any]]
type Sparse = Any  # a SciPy sparse array


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def length_along(points: Array) -> Array:
    """The distance from the first of `points` to each, along the line through them."""
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]


def extremes(values: Array, columns: int) -> Array:
    """The samples that draw the same line as all of them, in so many columns: the lowest and highest of each few."""
    size = len(values) // columns
    if size < 3:
        return np.arange(len(values))
    groups = values[: len(values) // size * size].reshape(-1, size)
    inner = size * np.arange(len(groups)) + [groups.argmin(axis=1), groups.argmax(axis=1)]
    return np.union1d(inner, np.arange(groups.size - 1, len(values)))
