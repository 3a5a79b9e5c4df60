"""What a measured trace holds above its noise, by frequency."""

import itertools

import numpy as np
from scipy import fft

from ..arrays import Array
from ..quantities.trace import Trace

_FEWEST_SAMPLES_PER_PERIOD = 8  # with fewer, the harmonics would alias and pass for noise
_FEWEST_PERIODS = 2
_MOST_SAMPLES = 2**18
_FADE = 0.1  # of the record at each end, so that a burst which is cut off adds no frequencies
_ABOVE_NOISE = 3.0  # times the median power of a band in the upper half of the spectrum
_WIDEST_GAP = 2.2  # times the carrier; a line beyond so wide a gap is interference, and no harmonic
BANDS_PER_HARMONIC = 4


def measured_spectrum(trace: Trace, carrier: float) -> Array | None:
    """Return the share of a trace's energy in each band of width carrier / `BANDS_PER_HARMONIC`, less its noise.

    The result ends with the last band that holds any signal. It is None if the samples cannot tell.
    """
    count = min(len(trace.time), _MOST_SAMPLES)
    duration, longest_interval = float(np.ptp(trace.time)), max(np.diff(trace.time).max(), np.ptp(trace.time) / count)
    if longest_interval * carrier > 1 / _FEWEST_SAMPLES_PER_PERIOD or duration * carrier < _FEWEST_PERIODS:
        return None
    position = np.linspace(0, 1, count)
    values = np.interp(trace.time[0] + duration * position, trace.time, trace.values - trace.values.mean())
    values *= np.sin(np.pi / 2 * np.minimum(np.minimum(position, 1 - position) / _FADE, 1)) ** 2
    size = fft.next_fast_len(2 * BANDS_PER_HARMONIC * count, real=True)
    bands = (fft.rfftfreq(size, duration / (count - 1)) / carrier * BANDS_PER_HARMONIC).astype(int)
    power = np.bincount(bands, np.abs(fft.rfft(values / (np.abs(values).max() or 1), size)) ** 2)[:-1]

    noise = np.median(power[len(power) // 2 :])
    held = np.flatnonzero(power > _ABOVE_NOISE * noise)
    held = held[held >= power.argmax()]
    if not len(held):
        return None
    gaps = np.flatnonzero(np.diff(held) > _WIDEST_GAP * BANDS_PER_HARMONIC)
    signal = np.maximum(power - noise, 0)[: held[gaps[0] if len(gaps) else -1] + 1]
    return signal / signal.sum()


def largest_shares(traces: list[Trace], carrier: float) -> list[float]:
    """Return the largest `measured_spectrum` of any trace, band by band, or nothing if one of them cannot tell."""
    spectra = [spectrum for trace in traces if (spectrum := measured_spectrum(trace, carrier)) is not None]
    if len(spectra) < len(traces):
        return []
    return [max(shares) for shares in itertools.zip_longest(*(part.tolist() for part in spectra), fillvalue=0.0)]


def highest_frequency(trace: Trace, carrier: float) -> float | None:
    """Return the frequency in Hz above which a trace holds only noise, or None if its samples cannot tell."""
    spectrum = measured_spectrum(trace, carrier)
    return None if spectrum is None else len(spectrum) * carrier / BANDS_PER_HARMONIC
