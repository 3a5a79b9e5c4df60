"""The forecast of a run's time and memory, and the account of its resolution."""

import contextlib
import logging
import time

import numpy as np

from ...errors import ComputationError
from ...parallel import global_max, global_sum
from ...planning.fronts import RISE_TIME_IN_WIDTHS, captured_front_width
from ...planning.memory import expected_bytes
from .discrete import DiscreteModel

log = logging.getLogger("fem_westervelt")

_TRIAL_SECONDS = 0.05  # how long to take trial steps for
_TRIAL_STEPS = 50  # and the most of them
_SAMPLED_LEVELS = 32  # at which the size of the active region is counted


def seconds_per_solve(model: DiscreteModel) -> float:
    """Return the time of one solve on an otherwise idle machine, as trial steps predict it. Collective."""
    with contextlib.suppress(ComputationError):  # The run itself will report the failure, with its partial result.
        return model.steps * model.stepper.run_from_start(model.functions, lambda: _seconds_per_step(model))
    return 0.0


def expected_memory(model: DiscreteModel, extra_bytes: float = 0.0) -> float:
    """Return the bytes that all ranks need together, if each holds `extra_bytes` besides the solver."""
    return expected_bytes(model.problem, model.plan, model.comm.size) + model.comm.size * extra_bytes


def log_resolution(model: DiscreteModel, verbose: bool = True) -> None:
    """Log the discretisation for debugging, and what a user should know of it. Collective.

    Args:
        verbose: If False, this rank takes part but logs nothing.
    """
    plan, warnings = model.plan, model.warnings  # Finding the warnings is collective.
    if not verbose or model.comm.rank != 0:
        return
    log.debug(
        f"{model.space.dofs:,} unknowns of degree {plan.degree}, "
        f"{model.points_per_wavelength:.1f} points per wavelength at {plan.highest_frequency:.3g} Hz; "
        f"{model.steps:,} {model.scheme} steps of {model.step:.3g} s."
    )
    for warning in warnings:  # The result repeats them, but seeing them now may spare the user the wait.
        log.info(warning)
    if plan.capturing:
        rise = RISE_TIME_IN_WIDTHS * captured_front_width(model.problem, plan.degree, plan.cell_counts)
        log.info(f"Shock capturing is on. The thinnest front rises from 10 to 90 % in {rise:.2g} s.")


def _seconds_per_step(model: DiscreteModel) -> float:
    """Time a few steps, from the level at which the active region is nearest to its average size."""
    levels = np.linspace(0, model.steps - 1, _SAMPLED_LEVELS).astype(int)
    active = global_sum(model.comm, model.stepper.active_node_counts(levels))
    level = int(levels[np.abs(active - active.mean()).argmin()])
    model.stepper.advance(level)  # The first step is not timed, because it may factorise a matrix.
    # CPU time does not depend on what else the machine is doing. The median ignores steps that touch new memory.
    durations: list[float] = []
    for later in range(level + 1, model.steps):
        start = time.thread_time()
        model.stepper.advance(later)
        durations.append(global_max(model.comm, time.thread_time() - start))
        if sum(durations) > _TRIAL_SECONDS or len(durations) == _TRIAL_STEPS:
            break
    return float(np.median(durations or 0))
