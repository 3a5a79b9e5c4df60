"""Records that an instrument saves like traces, but that are no pressure against time."""

import re
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..tables.headers import Column, is_frequency

ENVELOPE = "an envelope, such as the minima and maxima of peak detection"
DIGITAL = "digital (logic) levels"
IQ = "IQ (in-phase and quadrature) samples"
SPECTRUM = "a spectrum"
HISTOGRAM = "a histogram"
# The types of waveform in Keysight's .bin files, whose header Rigol's have too.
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
_FEWEST_PAIRS = 30


@dataclass(frozen=True)
class NoTrace:
    """A record of a file, with what it holds instead of a trace."""

    channel: str
    content: str

    @property
    def complaint(self) -> str:
        return f"holds no trace but {self.content}; save an analogue channel against time, in the normal sample mode."


def content_by_mode(mode: str) -> str | None:
    """What a record holds, from the name of its type or acquisition mode; None for a trace."""
    return next((content for words, content in _BY_MODE.items() if re.fullmatch(words, mode.strip().lower())), None)


def content_by_heading(column: Column, neighbours: list[Column]) -> str | None:
    """What a column holds, from its heading and those beside it; None for a trace."""
    words = {neighbour.word for neighbour in neighbours}
    if any(column.word in pair and pair <= words for pair in _QUADRATURE_PAIRS):
        return IQ
    if is_frequency(column) or re.fullmatch(r"db([mvu]|[mu]v)?", (column.unit or "").lower()):
        return SPECTRUM
    return next((content for pattern, content in _BY_HEADING.items() if re.search(pattern, column.word)), None)


def alternates(values: Array) -> bool:
    """Whether the samples are minima and maxima in turn, as peak detection leaves them.

    Every pair is then in the same order, which noise or an oscillation would upset; and unlike in a ramp, the steps
    between the pairs often go the other way.
    """
    steps = np.diff(values)
    within, between = steps[::2], steps[1::2]
    return len(between) >= _FEWEST_PAIRS and any(
        (sign * within >= 0).all() and np.mean(sign * between < 0) > 0.25 for sign in (1, -1)
    )
