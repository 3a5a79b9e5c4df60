"""A captured front is thicker than a real one, so shocked data are compared only in the band where the two agree."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...arrays import Array

_FEWEST_KEPT = 16


@dataclass(frozen=True, eq=False)
class Band:
    """Takes samples at `times` to `kept` evenly spread ones. The map is orthogonal, so white noise stays white."""

    times: Array
    kept: int

    @staticmethod
    def up_to(frequency: float | None, times: Array) -> "Band | None":
        """None where the samples hold no more than that."""
        kept = max(int(2 * (frequency or 0) * np.ptp(times)), _FEWEST_KEPT)
        return Band(times, kept) if frequency and kept < 0.9 * len(times) else None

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
