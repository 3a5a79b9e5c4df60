"""The figures of IEC 62127-1 for a point: its peak pressures, pulse intensity integral and mechanical index."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import fft

from ...arrays import Array
from ...parallel import summed
from ...physics.problem import Problem
from ...planning.sources import driving_frequency, faces
from ..interpolation import time_interpolation
from ..model import Model
from ..results import Exposure
from .averaging import is_steady, power_weights
from .maps import Maps

_DERATING = 0.3e-4  # dB for each m and Hz: 0.3 dB/cm at 1 MHz
_FINEST = 2**16  # frequencies, to which a short record is padded


def at_hydrophones(
    problem: Problem, step: float, traces: dict[str, Array], media: Iterable[int]
) -> dict[str, Exposure]:
    """`step` is the time between the samples of `traces`, and `media` holds the index of each hydrophone's medium."""
    found = {}
    for (name, trace), index in zip(traces.items(), media, strict=True):
        medium, position = problem.media[index], problem.hydrophone[name].position
        integral = (
            float(np.trapezoid(trace**2, dx=step)) / (medium.rho * medium.sound_speed) if medium.density else None
        )
        peaks = _peak(trace), -_peak(-trace)
        found[name] = _exposure(problem, position, peaks, integral, working_frequency(trace, step))
    return found


def at_focus(model: Model, position: list[float], maps: dict[str, Array]) -> Exposure:
    """From the maps. A continuous wave has no pulse to integrate. Collective."""
    sampler, frequency = model.operators.sampler(np.array([position]))[0], Maps.fundamental(model.problem)
    here = {name: float(summed(model.comm, sampler @ values.astype(float))[0]) for name, values in maps.items()}
    integral = None
    if "intensity" in here and not is_steady(model, frequency):
        integral = here["intensity"] * model.step / float(power_weights(model, frequency)[0])
    peaks = here["peak_positive"], here["peak_negative"]
    return _exposure(model.problem, position, peaks, integral, frequency or driving_frequency(model.problem))


def working_frequency(trace: Array, step: float) -> float | None:
    """Midway between the -3 dB points about the spectrum's peak; None unless the trace oscillates."""
    size = fft.next_fast_len(max(_FINEST, len(trace)))
    spectrum = np.abs(fft.rfft(trace, size))
    top, weak = spectrum.argmax(), np.flatnonzero(spectrum < spectrum.max() / np.sqrt(2))
    below, above = weak[weak < top], weak[weak > top]
    return float(below[-1] + above[0]) / 2 / (size * step) if len(below) and len(above) else None


def _peak(trace: Array) -> float:
    """Between the steps too."""
    levels = trace.argmax() + np.linspace(-1, 1, 41)
    return float((time_interpolation(len(trace) - 1, len(trace) - 1, levels) @ trace).max())


def _exposure(
    problem: Problem,
    position: tuple[float, ...] | list[float],
    peaks: tuple[float, float],
    integral: float | None,
    frequency: float | None,
) -> Exposure:
    index = derated = None
    if frequency:
        index = max(-peaks[1], 0) / 1e6 / math.sqrt(frequency / 1e6)
        for face in faces(problem)[:1]:
            derated = index * 10 ** (
                -_DERATING * frequency * float(abs(position[face.axis] - face.centre[face.axis])) / 20
            )
    return Exposure(*peaks, integral, frequency, index, derated)
