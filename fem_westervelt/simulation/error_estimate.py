"""An estimate of the error in a run's sensor records, by Richardson extrapolation from a second solve."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from ..arrays import Array, rms
from ..models.finite_element import sweeps
from ..models.finite_element.discrete import DiscreteModel
from ..models.finite_element.preparation import with_stable_step
from ..models.interpolation import resampled
from ..physics.averaging import first_settled_level
from ..planning.cost import IMPLICIT_STEP_COST
from ..planning.emission import SourceTiming
from ..planning.fronts import captured_front_width, front_bandwidth
from ..planning.memory import dof_count
from ..planning.rescaling import error_ratio, power_law_fit_error, rescaled
from ..planning.sources import driving_frequency
from ..planning.strong_loss import strong_loss_error
from ..planning.wave import expected_wave
from ..recorders.results import Profile
from ..recorders.traces import band_limited_traces

ESTIMATE_TOLERANCE = 1.25  # The estimate is only this sharp, so it may exceed the accuracy by this factor unremarked.

_FINER, _COARSER = 1.5, 0.8  # The second solve has this many times the cells along each axis, and the steps.
_CHEAP_WORK = 3e7  # Up to this many dofs × steps the second solve is the finer, which needs no model of the error.
_MIN_CELLS_TO_COARSEN = 5
_ERROR_RATIO_BOUNDS = (1.8, 8)  # The coarser solve's error, divided by the run's, is taken to lie between these.
_WEAK_FRACTION = 0.01  # The error of a record below this fraction of the strongest is taken relative to that level.


def estimate_error(
    model: DiscreteModel,
    traces: dict[str, Array],
    curves: dict[str, Profile],
    has_fronts: bool,
    progress: Callable[[int, int], None],
) -> float | None:
    """Return the relative L2 error of the worst sensor's record, or None if nothing was recorded. Collective."""
    problem, plan = model.problem, model.plan
    if not SourceTiming(problem).reaches_a_sensor():
        return None
    is_finer = _compares_with_finer(model)
    factor = _FINER if is_finer else _COARSER
    second_plan = replace(rescaled(plan, factor), requirements=replace(plan.requirements, whole_field=False))
    second = with_stable_step(problem, second_plan, model.comm)
    record = sweeps.record_sensors(second, lambda done: progress(done, second.steps))

    # Each pair holds a sensor's record from this run and from the second solve, on the coarser of their time grids.
    # A scan is one record, so that the relative error at a null of the beam cannot ask for a finer mesh.
    steps = model.steps if is_finer else second.steps
    first_level = first_settled_level(problem, steps)
    pairs = [(curves[name].pressure, record.curves[-1, rows]) for name, rows in second.curve_rows.items()]
    for name, other in band_limited_traces(problem, record.traces.T, second.step).items():
        pair = (
            (traces[name], resampled(other, model.steps))
            if is_finer
            else (resampled(traces[name], second.steps), other)
        )
        pairs.append((pair[0][first_level:], pair[1][first_level:]))
    differences = [values - other for values, other in pairs]
    norms = np.array([_scaled_rms(values) for values, _ in pairs])
    if not norms.any():
        return None
    norms = np.maximum(norms, _WEAK_FRACTION * norms.max())

    if has_fronts:
        band = front_bandwidth(captured_front_width(problem, plan.degree, plan.cell_counts))
        resolved_cycles = [0.0] * len(curves) + [band * problem.time.end * (1 - first_level / steps)] * len(traces)
        errors = [
            _error_with_fronts(difference, factor, cycles)
            for difference, cycles in zip(differences, resolved_cycles, strict=True)
        ]
        return float((errors / norms).max())
    worst_difference = float(([_scaled_rms(difference) for difference in differences] / norms).max())
    wave = expected_wave(problem, plan.requirements, driving_frequency(problem))
    if is_finer:
        order = 2 if plan.scheme == "implicit" else 4
        discretisation_error = worst_difference / (1 - _FINER**-order)
    else:
        ratio = float(np.clip(error_ratio(problem, wave, second.plan, plan), *_ERROR_RATIO_BOUNDS))
        discretisation_error = worst_difference / (ratio - 1)
    loss_error = strong_loss_error if plan.strong_loss else power_law_fit_error
    return math.hypot(discretisation_error, loss_error(problem, plan, wave))


def irreducible_error(model: DiscreteModel) -> float:
    """Return the part of the estimate that comes from representing a strong loss, and stays on any mesh."""
    problem, plan = model.problem, model.plan
    if plan.strong_loss is None:
        return 0.0
    return strong_loss_error(problem, plan, expected_wave(problem, plan.requirements, driving_frequency(problem)))


def second_solve_cost(model: DiscreteModel) -> float:
    """Return about how many times as long as the run itself the second solve takes."""
    return (_FINER if _compares_with_finer(model) else _COARSER) ** (model.problem.mesh.dimension + 1)


def _compares_with_finer(model: DiscreteModel) -> bool:
    """Return whether the second solve is the finer one: if that is cheap, or the mesh cannot be coarsened."""
    problem, plan = model.problem, model.plan
    work = dof_count(problem, plan) * plan.steps * (IMPLICIT_STEP_COST if plan.scheme == "implicit" else 1)
    return (
        work * model.spatial.active_fraction < _CHEAP_WORK
        or plan.degree == 1
        or problem.medium.image is not None
        or max(plan.cell_counts, default=math.inf) < _MIN_CELLS_TO_COARSEN
    )


def _error_with_fronts(difference: Array, factor: float, resolved_cycles: float) -> float:
    """Return a record's rms error, from its difference to a solve whose shock fronts are `factor` times as steep.

    Up to a frequency of `resolved_cycles` in the record, the error scales with the square of a front's width. Above, it
    scales with the square root, and is extrapolated as for a jump that is smoothed to a tanh.
    """
    spectrum = fft.dct(difference, norm="ortho", axis=0)
    low, high = (np.linalg.norm(part) for part in np.split(spectrum, [int(2 * resolved_cycles)]))
    times = np.linspace(0, 20, 2001)  # These are in units of the front's width.
    front = np.tanh(times)
    error_per_difference = np.linalg.norm(1 - front) / np.linalg.norm(np.tanh(factor * times) - front)
    return math.hypot(low / abs(1 - factor**-2), high * error_per_difference) / math.sqrt(difference.size)


def _scaled_rms(values: Array) -> float:
    """Return the root mean square, scaling the values first so that their squares cannot overflow."""
    peak = np.abs(values).max()
    return float(peak * rms(values / peak)) if peak else 0.0
