"""The uncertainty of a hydrophone's frequency response.

The true response is the stated one times exp(m(f) + i φ(f)). The relative error m of the magnitude and the error φ of
the phase are independent Gaussian processes with the mean 0, which are smooth over the logarithm of the frequency.
"""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, InstanceOf, PlainValidator, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.description import Description
from ..quantities.signatures import accepts
from ..quantities.units import NEPERS_PER_DECIBEL, Number, convert_unit, parse_angle, split_quantity, value_in
from .influence import ADD_KNOWN_SCALE, ActsOn, Influence

_LOWEST_FREQUENCY = 1e3  # A table that ends below this many hertz has lost its unit.
_PLUS_MINUS = re.compile(r"^\s*(±|\+/?-)")


def parse_relative_uncertainty(value: Any) -> float:
    """Return a fraction. Decibels are converted to first order, as they are after a ±, so that 1 dB is 11.5 %."""
    number, unit = split_quantity(_PLUS_MINUS.sub("", value) if isinstance(value, str) else value)
    try:
        return number * NEPERS_PER_DECIBEL if unit == "dB" else convert_unit(number, unit, "")
    except InputError:
        raise InputError(
            f'must be a fraction, like 0.1 or "10 %", or decibels, like "1 dB"; not {value!r:.40}.'
        ) from None


def _parse_phase_uncertainty(value: Any) -> float:
    return parse_angle(_PLUS_MINUS.sub("", value) if isinstance(value, str) else value)


@accepts("float | str | Sequence")
@dataclass(frozen=True, eq=False)
class UncertaintyBands:
    """An uncertainty in bands of frequency. It is linear between the bands, and beyond them the nearest one holds.

    Attributes:
        low, high: The edges of each band in Hz, increasing. They are equal for a value at a single frequency.
        value: The uncertainty in each band. The larger one holds where two bands meet.
    """

    low: Array
    high: Array
    value: Array

    def __call__(self, frequency: Array) -> Array:
        between = np.interp(frequency, np.c_[self.low, self.high].ravel(), np.repeat(self.value, 2))
        is_within = (frequency[:, None] >= self.low) & (frequency[:, None] <= self.high)
        return np.maximum(between, (is_within * self.value).max(axis=1))


def _as_bands(given: Any, parse: Callable[[Any], float], example: str) -> UncertaintyBands:
    """Parse a constant, rows of [frequency, value], or rows of [from, to, value]."""
    if isinstance(given, UncertaintyBands):
        return given
    if not isinstance(given, list | tuple | np.ndarray):
        rows = [(0.0, 0.0, parse(given))]
    elif len(given) and all(isinstance(row, list | tuple | np.ndarray) and len(row) in (2, 3) for row in given):
        rows = sorted((value_in(row[0], "Hz"), value_in(row[-2], "Hz"), parse(row[-1])) for row in given)
        if not all(0 <= low <= high < np.inf for low, high, _ in rows) or rows[-1][1] < _LOWEST_FREQUENCY:
            raise InputError('give each frequency with its unit, like "2 MHz", and each band from low to high.')
        if any(row[1] > after[0] or row[:2] == after[:2] for row, after in itertools.pairwise(rows)):
            raise InputError("has rows that overlap; give each frequency once.")
    else:
        raise InputError(
            f'must be one value like "{example}", or rows like [["1 MHz", "8 MHz", "{example}"]] for bands or '
            f'[["1 MHz", "{example}"]] for single frequencies.'
        )
    bands = UncertaintyBands(*np.array(rows).T)
    if not ((bands.value >= 0) & (bands.value < np.inf)).all():
        raise InputError("must be finite and not negative.")
    if bands.value.min() >= 1:
        raise InputError(
            f'is {bands.value.min():g} in SI units, too large to be meant; give its unit, like "{example}".'
        )
    return bands


@dataclass(frozen=True, eq=False)
class ResponseError:
    """One possible error of a response, m + i φ, at increasing frequencies in Hz. It is linear between them.

    Beyond them the nearest value holds, except that the phase falls to 0 at 0 Hz, as that of any real system does.
    """

    frequency: Array
    magnitude: Array
    phase: Array

    def factor(self, frequency: ArrayLike) -> Array:
        """Return the true response over the stated one."""
        frequency = np.asarray(frequency, dtype=float)
        phase = np.interp(frequency, np.r_[0, self.frequency], np.r_[0, self.phase])
        return np.exp(np.interp(frequency, self.frequency, self.magnitude) + 1j * phase)


_Magnitude = Annotated[
    UncertaintyBands, PlainValidator(partial(_as_bands, parse=parse_relative_uncertainty, example="5 %"))
]
_Phase = Annotated[
    UncertaintyBands, PlainValidator(partial(_as_bands, parse=_parse_phase_uncertainty, example="3 degrees"))
]


class ResponseUncertainty(Description):
    """A smooth error in a hydrophone's magnitude and phase over frequency, as its certificate states it.

    `magnitude` and `phase` are each one value, rows of [frequency, value], or rows of [from, to, value].

    Attributes:
        magnitude: The whole relative uncertainty of the sensitivity, like "5 %" or "1 dB".
        phase: The uncertainty of the phase, like "3 degrees". A bare number is in radians.
        coverage_factor: The number of standard deviations that these stand for. It is 2 for a level of 95 %.
        correlation_octaves: The correlation length. Errors that are so many octaves apart have the correlation 0.52.
        trial_error: The error that a fit is trying. It is no key of a case file.
    """

    uncertain_keys = ()
    hidden_keys = ("trial_error",)

    magnitude: _Magnitude | None = None
    phase: _Phase | None = None
    coverage_factor: Annotated[Number, Field(ge=1, le=10)] = 1.0
    correlation_octaves: Annotated[Number, Field(ge=0.25, le=100)] = 1.0
    trial_error: Annotated[InstanceOf[ResponseError] | None, Influence(ActsOn.READOUT, ADD_KNOWN_SCALE)] = None

    @model_validator(mode="after")
    def _check_something_is_uncertain(self) -> Self:
        if not any(bands.value.any() for bands in (self.magnitude, self.phase) if bands):
            raise InputError('.magnitude: give it above 0, like "5 %", or give phase, like "3 degrees".')
        return self

    def std(self, frequency: Array) -> Array:
        """Return the standard deviations of m and of φ at frequencies in Hz, shape (2, frequencies)."""
        stated = [bands(frequency) if bands else np.zeros(len(frequency)) for bands in (self.magnitude, self.phase)]
        return np.array(stated) / self.coverage_factor

    def correlation(self, frequency: Array) -> Array:
        """Return the correlation matrix of either error: a Matérn kernel with ν = 5/2 over the octaves.

        A Gaussian kernel would let a fit extrapolate from the band of the fundamental to the harmonics.
        """
        octaves = np.log2(frequency)
        distance = np.sqrt(5) * np.abs(np.subtract.outer(octaves, octaves)) / self.correlation_octaves
        return (1 + distance + distance**2 / 3) * np.exp(-distance)


def error_path(hydrophone: str) -> str:
    """Return the path at which a fit sets the `ResponseError` of a hydrophone."""
    return f"hydrophone.{hydrophone}.response_uncertainty.trial_error"


def response_error_factor(changes: Mapping[str, Any], hydrophone: str, frequency: ArrayLike) -> Array | None:
    """Return the complex factor by which a fit's `changes` multiply a hydrophone's response, or None if they do not.

    A wave A sin(2πft + φ) is read with the amplitude A |factor| and the phase φ + arg(factor). `frequency` is in Hz.
    """
    error = changes.get(error_path(hydrophone))
    return None if error is None else error.factor(frequency)
