"""From the time levels of a run to other times."""

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse

_POINTS = 6
_MEMORY_POINTS, _FORGOTTEN = 16, 25  # Gauss points over so many time constants, or over a step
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


class LowPass:
    """A first-order filter on a trace of a whole run, from rest. It is exact for the trace as it is interpolated."""

    def __init__(self, end: float, steps: int, bandwidth: float) -> None:
        rate, step, levels = 2 * np.pi * bandwidth, end / steps, np.linspace(0, end, steps + 1)
        points, weights = np.polynomial.legendre.leggauss(_MEMORY_POINTS)
        span = min(step, _FORGOTTEN / rate)
        lags, started = span * (points + 1) / 2, sparse.diags_array(1.0 * (levels > 0))
        gains = weights * span / 2 * rate * np.exp(-rate * lags)
        terms = (gain * time_interpolation(end, steps, levels - lag) for gain, lag in zip(gains, lags, strict=True))
        self._within_step, self._kept = started @ sum(terms), np.exp(-rate * step)

    def __call__(self, trace: Array) -> Array:
        return self._accumulated(self._within_step @ trace)

    def transposed(self, weights: Array) -> Array:
        return self._within_step.T @ self._accumulated(weights[::-1])[::-1]

    def _accumulated(self, values: Array) -> Array:
        from scipy.signal import lfilter

        return lfilter([1], [1, -self._kept], values, axis=0)
