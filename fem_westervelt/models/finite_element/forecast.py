"""The forecast of a run's time and memory, which is logged before it starts."""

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

_TRIAL_SECONDS = 0.02  # how long to take trial steps for
_SAMPLED_LEVELS = 32  # at which the size of the active region is counted


def log_forecast(model: DiscreteModel, extra_bytes: float = 0.0, verbose: bool = True) -> None:
    """Log the discretisation, the expected memory, and the time of one solve as trial steps predict it. Collective.

    Args:
        extra_bytes: The memory that each rank will need besides the solver's.
        verbose: If False, this rank takes part in the trial steps but logs nothing.
    """
    plan, ranks = model.plan, model.comm.size
    seconds = 0.0
    with contextlib.suppress(ComputationError):  # The run itself will report the failure, with its partial result.
        seconds = model.stepper.run_from_start(model.functions, lambda: _seconds_per_step(model))
    memory = expected_bytes(model.problem, plan, ranks) + ranks * extra_bytes
    warnings = model.warnings  # Finding them is collective.
    if not verbose or model.comm.rank != 0:
        return
    log.info(
        f"{model.space.dofs:,} unknowns of degree {plan.degree}, "
        f"{model.points_per_wavelength:.1f} points per wavelength at {plan.highest_frequency:.3g} Hz; "
        f"{model.steps:,} {model.scheme} steps of {model.step:.3g} s. "
        f"Expected time {seconds * model.steps:,.1f} s for a solve, memory {memory / 1e9:.2f} GB."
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
    seconds, steps = 0.0, 0
    start = time.perf_counter()
    while level + steps + 1 < model.steps and seconds < _TRIAL_SECONDS:
        steps += 1
        model.stepper.advance(level + steps)
        seconds = global_max(model.comm, time.perf_counter() - start)
    return seconds / max(steps, 1)
