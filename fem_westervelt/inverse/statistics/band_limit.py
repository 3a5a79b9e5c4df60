"""A captured front is thicker than a real one, so shocked data are compared only in the band where the two agree."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...arrays import Array

_FEWEST_KEPT = 16
_LEAST_JUMP = 0.1  # of the range


@dataclass(frozen=True, eq=False)
class Band:
    """Takes samples at `times` to `kept` evenly spread ones. The map is orthogonal, so white noise stays white.

    Attributes:
        aliasing: A jump may lie anywhere between its two samples. That acts as this much noise on the kept ones.
    """

    times: Array
    kept: int
    aliasing: float

    @staticmethod
    def up_to(frequency: float, times: Array, values: Array) -> "Band":
        kept = min(max(int(2 * frequency * np.ptp(times)), _FEWEST_KEPT), len(times))
        changes = np.abs(np.diff(values, prepend=values[0], append=values[-1]))
        sudden = (changes[1:-1] > 2 * (changes[:-2] + changes[2:])) & (changes[1:-1] > _LEAST_JUMP * np.ptp(values))
        return Band(times, kept, float(np.linalg.norm(changes[1:-1][sudden]) * np.sqrt(kept / 12) / len(times)))

    @property
    def noise_factor(self) -> float:
        return float(np.sqrt(self.kept / len(self.times)))

    @property
    def abscissa(self) -> Array:
        places = (np.arange(self.kept) + 0.5) * len(self.times) / self.kept - 0.5
        return np.interp(places, np.arange(len(self.times)), self.times)

    def __call__(self, values: Array) -> Array:
        return self.noise_factor * fft.idct(fft.dct(values, norm="ortho", axis=0), n=self.kept, norm="ortho", axis=0)

    def transposed(self, weights: Array) -> Array:
        return self.noise_factor * fft.idct(fft.dct(weights, norm="ortho"), n=len(self.times), norm="ortho")
