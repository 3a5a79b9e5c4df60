"""The noise on a record: its level, its colour, and the transform that makes it white."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...arrays import Array, rms
from ...planning.measured import highest_frequency
from ...quantities.trace import Trace

_FEWEST_SAMPLES = 128
_KNOTS = (2, 3, 5, 8, 12)  # of the spectrum's logarithm, evenly in the root of the frequency
_NARROWEST = 10  # independent components; fewer are a misfit of the signal, and no noise
_BLOCKS, _UNEVEN = 6, 3.0  # noise is not this much stronger in one part of the record than in another
_ALL_NOISE = 1.2  # times the estimated noise; a filter that takes off more has touched the signal
_DEEPEST = 1e-3  # of the mean power; below it the model's own errors would be weighed instead


def roughness(values: Array) -> float:
    """The standard deviation of the white noise on smooth samples, from their high differences."""
    order = min(8, len(values) // 3)
    gain = np.linalg.norm(np.diff(np.eye(2 * order + 1)[order], order))
    return float(np.median(np.abs(np.diff(values, order))) / (0.6745 * gain)) if order else rms(values)


def denoised(trace: Trace, carrier: float) -> Trace:
    """Return a trace without the frequencies above its signal, if those hold nothing but white noise."""
    intervals, highest = np.diff(trace.time), highest_frequency(trace, carrier)
    if highest is None or intervals.max() > 1.1 * intervals.min():
        return trace
    frequencies = np.arange(len(trace.time)) / (2 * np.ptp(trace.time))
    kept = np.cos(np.pi / 2 * np.clip(frequencies / highest - 1, 0, 1)) ** 2
    values = fft.idct(kept * fft.dct(trace.values))
    return replace(trace, values=values) if rms(trace.values - values) < _ALL_NOISE * roughness(trace.values) else trace


def colour_of(residual: Array, times: Array) -> Array | None:
    """The relative size of each cosine coefficient of the noise; None unless the residual is steady, coloured noise.

    The cosine transform nearly decouples any steady noise, so Whittle's likelihood applies to its coefficients.
    """
    count = len(residual)
    if count < _FEWEST_SAMPLES or np.diff(times).max() > 2 * np.diff(times).min() or not residual.any():
        return None
    power, levels = (
        fft.dct(residual / rms(residual), norm="ortho") ** 2,
        list(map(rms, np.array_split(residual, _BLOCKS))),
    )
    if power.sum() ** 2 / (power @ power) < _NARROWEST or max(levels) > _UNEVEN * min(levels):
        return None
    fits = {knots: _smoothed(power, knots) for knots in _KNOTS}
    deviance = {knots: float(np.sum(np.log(own) + power / own)) for knots, own in fits.items()}
    if min(deviance[knots] + 2 * (knots - 1) * np.log(count) for knots in _KNOTS) > count:  # white is likely enough
        return None
    spectrum = np.maximum(fits[min(_KNOTS, key=lambda knots: deviance[knots] + 3 * knots)], _DEEPEST)
    return np.sqrt(spectrum / spectrum.mean())


def _smoothed(power: Array, knots: int) -> Array:
    """By Fisher's scoring."""
    place = np.sqrt(np.linspace(0, 1, len(power))) * (knots - 1)
    hats = np.maximum(0, 1 - np.abs(place[:, None] - np.arange(knots)))
    project = np.linalg.pinv(hats)
    logarithm = hats @ np.log(power @ hats / hats.sum(axis=0) + 1e-300)
    for _ in range(30):
        logarithm += hats @ np.clip(project @ (power * np.exp(-logarithm) - 1), -1, 1)
    return np.exp(logarithm)


@dataclass(frozen=True, eq=False)
class Whitening:
    """Divides each group of rows by its level and, where it has one, by its colour."""

    groups: list[slice]
    colours: list[Array | None]
    levels: Array

    @staticmethod
    def of_levels(groups: list[slice], levels: Array) -> "Whitening":
        return Whitening(groups, [None] * len(groups), levels)

    def scaled(self, levels: Array) -> "Whitening":
        return replace(self, levels=levels)

    def split(self, values: Array) -> list[Array]:
        return [values[rows] for rows in self.groups]

    def __call__(self, values: Array) -> Array:
        """The result is still in order of time. The map is symmetric, so it is its own transpose."""
        parts = [
            own / level if colour is None else fft.idct(fft.dct(own.T, norm="ortho") / (level * colour), norm="ortho").T
            for own, colour, level in zip(self.split(values), self.colours, self.levels, strict=True)
        ]
        return np.concatenate(parts)
