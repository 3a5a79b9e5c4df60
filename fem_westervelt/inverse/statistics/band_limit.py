"""Comparing shocked data with a model only at low frequencies, since a captured front is thicker than a real one."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...arrays import Array

_FEWEST_SAMPLES = 16
_LEAST_JUMP = 0.1  # A change between two samples is a jump only if it exceeds this part of the signal's range.


@dataclass(frozen=True, eq=False)
class BandLimit:
    """The map from samples at `times` to `size` evenly spread ones, by truncating their cosine transform.

    Its rows are orthogonal, so white noise stays white.

    Attributes:
        aliasing: A jump may lie anywhere between its two samples. That acts as this much noise on the result, in Pa.
    """

    times: Array
    size: int
    aliasing: float

    @staticmethod
    def up_to(frequency: float, times: Array, values: Array) -> "BandLimit":
        size = min(max(int(2 * frequency * np.ptp(times)), _FEWEST_SAMPLES), len(times))
        padded = np.abs(np.diff(values, prepend=values[0], append=values[-1]))
        changes, neighbours = padded[1:-1], padded[:-2] + padded[2:]
        jumps = changes[(changes > 2 * neighbours) & (changes > _LEAST_JUMP * np.ptp(values))]
        return BandLimit(times, size, float(np.linalg.norm(jumps) * np.sqrt(size / 12) / len(times)))

    @property
    def noise_factor(self) -> float:
        """The factor by which the map reduces the standard deviation of white noise."""
        return float(np.sqrt(self.size / len(self.times)))

    @property
    def abscissa(self) -> Array:
        """The times of the resulting samples."""
        positions = (np.arange(self.size) + 0.5) * len(self.times) / self.size - 0.5
        return np.interp(positions, np.arange(len(self.times)), self.times)

    def __call__(self, values: Array) -> Array:
        return self.noise_factor * fft.idct(fft.dct(values, norm="ortho", axis=0), n=self.size, norm="ortho", axis=0)

    def transposed(self, weights: Array) -> Array:
        return self.noise_factor * fft.idct(fft.dct(weights, norm="ortho"), n=len(self.times), norm="ortho")
