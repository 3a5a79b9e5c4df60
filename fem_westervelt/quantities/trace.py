"""A recorded signal, and the response of the hydrophone that recorded it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from ..arrays import Array
from ..errors import InputError
from .real import require_real
from .signatures import ShortHelp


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
        """Return the complex response at the frequencies of a real FFT of `size` samples, `interval` seconds apart."""
        frequency = fft.rfftfreq(size, interval)
        phase = np.interp(frequency, *self._phase_table)
        return np.interp(frequency, self.frequency, self.magnitude) * np.exp(1j * phase)

    @cached_property
    def _phase_table(self) -> tuple[Array, Array]:
        """Frequencies, and the unwrapped phase at each, between which to interpolate."""
        if self.phase is not None:
            at_zero = [0.0] if self.frequency[0] > 0 else []  # A real system has no phase at 0 Hz.
            return np.r_[at_zero, self.frequency], np.r_[at_zero, np.unwrap(self.phase)]
        # Folding the real cepstrum gives the minimum phase. A fixed grid keeps it independent of a trace's sampling.
        size = 2**17
        frequency = fft.rfftfreq(size, 1 / (32 * self.frequency[-1]))
        cepstrum = fft.irfft(np.log(np.interp(frequency, self.frequency, self.magnitude)))
        return frequency, 2 * fft.rfft(cepstrum[: size // 2], size).imag


def apply_filter(values: Array, spectrum: Array, size: int) -> Array:
    """Return `values` filtered along their first axis. `spectrum` multiplies their real FFT, zero-padded to `size`."""
    return fft.irfft((fft.rfft(values, size, axis=0).T * spectrum).T, size, axis=0)[: len(values)]


def padded_size(samples: int) -> int:
    """Return a fast FFT length of at least twice the samples, so that a filter does not wrap around."""
    return 2 * fft.next_fast_len(samples, real=True)


@dataclass(frozen=True)
class Conversion:
    """How raw samples became a trace: values = (raw - offset) · factor / (gain · sensitivity · calibration).

    `delay` was subtracted from the raw times. A trace keeps its conversion because these numbers may be uncertain.
    `calibration` is the true sensitivity over the stated one, which is fitted if the trace has an `uncertainty`.
    `load_uncertainty` is the part of that uncertainty, in quadrature, that comes from a ± on the capacitances.
    """

    delay: float = 0.0
    offset: float = 0.0
    gain: float = 1.0
    sensitivity: float = 1.0
    factor: float = 1.0
    calibration: float = 1.0
    load_uncertainty: float = 0.0

    @property
    def scale(self) -> float:
        return self.factor / self.gain / self.sensitivity / self.calibration

    def adjustable(self) -> dict[str, float]:
        """Return the numbers that a fit may change, by name."""
        return {key: value for key, value in vars(self).items() if key not in ("factor", "load_uncertainty")}


@dataclass(frozen=True, eq=False)
class Trace(metaclass=ShortHelp):
    """A signal sampled in time: the data of a hydrophone, or a recorded drive. `read_trace` reads one from a file.

    Call it with times in seconds to interpolate it.

    Attributes:
        time: Increasing times, in seconds.
        values: The samples, in `unit`.
        unit: "Pa", "V", "m/s", or "" if the unit is not known.
        response: The frequency response of the hydrophone, which is still in `values`. A fit applies it to the model
            too, and `deconvolved` removes it.
        uncertainty: The relative standard uncertainty of the calibration.
        warnings: What was noticed while reading the file, such as clipping.
        conversion: The delay, offset, gain and sensitivity that were applied to the raw samples.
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
            samples = require_real(getattr(self, name), f"the {name} of a trace")
            object.__setattr__(self, name, np.array(samples, dtype=float))
        if self.time.ndim != 1 or self.time.shape != self.values.shape or len(self.time) < 2:
            raise InputError("a trace needs times and values as two lists of one length, at least 2.")
        if not (np.isfinite(self.time).all() and np.isfinite(self.values).all()):
            raise InputError("the trace holds NaN or infinite values; remove those samples.")
        if (np.diff(self.time) <= 0).any():
            raise InputError("the times of a trace must increase; sort them and remove repeats.")

    def __repr__(self) -> str:
        unit = f" in {self.unit}" if self.unit else ""
        return f"<Trace: {len(self.time)} samples{unit} from {self.time[0]:g} to {self.time[-1]:g} s>"

    @property
    def interval(self) -> float:
        """The mean time between samples, in seconds."""
        return float((self.time[-1] - self.time[0]) / (len(self.time) - 1))

    def reconverted(self, **changes: float) -> "Trace":
        """Return the trace that the raw samples would have given with another delay, offset, gain or sensitivity."""
        old = self.conversion or Conversion()
        new = replace(old, **changes)
        values = self.values * (new.scale / old.scale) + (old.offset - new.offset) * new.scale
        return replace(self, time=self.time + (old.delay - new.delay), values=values, conversion=new)

    def deconvolved(self, low_pass: float | None = None) -> "Trace":
        """Return the trace with the hydrophone's frequency response divided out. The samples must be evenly spaced.

        Args:
            low_pass: The corner frequency in Hz of a second-order, zero-phase filter that limits the amplified noise.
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
        return replace(self, values=apply_filter(self.values, spectrum, size), response=None)

    def __call__(self, t: Array) -> Array:
        """Return the deconvolved signal at any times: a cubic spline through the samples, and 0 outside them."""
        tolerance = 1e-6 * self.interval
        return np.where((t >= self.time[0] - tolerance) & (t <= self.time[-1] + tolerance), self._spline(t), 0.0)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.time, self.deconvolved().values)

    def require(self, unit: str) -> "Trace":
        """Return this trace, or raise an `InputError` if it is known to be in a unit other than `unit`."""
        if self.unit == "V" and unit == "Pa":
            raise InputError('the trace is in volts; add sensitivity = "50 nV/Pa" or calibration = "FILE".')
        if self.unit not in ("", unit):
            raise InputError(f"the trace is in {self.unit}, but {unit} is needed here.")
        return self
