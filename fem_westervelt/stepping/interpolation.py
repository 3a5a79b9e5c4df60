"""From the time levels of a run to other times."""

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse

_POINTS = 6
_BLOCK = 2**16  # times, to bound the memory


def time_interpolation(end: float, steps: int, times: Array) -> Sparse:
    """Local polynomials of degree 5, as a matrix of shape (times, steps + 1). Beyond the run its ends hold."""
    count = min(_POINTS, steps + 1)
    position = np.clip(times / end, 0, 1) * steps
    first = np.clip(np.floor(position).astype(int) - (count - 1) // 2, 0, steps + 1 - count)
    weights = np.ones((len(times), count))
    for own in range(count):
        for other in set(range(count)) - {own}:
            weights[:, own] *= (position - first - other) / (own - other)
    columns = first[:, None] + np.arange(count)
    return sparse.csr_array(
        (weights.ravel(), columns.ravel(), count * np.arange(len(times) + 1)), (len(times), steps + 1)
    )


def resampled(trace: Array, steps: int) -> Array:
    """A trace of a whole run, at the levels of so many steps."""
    parts = np.array_split(np.linspace(0, 1, steps + 1), 1 + steps // _BLOCK)
    return np.concatenate([time_interpolation(1, len(trace) - 1, times) @ trace for times in parts])
