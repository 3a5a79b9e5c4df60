"""Telling the user what a run will take, before it starts."""

import contextlib
import logging
import time

import numpy as np

from ...errors import ComputationError
from ...parallel import largest, summed
from ...planning.fronts import RISE, carried_width
from ...planning.memory import expected_bytes
from .discrete import DiscreteModel

log = logging.getLogger("fem_westervelt")

_TRIAL_SECONDS = 0.02


def announce(model: DiscreteModel, more_bytes: float = 0.0, speaks: bool = True) -> None:
    """Log the discretisation, and the time of one solve as a few trial steps give it. Collective.

    Args:
        more_bytes: What each rank will hold beside the solver.
    """
    seconds, plan = 0.0, model.plan
    with contextlib.suppress(ComputationError):  # the run itself will report it, with what it had
        seconds = model.stepper.solving(model.functions, lambda: _time_of_a_step(model))
    memory = expected_bytes(model.problem, plan, model.comm.size) + model.comm.size * more_bytes
    warnings = model.warnings
    if speaks and model.comm.rank == 0:
        log.info(
            f"{model.space.dofs:,} unknowns of degree {plan.degree}, "
            f"{model.points_per_wavelength:.1f} points per wavelength at {plan.highest_frequency:.3g} Hz; "
            f"{model.steps:,} {model.scheme} steps of {model.step:.3g} s. "
            f"Expected time {seconds * model.steps:,.1f} s for a solve, memory {memory / 1e9:.2f} GB."
        )
        for warning in warnings:  # the result repeats them, but this may spare the wait
            log.info(warning)
        if plan.capturing:
            rise = RISE * carried_width(model.problem, plan.degree, plan.cell_counts)
            log.info(f"Shock capturing is on. The thinnest front rises from 10 to 90 % in {rise:.2g} s.")


def _time_of_a_step(model: DiscreteModel) -> float:
    """At the first level where the window is as large as it is on average."""
    levels = np.linspace(0, model.steps - 1, 32).astype(int)
    live = summed(model.comm, model.stepper.live_nodes(levels))
    level, seconds, done = int(levels[np.abs(live - live.mean()).argmin()]), 0.0, 0
    model.stepper.advance(level)  # pays for factorising
    start = time.perf_counter()
    while level + done + 1 < model.steps and seconds < _TRIAL_SECONDS:
        done += 1
        model.stepper.advance(level + done)
        seconds = largest(model.comm, time.perf_counter() - start)
    return seconds / max(done, 1)
