"""The acoustic working frequency of a record."""

import numpy as np
from scipy import fft

from ..arrays import Array

_FINEST = 2**16  # frequencies, to which a short record is padded
_WIDEST_BAND = 3  # times the lower -3 dB frequency
_QUIET = 0.1  # of the peak of each sign


def working_frequency(trace: Array, step: float) -> float | None:
    """Return the working frequency of the pulse with the deepest rarefaction, or None unless the trace oscillates.

    An echo cuts notches into the spectrum. So it is left out, as in a measurement, if half a period of quiet parts it
    from the pulse.
    """
    if (frequency := _arithmetic_mean_frequency(trace, step)) is None:
        return None
    loud = np.flatnonzero((trace > _QUIET * trace.max()) | (trace < _QUIET * trace.min()))
    gaps = np.flatnonzero((np.diff(loud) - 1) * step * frequency > 0.5)
    cuts = (loud[gaps] + loud[gaps + 1]) // 2
    pulse = np.split(trace, cuts)[np.searchsorted(cuts, trace.argmin())]
    return _arithmetic_mean_frequency(pulse, step) if len(cuts) else frequency


def _arithmetic_mean_frequency(trace: Array, step: float) -> float | None:
    """Return the mean of the most widely separated frequencies f₁ and f₂ at which the spectrum is 3 dB below its peak.

    This is the arithmetic-mean working frequency of IEC 62127-1. A lobe that begins above 3 f₁ does not count.
    """
    size = fft.next_fast_len(max(_FINEST, 4 * len(trace)))
    spectrum = np.abs(fft.rfft(trace, size))
    crossings = np.diff((spectrum >= spectrum.max() / np.sqrt(2)).astype(int))
    rises, falls = np.flatnonzero(crossings > 0) + 0.5, np.flatnonzero(crossings < 0) + 0.5
    if not len(rises) or not len(falls) or spectrum.argmax() < rises[0]:
        return None
    last_rise = rises[rises < _WIDEST_BAND * rises[0]][-1]
    upper = falls[falls > last_rise]
    return float(rises[0] + upper[0]) / 2 / (size * step) if len(upper) else None
