"""Type aliases and small helpers for the arrays that pass between the packages."""

from typing import Any

import numpy as np

type Array = np.ndarray[Any, np.dtype[Any]]
type Sparse = Any  # A SciPy sparse array.


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def arc_length(points: Array) -> Array:
    """Return the arc length at each vertex of a polyline, whose `points` have shape (vertices, dimension)."""
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]


def min_max_indices(values: Array, columns: int) -> Array:
    """Return the indices of the minimum and the maximum in each of about `columns` bins of consecutive values.

    In a plot that is `columns` pixels wide, these samples draw the same line as all the values.
    """
    bin_size = len(values) // columns
    if bin_size < 3:
        return np.arange(len(values))
    bins = values[: len(values) // bin_size * bin_size].reshape(-1, bin_size)
    extrema = bin_size * np.arange(len(bins)) + [bins.argmin(axis=1), bins.argmax(axis=1)]
    return np.union1d(extrema, np.arange(bins.size - 1, len(values)))
