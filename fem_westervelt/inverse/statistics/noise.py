"""The noise on a record: its level, its colour, and the transform that makes it white."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...arrays import Array, rms
from ...planning.trace_spectrum import highest_frequency
from ...quantities.trace import Trace

_GAUSSIAN_MAD = 0.6745  # The median of |x| is this part of the standard deviation of Gaussian noise.
_MOST_REMOVED = 1.2  # A filter that removes more than this many times the estimated noise has touched the signal.
_FEWEST_SAMPLES = 128  # A shorter record does not show its spectrum.
_KNOT_COUNTS = (2, 3, 5, 8, 12)  # The log spectrum is piecewise linear in √frequency, with one of these counts.
_FEWEST_COMPONENTS = 10  # A residual with fewer effective components is a misfit of the signal, and no noise.
_BLOCKS, _STATIONARY_RATIO = 6, 3.0  # The rms of stationary noise differs by less than this between so many blocks.
_LOWEST_POWER = 1e-3  # Below this part of the mean power, whitening would magnify the model's own errors.


def white_noise_level(values: Array) -> float:
    """Estimate the standard deviation of white noise on a smooth signal, from the median of its high differences."""
    order = min(8, len(values) // 3)
    gain = np.linalg.norm(np.diff(np.eye(2 * order + 1)[order], order))
    return float(np.median(np.abs(np.diff(values, order))) / (_GAUSSIAN_MAD * gain)) if order else rms(values)


def denoised(trace: Trace, carrier: float) -> Trace:
    """Return a trace without the frequencies above its signal, if those hold nothing but white noise."""
    intervals, highest = np.diff(trace.time), highest_frequency(trace, carrier)
    if highest is None or intervals.max() > 1.1 * intervals.min():
        return trace
    frequencies = np.arange(len(trace.time)) / (2 * np.ptp(trace.time))
    taper = np.cos(np.pi / 2 * np.clip(frequencies / highest - 1, 0, 1)) ** 2
    values = fft.idct(taper * fft.dct(trace.values))
    removes_only_noise = rms(trace.values - values) < _MOST_REMOVED * white_noise_level(trace.values)
    return replace(trace, values=values) if removes_only_noise else trace


def noise_colour(residual: Array, times: Array) -> Array | None:
    """Return the relative deviation of each cosine coefficient, or None unless the residual is stationary and coloured.

    The cosine transform nearly decorrelates any stationary noise, so Whittle's likelihood applies to its coefficients.
    """
    count = len(residual)
    if count < _FEWEST_SAMPLES or np.diff(times).max() > 2 * np.diff(times).min() or not residual.any():
        return None
    periodogram = fft.dct(residual / rms(residual), norm="ortho") ** 2
    levels = [rms(block) for block in np.array_split(residual, _BLOCKS)]
    components = periodogram.sum() ** 2 / (periodogram @ periodogram)
    if components < _FEWEST_COMPONENTS or max(levels) > _STATIONARY_RATIO * min(levels):
        return None
    spectra = {knots: _whittle_fit(periodogram, knots) for knots in _KNOT_COUNTS}
    deviance = {knots: float(np.sum(np.log(fitted) + periodogram / fitted)) for knots, fitted in spectra.items()}
    # White noise has the deviance `count`. A strict penalty decides against it, and a milder one chooses the knots.
    if min(deviance[knots] + 2 * (knots - 1) * np.log(count) for knots in _KNOT_COUNTS) > count:
        return None
    spectrum = np.maximum(spectra[min(_KNOT_COUNTS, key=lambda knots: deviance[knots] + 3 * knots)], _LOWEST_POWER)
    return np.sqrt(spectrum / spectrum.mean())


def _whittle_fit(periodogram: Array, knots: int) -> Array:
    """Return the smooth power spectrum that maximises Whittle's likelihood, by Fisher scoring."""
    position = np.sqrt(np.linspace(0, 1, len(periodogram))) * (knots - 1)
    hats = np.maximum(0, 1 - np.abs(position[:, None] - np.arange(knots)))
    pseudo_inverse = np.linalg.pinv(hats)
    log_spectrum = hats @ np.log(periodogram @ hats / hats.sum(axis=0) + 1e-300)
    for _ in range(30):
        log_spectrum += hats @ np.clip(pseudo_inverse @ (periodogram * np.exp(-log_spectrum) - 1), -1, 1)
    return np.exp(log_spectrum)


@dataclass(frozen=True, eq=False)
class Whitening:
    """The linear map that divides each group of rows by its noise level and, if it has one, by its `noise_colour`.

    The result is still in order of time. The map is symmetric, so it is its own transpose.
    """

    groups: list[slice]
    colours: list[Array | None]
    levels: Array

    @staticmethod
    def of_levels(groups: list[slice], levels: Array) -> "Whitening":
        return Whitening(groups, [None] * len(groups), levels)

    def with_levels(self, levels: Array) -> "Whitening":
        return replace(self, levels=levels)

    def split(self, values: Array) -> list[Array]:
        return [values[rows] for rows in self.groups]

    def __call__(self, values: Array) -> Array:
        parts = []
        for part, colour, level in zip(self.split(values), self.colours, self.levels, strict=True):
            if colour is None:
                parts.append(part / level)
            else:
                parts.append(fft.idct(fft.dct(part.T, norm="ortho") / (level * colour), norm="ortho").T)
        return np.concatenate(parts)
