"""A transducer's waveform that a reconstruction fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from scipy import fft

from ..arrays import Array
from ..errors import InputError
from .description import Description
from .uncertain import Uncertain
from .units import Divisor, Positive, Seconds

_SAMPLES_PER_TERM = 32  # between which straight lines are right to 1e-3 of the fastest term


@dataclass(frozen=True, eq=False)
class Waveform:
    """The sine series w(t) = Σ cₙ sin(nπt / duration) for n from 1, and 0 outside 0 ≤ t ≤ duration.

    Attributes:
        coefficients: None until a fit gives them.
    """

    duration: float
    coefficients: Array | None = None

    def __call__(self, time: Array) -> Array:
        return np.interp(time, *self.samples, left=0, right=0)

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """Closely spaced times over the duration, and the waveform there."""
        assert self.coefficients is not None
        intervals = fft.next_fast_len(_SAMPLES_PER_TERM * len(self.coefficients), real=True)
        inner = fft.dst(self.coefficients, type=1, n=intervals - 1) / 2
        return np.linspace(0, self.duration, intervals + 1), np.r_[0, inner, 0]


def sine_coefficients(samples: Array, count: int) -> Array:
    """Return the first coefficients of a signal that is sampled evenly over a duration, its two ends included."""
    return fft.dst(samples[1:-1], type=1)[:count] / (len(samples) - 1)


class _UnknownDrive(Description):
    unknown: bool
    duration: Annotated[Seconds, Positive, Divisor]


def as_waveform(keys: dict[str, Any]) -> Waveform:
    """Read a table like `{ unknown = true, duration = "6 us" }`."""
    try:
        drive = _UnknownDrive(**keys)
    except InputError as error:
        raise InputError(f".{error}") from None
    if not drive.unknown:
        raise InputError(".unknown: must be true. For a known drive, name its file or remove the key drive.")
    if isinstance(drive.duration, Uncertain):
        raise InputError(".duration: is a setting and no quantity of the experiment; remove the ±.")
    return Waveform(drive.duration)
