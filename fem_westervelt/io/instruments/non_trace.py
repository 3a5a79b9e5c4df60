"""Recognising data that an instrument saves like a trace, but that are not a signal against time."""

import re
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..tables.headers import Column, is_frequency

# Each kind of content is named by the phrase that describes it in messages.
ENVELOPE = "an envelope, such as the minima and maxima of peak detection"
DIGITAL = "digital (logic) levels"
IQ = "IQ (in-phase and quadrature) samples"
SPECTRUM = "a spectrum"
HISTOGRAM = "a histogram"
SCAN_IS_NO_TRACE = (
    "holds values against position, and no trace. Give amplitudes, peaks or a list of traces to a hydrophone through "
    'its key scan, like hydrophone.needle.scan = "FILE". A curve takes the columns x, y, z and pressure.'
)
# These are the waveform type codes in the header of Keysight's .bin files, which Rigol's share.
BY_WAVEFORM_TYPE = {2: ENVELOPE, 4: HISTOGRAM, 5: HISTOGRAM, 6: DIGITAL}

_BY_MODE = {
    r"env(elope)?|(peak|pk|p)[\s_-]*det(ect(ion)?)?|peak": ENVELOPE,
    r"digital|logic": DIGITAL,
    r"i/?q": IQ,
    r"spectrum|fft": SPECTRUM,
    r"[hv]?hist(ogram)?": HISTOGRAM,
}
_BY_HEADING = {r"peak[\s_-]*detect|envelope": ENVELOPE, r"spectrum|(?<![a-z])(fft|psd)(?![a-z])": SPECTRUM}
_QUADRATURE_PAIRS = ({"i", "q"}, {"in-phase", "quadrature"}, {"real", "imag"}, {"real", "imaginary"}, {"re", "im"})
_MIN_ENVELOPE_PAIRS = 30  # Fewer pairs of samples are never taken for peak detection.


@dataclass(frozen=True)
class NonTrace:
    """A channel that holds something other than a trace. `content` says what, for example `SPECTRUM`."""

    channel: str
    content: str


def non_trace_error(content: str) -> str:
    return f"holds no trace but {content}; save an analogue channel against time, in the normal sample mode."


def content_by_mode(mode: str) -> str | None:
    """Return the content that a waveform type or acquisition mode implies, or None for a trace."""
    mode = mode.strip().lower()
    return next((content for pattern, content in _BY_MODE.items() if re.fullmatch(pattern, mode)), None)


def content_by_heading(column: Column, columns: list[Column]) -> str | None:
    """Return the content that a column's heading implies, given all the table's columns, or None for a trace."""
    names = {other.lower_name for other in columns}
    if any(column.lower_name in pair and pair <= names for pair in _QUADRATURE_PAIRS):
        return IQ
    if is_frequency(column) or re.fullmatch(r"db([mvu]|[mu]v)?", (column.unit or "").lower()):
        return SPECTRUM
    return next((content for pattern, content in _BY_HEADING.items() if re.search(pattern, column.lower_name)), None)


def looks_peak_detected(values: Array) -> bool:
    """Return whether the samples are minima and maxima in turn, as peak detection leaves them.

    Every pair is then in the same order, which noise or an oscillation would upset; and unlike in a ramp, the steps
    between the pairs often go the other way.
    """
    steps = np.diff(values)
    within, between = steps[::2], steps[1::2]
    return len(between) >= _MIN_ENVELOPE_PAIRS and any(
        (sign * within >= 0).all() and np.mean(sign * between < 0) > 0.25 for sign in (1, -1)
    )
