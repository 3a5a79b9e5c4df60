"""Reducing a long record to the means of neighbouring samples, since a scope samples far finer than a model."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from ...arrays import Array, rms
from ...quantities.trace import Trace
from .noise import white_noise_level

_FEWEST_MEANS = 5000
_SMALLEST_BIN = 4  # Averaging fewer samples than this is not worth it.
_MEANS_PER_PERIOD = 24  # The highest frequency of the model then keeps 99.4 % of its information.
_GAP = 4  # An interval of this many times the usual one is a gap in the record, and no bin spans it.
_SUBSAMPLE = 200_000  # Statistics of the whole record are taken from this many samples.


@dataclass(frozen=True, eq=False)
class Bins:
    """Describes the bins over which a record was averaged.

    Attributes:
        count: The average number of samples in a bin.
        time_std: The standard deviation of the times within each bin.
        scatter: The standard deviation of the samples about the curve through the means.
    """

    count: float
    time_std: Array
    scatter: float

    def noise_of_means(self, sample_noise: float, means: Array) -> float:
        """Return the noise of a mean. Correlated samples average out less than white noise, as the means show."""
        white, observed = sample_noise / math.sqrt(self.count), white_noise_level(means)
        return white if observed < 1.1 * white else min(observed, sample_noise)

    def noise_of_samples(self, mean_noise: float) -> float:
        return math.hypot(self.scatter, mean_noise)


def time_resolution(step: float, highest_frequency: float) -> float:
    """Return the time within which a model with this step and bandwidth has no detail."""
    return max(step / 2, 1 / (_MEANS_PER_PERIOD * highest_frequency))


def binned(trace: Trace, max_width: float) -> tuple[Trace, Bins | None]:
    """Return the means over bins of at most `max_width` seconds. A short or sparse trace is returned as it is."""
    time, values = trace.time, trace.values
    if len(time) < _SMALLEST_BIN * _FEWEST_MEANS:
        return trace, None
    intervals = np.diff(time)
    is_gap = intervals > _GAP * np.median(intervals[:: 1 + len(time) // _SUBSAMPLE])
    bin_size = int(min(max_width / intervals.max(where=~is_gap, initial=0), len(time) / _FEWEST_MEANS))
    breaks = np.r_[0, np.flatnonzero(is_gap) + 1, len(time)]
    if bin_size < _SMALLEST_BIN or len(breaks) > 0.01 * len(time) / bin_size:
        return trace, None
    segments = zip(breaks[:-1], breaks[1:], -(-np.diff(breaks) // bin_size), strict=True)
    starts = np.concatenate([np.linspace(*segment, endpoint=False).round().astype(int) for segment in segments])
    counts = np.diff(starts, append=len(time))
    centres, means = (np.add.reduceat(array, starts) / counts for array in (time, values))
    time_std = np.sqrt(np.add.reduceat(np.square(time - np.repeat(centres, counts)), starts) / counts)
    chosen = np.random.default_rng(0).integers(len(time), size=_SUBSAMPLE)
    scatter = rms(values[chosen] - CubicSpline(centres, means)(time[chosen]))
    return replace(trace, time=centres, values=means), Bins(float(counts.mean()), time_std, scatter)
