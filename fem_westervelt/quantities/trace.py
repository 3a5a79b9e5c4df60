"""A recorded signal, and the response of the hydrophone that recorded it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from ..arrays import Array
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class Response:
    """A hydrophone's frequency response, relative to the sensitivity that scaled its trace.

    Attributes:
        frequency: Increasing frequencies in Hz. Beyond them the nearest magnitude holds.
        magnitude: Relative sensitivity at each frequency.
        phase: Radians at each frequency, or None for the minimum phase that fits the magnitude.
    """

    frequency: Array
    magnitude: Array
    phase: Array | None = None

    def on_grid(self, size: int, interval: float) -> Array:
        """The complex response at the frequencies of a real FFT."""
        frequency = fft.rfftfreq(size, interval)
        known, phase = self._known_phase
        return np.interp(frequency, self.frequency, self.magnitude) * np.exp(1j * np.interp(frequency, known, phase))

    @cached_property
    def _known_phase(self) -> tuple[Array, Array]:
        if self.phase is not None:
            below = [0.0] if self.frequency[0] > 0 else []  # a real system has no phase at 0 Hz
            return np.r_[below, self.frequency], np.r_[below, np.unwrap(self.phase)]
        # Fold the cepstrum on a grid of its own, so that the phase does not depend on the sampling.
        size = 2**17
        frequency = fft.rfftfreq(size, 1 / (32 * self.frequency[-1]))
        cepstrum = fft.irfft(np.log(np.interp(frequency, self.frequency, self.magnitude)))
        return frequency, 2 * fft.rfft(cepstrum[: size // 2], size).imag


def filtered(values: Array, spectrum: Array, size: int) -> Array:
    """Multiply the zero-padded spectrum of `values` (time along the first axis)."""
    return fft.irfft((fft.rfft(values, size, axis=0).T * spectrum).T, size, axis=0)[: len(values)]


def padded_size(samples: int) -> int:
    return 2 * fft.next_fast_len(samples, real=True)


@dataclass(frozen=True)
class Conversion:
    """How a record became a trace: values = (record - offset) · factor / (gain · sensitivity · calibration).

    Its times are the record's less `delay`. It is kept because any of its numbers may be uncertain. `calibration` is
    the true sensitivity over the stated one, which a fit moves if the trace has an `uncertainty`.
    """

    delay: float = 0.0
    offset: float = 0.0
    gain: float = 1.0
    sensitivity: float = 1.0
    factor: float = 1.0
    calibration: float = 1.0

    @property
    def scale(self) -> float:
        return self.factor / self.gain / self.sensitivity / self.calibration

    def adjustable(self) -> dict[str, float]:
        return {key: value for key, value in vars(self).items() if key != "factor"}


@dataclass(frozen=True, eq=False)
class Trace:
    """Samples of a signal in time.

    Attributes:
        time: Increasing times in seconds.
        values: The samples, in `unit`.
        unit: "Pa", "V", "m/s", or "" where nothing states it.
        response: What the hydrophone did to the pressure; a fit does the same to the model.
        uncertainty: Relative standard uncertainty of the calibration.
        warnings: What the reader noticed, such as clipping.
        conversion: What was applied to the record.
    """

    time: Array
    values: Array
    unit: str = "Pa"
    response: Response | None = None
    uncertainty: float = 0.0
    warnings: tuple[str, ...] = ()
    conversion: Conversion | None = None

    def __post_init__(self) -> None:
        for name in ("time", "values"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))
        if self.time.ndim != 1 or self.time.shape != self.values.shape or len(self.time) < 2:
            raise InputError("a trace needs times and values as two lists of one length, at least 2.")
        if not (np.isfinite(self.time).all() and np.isfinite(self.values).all()):
            raise InputError("the trace holds NaN or infinite values; remove those samples.")
        if (np.diff(self.time) <= 0).any():
            raise InputError("the times of a trace must increase; sort them and remove repeats.")

    @property
    def interval(self) -> float:
        """The mean time between samples."""
        return float((self.time[-1] - self.time[0]) / (len(self.time) - 1))

    def reconverted(self, **changes: float) -> "Trace":
        """As if the record had been converted with another delay, offset, gain or sensitivity."""
        old = self.conversion or Conversion()
        new = replace(old, **changes)
        values = self.values * (new.scale / old.scale) + (old.offset - new.offset) * new.scale
        return replace(self, time=self.time + (old.delay - new.delay), values=values, conversion=new)

    def deconvolved(self, low_pass: float | None = None) -> "Trace":
        """The pressure, with the hydrophone's response divided out.

        Args:
            low_pass: Corner in Hz of a second-order, zero-phase filter that tames the noise.
        """
        if self.response is None and low_pass is None:
            return self
        if np.abs(self.time - np.linspace(self.time[0], self.time[-1], len(self.time))).max() > self.interval / 2:
            raise InputError("deconvolution needs evenly spaced samples; resample the trace.")
        size = padded_size(len(self.time))
        spectrum = np.ones(size // 2 + 1, dtype=complex)
        if self.response is not None:
            spectrum /= self.response.on_grid(size, self.interval)
        if low_pass is not None:
            spectrum /= np.sqrt(1 + (fft.rfftfreq(size, self.interval) / low_pass) ** 4)
        return replace(self, values=filtered(self.values, spectrum, size), response=None)

    def __call__(self, t: Array) -> Array:
        """The deconvolved signal at any time: a cubic spline inside the record, 0 outside."""
        slack = 1e-6 * self.interval
        return np.where((t >= self.time[0] - slack) & (t <= self.time[-1] + slack), self._spline(t), 0.0)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.time, self.deconvolved().values)

    def require(self, unit: str) -> "Trace":
        """Refuse a trace that is in another unit."""
        if self.unit == "V" and unit == "Pa":
            raise InputError('the trace is in volts; add sensitivity = "50 nV/Pa" or calibration = "FILE".')
        if self.unit not in ("", unit):
            raise InputError(f"the trace is in {self.unit}, but {unit} is needed here.")
        return self
