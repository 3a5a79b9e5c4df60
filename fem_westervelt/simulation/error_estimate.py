"""The error of a run's records, measured against a second solve."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from ..arrays import Array
from ..models.finite_element import sweeps
from ..models.finite_element.discrete import DiscreteModel
from ..models.finite_element.preparation import with_stable_step
from ..models.interpolation import resampled
from ..planning.cost import IMPLICIT_STEP_COST
from ..planning.emission import Sources
from ..planning.fronts import carried_width, faithful_band
from ..planning.memory import dof_count
from ..planning.rescaling import error_of_loss, error_ratio, rescaled
from ..planning.sources import driving_frequency
from ..planning.wave import expected_wave
from ..recorders.traces import as_recorded

_FINER, _COARSER = 1.5, 0.8
_CHEAP = 3e7  # node-steps; up to here the second solve is finer, and so needs no model of the error
_RATIOS = (1.8, 8)  # the coarser solve's error over the run's is taken to lie between these
_FAINT = 0.01  # a record weaker than this part of the strongest has its error judged against that


def estimate_error(
    model: DiscreteModel,
    traces: dict[str, Array],
    curves: dict[str, Array],
    has_fronts: bool,
    tick: Callable[[int, int], None],
) -> float | None:
    """Return the relative L2 error of the worst record, or None if nothing was recorded. Collective."""
    problem, plan = model.problem, model.plan
    if not Sources(problem).reach_a_sensor():
        return None
    work = dof_count(problem, plan) * plan.steps * (IMPLICIT_STEP_COST if plan.scheme == "implicit" else 1)
    finer = (
        work * model.spatial.active_fraction < _CHEAP
        or plan.degree == 1
        or problem.medium.image is not None
        or max(plan.cell_counts, default=5) < 5
    )
    sensors_only = replace(plan.requirements, whole_field=False)
    second = with_stable_step(
        problem, replace(rescaled(plan, _FINER if finer else _COARSER), requirements=sensors_only), model.comm
    )
    record = sweeps.record(second, lambda done: tick(done, second.steps))

    pairs = [(curves[name], record.curves[-1, rows]) for name, rows in second.curve_rows.items()]
    others = as_recorded(dict(zip(traces, record.traces.T, strict=True)), problem.hydrophone, second.step)
    for own, other in zip(traces.values(), others.values(), strict=True):  # at the coarser steps
        pairs.append((own, resampled(other, model.steps)) if finer else (resampled(own, second.steps), other))
    sizes, differences = np.array([(_size(own), _size(own - other)) for own, other in pairs]).T
    if not sizes.any():
        return None
    sizes = np.maximum(sizes, _FAINT * sizes.max())
    if has_fronts:
        band = faithful_band(carried_width(problem, plan.degree, plan.cell_counts)) * problem.time.end
        errors = [
            _error_at_fronts(own - other, finer, band if place >= len(curves) else 0)
            for place, (own, other) in enumerate(pairs)
        ]
        return float((errors / sizes).max())
    difference = float((differences / sizes).max())
    wave = expected_wave(problem, plan.requirements, driving_frequency(problem))
    if finer:
        of_mesh = difference / (1 - _FINER ** -(2 if plan.scheme == "implicit" else 4))
    else:
        of_mesh = difference / (float(np.clip(error_ratio(problem, wave, second.plan, plan), *_RATIOS)) - 1)
    return math.hypot(of_mesh, error_of_loss(problem, plan, wave))


def _error_at_fronts(difference: Array, finer: bool, cycles: float) -> float:
    """Up to so many cycles in the record the error goes as the square of a front's width; beyond, as its root."""
    spectrum, factor = fft.dct(difference, norm="ortho"), _FINER if finer else _COARSER
    low, high = (np.linalg.norm(part) for part in np.split(spectrum, [int(2 * cycles)]))
    times = np.linspace(0, 20, 2001)
    over_difference = np.linalg.norm(1 - np.tanh(times)) / np.linalg.norm(np.tanh(factor * times) - np.tanh(times))
    return math.hypot(low / abs(1 - factor**-2), high * over_difference) / math.sqrt(len(difference))


def _size(values: Array) -> float:
    """The root mean square, safe from overflow."""
    largest = np.abs(values).max()
    return float(largest * np.sqrt(np.mean(np.square(values / largest)))) if largest else 0.0
