"""The window of retarded time that travels with the beam, and its discrete Laplace transform.

The retarded time is the time less the travel time along the axis. No wave moves backwards in it, so the window need
only be as long as the records. The transform is an FFT of signal · exp(-ηt). What leaves the window at its end wraps
round to its start, and η makes that negligible.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ...arrays import Array
from .geometry import BeamGeometry

_FADE_PERIODS = 1.5  # over which every signal is faded out, once the records have ended
_SILENT_PERIODS = 1.0  # after that
_WRAP_ROUND = 0.1  # of the accuracy is left of what wraps round
_PRECURSOR_NEPERS = 14.0  # by which anything that precedes the window is weaker than the wave
_PRECURSOR_RATES = np.geomspace(0.01, 10, 16)  # times the carrier frequency; the last allows for the low-pass filter
_STEP_SHARPNESS = 2.3  # the argument of erfc at the ends of a smooth step
PASS_BAND = 0.6  # the part of the highest frequency or wavenumber that `low_pass` leaves as it is


def smooth_step(position: Array) -> Array:
    """Fall from 1 at position 0 to 0 at position 1, so smoothly that the Fourier transform has Gaussian tails."""
    end = special.erfc(_STEP_SHARPNESS)
    return (special.erfc(_STEP_SHARPNESS * (2 * np.clip(position, 0, 1) - 1)) - end) / (2 - 2 * end)


@functools.lru_cache(64)
def low_pass(count: int) -> Array:
    """Return the weights for the first `count` frequencies or modes. A sharp cut would ring far from its cause."""
    return smooth_step((np.arange(count) / count - PASS_BAND) / (1 - PASS_BAND))


def add_spectra(spectra: Sequence[Array]) -> Array:
    """Add spectra that reach to different frequencies."""
    total = np.zeros((*spectra[0].shape[:-1], max(part.shape[-1] for part in spectra)), dtype=complex)
    for part in spectra:
        total[..., : part.shape[-1]] += part
    return total


@dataclass(frozen=True)
class TimeWindow:
    """The window, measured in periods that divide the run exactly and are about those of the carrier.

    Attributes:
        period: In seconds.
        run_periods, periods: The lengths of the whole run and of the window.
        lead: The seconds by which the window opens before the retarded time 0.
        fade_start: The seconds from its opening until the records have ended.
        damping: η, in 1/s.
        head_start: The seconds by which the drive may begin before t = 0. They are part of `lead`.
    """

    period: float
    run_periods: int
    periods: int
    lead: float
    fade_start: float
    damping: float
    head_start: float

    @staticmethod
    def covering(
        geometry: BeamGeometry, deadlines: Mapping[str, float], accuracy: float, head_start: float
    ) -> "TimeWindow":
        """Return the window that holds each hydrophone's record until its deadline."""
        end, depths = geometry.problem.time.end, {name: geometry.receivers[name].depth for name in deadlines}
        run_periods = math.ceil(end * geometry.carrier_frequency())
        period = end / run_periods
        lead = head_start + _precursor_time(geometry, max(depths.values()), period)
        fade_start = lead + max(0.0, *(deadlines[name] - geometry.travel_time(depths[name]) for name in deadlines))
        periods = fft.next_fast_len(math.ceil(fade_start / period + _FADE_PERIODS + _SILENT_PERIODS), real=True)
        damping = -math.log(_WRAP_ROUND * accuracy) / (periods * period)
        return TimeWindow(period, run_periods, periods, lead, fade_start, damping, head_start)

    @property
    def duration(self) -> float:
        return self.periods * self.period

    @property
    def fade_duration(self) -> float:
        return _FADE_PERIODS * self.period

    def frequency_count(self, harmonics: float) -> int:
        return math.ceil(harmonics * self.periods)

    def laplace_variable(self, count: int) -> Array:
        """Return s = η + iω for the first `count` frequencies."""
        return self.damping + 2j * np.pi * np.arange(count) / self.duration

    def times(self, count: int) -> Array:
        """Return evenly spaced times from the opening of the window."""
        return np.arange(count) * (self.duration / count)

    def fade(self, times: Array) -> Array:
        return smooth_step((times - self.fade_start) / self.fade_duration)


def _precursor_time(geometry: BeamGeometry, depth: float, period: float) -> float:
    """Return how far dispersion or a faster medium can bring a signal ahead of the travel time, by Chernoff's bound."""
    rates = _PRECURSOR_RATES / period
    gains = [rates * layer.slowness - layer.extreme_constants(rates).real.min(axis=0) for layer in geometry.layers]
    nepers = np.maximum(geometry.thicknesses(depth) @ np.array(gains), 0)
    return float(((_PRECURSOR_NEPERS + nepers) / rates).min())


class RecordSampler:
    """The linear map from one hydrophone's spectrum to its trace at the even times of the whole run.

    The trace fades out after the retarded time `last_time`, since the lateral walls may echo from then on.
    """

    def __init__(self, window: TimeWindow, samples_per_period: int, travel_time: float, last_time: float) -> None:
        self._size, self._steps = window.periods * samples_per_period, window.run_periods * samples_per_period
        step, opening = window.period / samples_per_period, travel_time - window.lead
        first = math.ceil(opening / step)
        self._shift = 2j * np.pi * (first * step - opening) / window.duration
        self._rows = slice(*np.clip([first, first + self._size], 0, self._steps + 1))
        self._kept = slice(self._rows.start - first, self._rows.stop - first)
        times = np.arange(self._rows.start, self._rows.stop) * step - opening
        earlier = window.fade_start - (window.lead + last_time)
        self._weights = window.fade(times + earlier) * np.exp(window.damping * times)

    def __call__(self, spectrum: Array) -> Array:
        """Take shape (..., frequencies) to shape (times, ...)."""
        shifted = spectrum * np.exp(self._shift * np.arange(spectrum.shape[-1]))
        trace = np.zeros((self._steps + 1, *spectrum.shape[:-1]))
        if len(self._weights):
            trace[self._rows] = (fft.irfft(shifted, self._size, norm="forward")[..., self._kept] * self._weights).T
        return trace

    def transpose(self, weights: Array, count: int) -> Array:
        """Return the z for which weights · trace = Re Σ c z̄ · spectrum, where c is 1 at zero frequency and else 2."""
        signal = np.zeros(self._size)
        if len(self._weights):
            signal[self._kept] = weights[self._rows] * self._weights
        return fft.rfft(signal)[:count] * np.exp(-self._shift * np.arange(count))
