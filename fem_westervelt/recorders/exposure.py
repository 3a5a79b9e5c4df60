"""The figures of IEC 62127-1 for a point: its peak pressures, pulse intensity integral and mechanical index."""

import math
from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.interpolation import time_interpolation
from ..parallel import summed
from ..physics.problem import Problem
from ..planning.emission import Sources
from ..planning.sources import faces
from .averaging import is_steady, power_weights
from .completeness import has_arrived, sensor_warnings
from .maps import Maps
from .results import Exposure
from .spectrum import working_frequency

_DERATING = 0.3e-4  # dB for each m and Hz: 0.3 dB/cm at 1 MHz


def at_hydrophones(
    problem: Problem, step: float, traces: dict[str, Array], media: Iterable[int], resolved: bool = True
) -> tuple[dict[str, Exposure], list[str]]:
    """Return the figures of each hydrophone, and the warnings about sensors for which the run was too short.

    `step` is the time between the samples of `traces`, and `media` holds the index of each hydrophone's medium.
    For `resolved`, see `sensor_warnings`.
    """
    found, sources = {}, Sources(problem)
    for (name, trace), index in zip(traces.items(), media, strict=True):
        medium, position = problem.media[index], problem.hydrophone[name].position
        integral = frequency = None
        if has_arrived(problem, sources, name, trace):
            frequency = working_frequency(trace, step)
            if medium.density and not sources.continuous:
                integral = float(np.trapezoid(trace**2, dx=step)) / (medium.rho * medium.sound_speed)
        found[name] = _exposure(problem, position, (_peak(trace), -_peak(-trace)), integral, frequency)
    return found, sensor_warnings(problem, sources, traces, resolved)


def at_focus(model: DiscreteModel, position: list[float], maps: dict[str, Array], frequency: float | None) -> Exposure:
    """Take the figures from the maps, for a given working frequency. Collective."""
    sampler, fundamental = model.operators.sampler(np.array([position]))[0], Maps.fundamental(model.problem)
    here = {name: float(summed(model.comm, sampler @ values.astype(float))[0]) for name, values in maps.items()}
    integral = None
    if "intensity" in here and not (is_steady(model, fundamental) or Sources(model.problem).continuous):
        integral = here["intensity"] * model.step / float(power_weights(model, fundamental)[0])
    return _exposure(model.problem, position, (here["peak_positive"], here["peak_negative"]), integral, frequency)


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
