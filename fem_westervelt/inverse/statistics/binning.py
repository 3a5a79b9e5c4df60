"""A scope saves far more samples than a model has detail. Means of neighbours say the same about f."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from ...arrays import Array, rms
from ...quantities.trace import Trace
from .noise import roughness

_FEWEST_MEANS = 5000
_LEAST_COUNT = 4  # samples in a mean; less is not worth it
_MEANS_PER_PERIOD = 24  # at the top of the band, which then keeps 99.4 % of its information
_GAP = 4  # times the usual interval; no mean spans one
_PROBES = 200_000  # samples from which their scatter is measured


@dataclass(frozen=True, eq=False)
class Bins:
    """Attributes:
    count: Samples in a mean, on average.
    spread: The standard deviation of the times within each.
    scatter: That of the samples about the curve through the means.
    """

    count: float
    spread: Array
    scatter: float

    def noise_of_means(self, of_samples: float, means: Array) -> float:
        """Noise that is correlated from sample to sample averages out less, which the means then show."""
        white = of_samples / math.sqrt(self.count)
        return white if (seen := roughness(means)) < 1.1 * white else min(seen, of_samples)

    def noise_of_samples(self, of_means: float) -> float:
        return math.hypot(self.scatter, of_means)


def finest_time(step: float, highest: float) -> float:
    """Within which a model with this step and band has no detail."""
    return max(step / 2, 1 / (_MEANS_PER_PERIOD * highest))


def averaged(trace: Trace, finest: float) -> tuple[Trace, Bins | None]:
    """Means of equally many samples over at most `finest` seconds; a trace that is short or sparse stays as it is."""
    time, values = trace.time, trace.values
    if len(time) < _LEAST_COUNT * _FEWEST_MEANS:
        return trace, None
    intervals = np.diff(time)
    is_gap = intervals > _GAP * np.median(intervals[:: 1 + len(time) // _PROBES])
    count = int(min(finest / intervals.max(where=~is_gap, initial=0), len(time) / _FEWEST_MEANS))
    ends = np.r_[0, np.flatnonzero(is_gap) + 1, len(time)]
    if count < _LEAST_COUNT or len(ends) > 0.01 * len(time) / count:
        return trace, None
    runs = zip(ends[:-1], ends[1:], -(-np.diff(ends) // count), strict=True)
    firsts = np.concatenate([np.linspace(a, b, n, endpoint=False).round().astype(int) for a, b, n in runs])
    counts = np.diff(firsts, append=len(time))
    middles, means = (np.add.reduceat(array, firsts) / counts for array in (time, values))
    spread = np.sqrt(np.add.reduceat(np.square(time - np.repeat(middles, counts)), firsts) / counts)
    probes = np.random.default_rng(0).integers(len(time), size=_PROBES)
    scatter = rms(values[probes] - CubicSpline(middles, means)(time[probes]))
    return replace(trace, time=middles, values=means), Bins(float(counts.mean()), spread, scatter)
