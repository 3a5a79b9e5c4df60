"""The spectrum that a measured trace holds above its noise."""

import itertools

import numpy as np
from scipy import fft

from ..arrays import Array
from ..quantities.trace import Trace

# These are heuristics.
BANDS_PER_HARMONIC = 4
_MIN_SAMPLES_PER_PERIOD = 8  # With fewer, the harmonics would alias and pass for noise.
_MIN_PERIODS = 2  # A shorter trace cannot separate the harmonics.
_MAX_SAMPLES = 2**18  # A longer trace is resampled, to bound the work.
_TAPER_FRACTION = 0.1  # of the trace fades out at each end, so that a burst which is cut off gains no frequencies
_SIGNAL_TO_NOISE = 3.0  # A band holds signal if its power exceeds the noise's by this factor.
_MAX_GAP = 2.2  # times the carrier; a spectral line beyond a wider gap is interference, and not a harmonic


def measured_spectrum(trace: Trace, carrier: float) -> Array | None:
    """Return the fraction of a trace's energy in each band of width carrier / `BANDS_PER_HARMONIC`, less its noise.

    The result ends with the last band that holds signal. It is None if the trace is too short or too coarsely sampled,
    or holds only noise. `carrier` is in Hz.
    """
    power = _band_powers(trace, carrier)
    if power is None:
        return None
    noise = np.median(power[len(power) // 2 :])  # The upper half of the spectrum is taken to be noise.
    signal_bands = np.flatnonzero(power > _SIGNAL_TO_NOISE * noise)
    signal_bands = signal_bands[signal_bands >= power.argmax()]
    if not len(signal_bands):
        return None
    gaps = np.flatnonzero(np.diff(signal_bands) > _MAX_GAP * BANDS_PER_HARMONIC)
    last_band = signal_bands[gaps[0] if len(gaps) else -1]
    signal = np.maximum(power - noise, 0)[: last_band + 1]
    return signal / signal.sum()


def _band_powers(trace: Trace, carrier: float) -> Array | None:
    count, duration = min(len(trace.time), _MAX_SAMPLES), float(np.ptp(trace.time))
    longest_interval = max(np.diff(trace.time).max(), duration / count)
    if longest_interval * carrier > 1 / _MIN_SAMPLES_PER_PERIOD or duration * carrier < _MIN_PERIODS:
        return None
    position = np.linspace(0, 1, count)
    values = np.interp(trace.time[0] + duration * position, trace.time, trace.values - trace.values.mean())
    values *= np.sin(np.pi / 2 * np.minimum(np.minimum(position, 1 - position) / _TAPER_FRACTION, 1)) ** 2
    padded_size = fft.next_fast_len(2 * BANDS_PER_HARMONIC * count, real=True)
    bands = (fft.rfftfreq(padded_size, duration / (count - 1)) / carrier * BANDS_PER_HARMONIC).astype(int)
    spectrum = fft.rfft(values / (np.abs(values).max() or 1), padded_size)
    return np.bincount(bands, np.abs(spectrum) ** 2)[:-1]  # The last band is incomplete.


def spectral_envelope(traces: list[Trace], carrier: float) -> list[float]:
    """Return the maximum of the traces' `measured_spectrum` in each band, or an empty list if any trace has none."""
    spectra = [spectrum.tolist() for trace in traces if (spectrum := measured_spectrum(trace, carrier)) is not None]
    if len(spectra) < len(traces):
        return []
    return [max(fractions) for fractions in itertools.zip_longest(*spectra, fillvalue=0.0)]


def highest_frequency(trace: Trace, carrier: float) -> float | None:
    """Return the frequency in Hz above which a trace holds only noise, or None if it has no `measured_spectrum`."""
    spectrum = measured_spectrum(trace, carrier)
    return None if spectrum is None else len(spectrum) * carrier / BANDS_PER_HARMONIC
