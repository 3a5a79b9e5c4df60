"""The figures of IEC 62127-1 for a point: its peak pressures, pulse intensity integral and mechanical index."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.interpolation import time_interpolation
from ..parallel import global_sum
from ..physics.averaging import first_settled_level, is_steady, power_weights
from ..physics.problem import Problem
from ..planning.emission import SourceTiming
from ..planning.sources import radiating_faces
from .completeness import has_arrived
from .results import Exposure
from .spectrum import working_frequency

_DERATING = 0.3e-4  # In dB/(m Hz), which is 0.3 dB/cm at 1 MHz.


def hydrophone_exposure(
    problem: Problem, sources: SourceTiming, step: float, traces: dict[str, Array], impedances: Iterable[float]
) -> dict[str, Exposure]:
    """Return the figures of each hydrophone.

    `step` is the time between the samples of `traces`, and `impedances` holds ρc at each hydrophone.
    """
    exposure = {}
    for (name, trace), impedance in zip(traces.items(), impedances, strict=True):
        position = problem.receivers[name].position
        integral = frequency = None
        if has_arrived(problem, sources, name, trace):
            frequency = working_frequency(trace, step)
            if problem.medium.density and not sources.continuous:
                integral = float(np.trapezoid(trace**2, dx=step)) / impedance
        first = first_settled_level(problem, len(trace) - 1)
        peaks = _interpolated_maximum(trace, first), -_interpolated_maximum(-trace, first)
        exposure[name] = _with_indices(problem, position, *peaks, integral, frequency)
    return exposure


def focal_exposure(
    model: DiscreteModel, position: list[float], maps: dict[str, Array], frequency: float | None
) -> Exposure:
    """Return the figures at the focus from the maps, for a given working frequency. Collective."""
    sampler, _ = model.operators.sampler(np.array([position]))
    at_focus = {name: float(global_sum(model.comm, sampler @ values.astype(float))[0]) for name, values in maps.items()}
    integral = None
    if "intensity" in at_focus and not (is_steady(model.problem) or SourceTiming(model.problem).continuous):
        # For a pulse all time levels have the same weight, so the integral follows from the mean.
        integral = at_focus["intensity"] * model.step / float(power_weights(model.problem, model.times)[0])
    peaks = at_focus["peak_positive"], at_focus["peak_negative"]
    return _with_indices(model.problem, position, *peaks, integral, frequency)


def _interpolated_maximum(trace: Array, first_level: int) -> float:
    steps = len(trace) - 1
    levels = first_level + trace[first_level:].argmax() + np.linspace(-1, 1, 41)
    return float((time_interpolation(steps, steps, levels) @ trace).max())


def _with_indices(
    problem: Problem,
    position: Sequence[float],
    peak_positive: float,
    peak_negative: float,
    integral: float | None,
    frequency: float | None,
) -> Exposure:
    mechanical_index = derated_index = None
    if frequency:
        mechanical_index = max(-peak_negative, 0) / 1e6 / math.sqrt(frequency / 1e6)
        if source_faces := radiating_faces(problem):
            depth = source_faces[0].depth(np.array(position))
            derated_index = mechanical_index * 10 ** (-_DERATING * frequency * depth / 20)
    return Exposure(peak_positive, peak_negative, integral, frequency, mechanical_index, derated_index)
