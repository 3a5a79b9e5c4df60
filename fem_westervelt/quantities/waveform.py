"""A transducer's waveform that a reconstruction fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from scipy import fft

from ..arrays import Array
from ..errors import InputError
from .description import Description
from .units import Divisor, Positive, Seconds

_SAMPLES_PER_TERM = 8  # With so many, a cubic spline interpolates the fastest term to 1e-4.


@dataclass(frozen=True, eq=False)
class Waveform:
    """The sine series w(start + t) = Σ cₙ sin(nπt / duration) for n from 1, and 0 outside 0 ≤ t ≤ duration.

    Attributes:
        coefficients: The cₙ, or None until a fit gives them.
        start: When it begins, in seconds. A fit moves it a little along with a distance or a trigger delay.
    """

    duration: float
    coefficients: Array | None = None
    start: float = 0.0

    def __call__(self, time: Array) -> Array:
        return self._spline(np.clip(time - self.start, 0, self.duration))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        assert self.coefficients is not None
        samples = sine_samples(self.coefficients, _SAMPLES_PER_TERM)
        return CubicSpline(np.linspace(0, self.duration, len(samples)), samples, bc_type="natural")


def sine_samples(coefficients: Array, per_term: int) -> Array:
    """Return at least `per_term` evenly spaced samples for each term of a sine series, with both its ends."""
    intervals = fft.next_fast_len(per_term * len(coefficients), real=True)
    return np.r_[0, fft.dst(coefficients, type=1, n=intervals - 1) / 2, 0]


def sine_coefficients(samples: Array, count: int) -> Array:
    """Return the first `count` sine coefficients of a signal from evenly spaced samples that include both its ends."""
    return fft.dst(samples[1:-1], type=1)[:count] / (len(samples) - 1)


class _UnknownDrive(Description):
    uncertain_keys = ()

    unknown: bool
    duration: Annotated[Seconds, Positive, Divisor]


def as_waveform(keys: dict[str, Any]) -> Waveform:
    """Return the waveform, still to be fitted, of a table like `{ unknown = true, duration = "6 us" }`."""
    try:
        drive = _UnknownDrive(**keys)
    except InputError as error:
        raise InputError(f".{error}") from None
    if not drive.unknown:
        raise InputError(".unknown: must be true. For a known drive, name its file or remove the key drive.")
    return Waveform(drive.duration)
