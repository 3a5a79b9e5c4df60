"""The acoustic working frequency of a trace."""

import numpy as np
from scipy import fft

from ..arrays import Array

_MIN_FFT_SIZE = 2**16  # A short trace is padded to this length, so that its spectrum is finely sampled.
_MAX_BAND_RATIO = 3  # A lobe of the spectrum that begins above this multiple of f₁ is not part of the band.
_QUIET_FRACTION = 0.1  # A sample is quiet if it lies within this fraction of the positive and the negative peak.


def working_frequency(trace: Array, step: float) -> float | None:
    """Return the working frequency of the pulse with the deepest rarefaction, or None unless the trace oscillates.

    An echo cuts notches into the spectrum. So it is left out, as in a measurement, if half a period of quiet separates
    it from the pulse.
    """
    if (frequency := _arithmetic_mean_frequency(trace, step)) is None:
        return None
    loud = np.flatnonzero((trace > _QUIET_FRACTION * trace.max()) | (trace < _QUIET_FRACTION * trace.min()))
    gaps = np.flatnonzero((np.diff(loud) - 1) * step * frequency > 0.5)
    cuts = (loud[gaps] + loud[gaps + 1]) // 2
    pulse = np.split(trace, cuts)[np.searchsorted(cuts, trace.argmin())]
    return _arithmetic_mean_frequency(pulse, step) if len(cuts) else frequency


def _arithmetic_mean_frequency(trace: Array, step: float) -> float | None:
    """Return the mean of the most widely separated frequencies f₁ and f₂ at which the spectrum is 3 dB below its peak.

    This is the arithmetic-mean working frequency of IEC 62127-1.
    """
    size = fft.next_fast_len(max(_MIN_FFT_SIZE, 4 * len(trace)))
    spectrum = np.abs(fft.rfft(trace, size))
    crossings = np.diff((spectrum >= spectrum.max() / np.sqrt(2)).astype(int))
    rises, falls = np.flatnonzero(crossings > 0) + 0.5, np.flatnonzero(crossings < 0) + 0.5
    if not len(rises) or not len(falls) or spectrum.argmax() < rises[0]:
        return None
    last_rise = rises[rises < _MAX_BAND_RATIO * rises[0]][-1]
    upper = falls[falls > last_rise]
    return float(rises[0] + upper[0]) / 2 / (size * step) if len(upper) else None
