"""Interpolating and filtering traces that are sampled at the equally spaced time levels of a run."""

import itertools

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse

_STENCIL_POINTS = 6
_RESAMPLING_CHUNK = 2**16  # times that are interpolated at once, to bound the memory
_GAUSS_POINTS = 16  # for the convolution with the filter's impulse response
_RESPONSE_LENGTH = 25  # time constants, after which the impulse response is negligible


def time_interpolation(end: float, steps: int, times: Array) -> Sparse:
    """Return the matrix, shape (times, steps + 1), that interpolates from the levels of a run to the given times.

    It uses local Lagrange polynomials of degree 5. A time outside [0, end] gets the value at the nearer end.
    """
    count = min(_STENCIL_POINTS, steps + 1)
    position = np.clip(times / end, 0, 1) * steps
    first = np.clip(np.floor(position).astype(int) - (count - 1) // 2, 0, steps + 1 - count)
    weights = np.ones((len(times), count))
    for point, other in itertools.permutations(range(count), 2):
        weights[:, point] *= (position - first - other) / (point - other)
    columns = first[:, None] + np.arange(count)
    row_starts = count * np.arange(len(times) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), (len(times), steps + 1))


def resampled(trace: Array, steps: int) -> Array:
    """Return a trace interpolated to the levels of a run of the same duration with another number of steps."""
    chunks = np.array_split(np.linspace(0, 1, steps + 1), 1 + steps // _RESAMPLING_CHUNK)
    return np.concatenate([time_interpolation(1, len(trace) - 1, times) @ trace for times in chunks])


class LowPass:
    """The first-order low-pass filter y' = 2π bandwidth (x - y), with y(0) = 0, on traces of steps + 1 samples.

    It is exact for the trace as `time_interpolation` interpolates it. The bandwidth is in Hz.
    """

    def __init__(self, end: float, steps: int, bandwidth: float) -> None:
        rate, step = 2 * np.pi * bandwidth, end / steps
        times = np.linspace(0, end, steps + 1)
        # At each level, y is the decayed y of the level before, plus the convolution over the step in between.
        points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        span = min(step, _RESPONSE_LENGTH / rate)
        lags = span * (points + 1) / 2
        gains = weights * span / 2 * rate * np.exp(-rate * lags)
        terms = (gain * time_interpolation(end, steps, times - lag) for gain, lag in zip(gains, lags, strict=True))
        self._convolution = sparse.diags_array(1.0 * (times > 0)) @ sum(terms)
        self._decay = np.exp(-rate * step)

    def __call__(self, trace: Array) -> Array:
        return self._decaying_sum(self._convolution @ trace)

    def transposed(self, weights: Array) -> Array:
        return self._convolution.T @ self._decaying_sum(weights[::-1])[::-1]

    def _decaying_sum(self, values: Array) -> Array:
        from scipy.signal import lfilter

        return lfilter([1], [1, -self._decay], values, axis=0)
