"""Telling the user what a run will take, before it starts."""

import contextlib
import logging
import time

from ..errors import ComputationError
from ..parallel import largest
from ..planning.memory import expected_bytes
from .model import Model

log = logging.getLogger("fem_westervelt")

_TRIAL_SECONDS = 0.02


def announce(model: Model) -> None:
    """Log the discretisation, and the time of one solve as a few trial steps give it. Collective."""
    seconds, done = 0.0, 0
    with contextlib.suppress(ComputationError):  # the run itself will report it, with what it had
        model.stepper.start(model.functions)
        model.stepper.advance(0)  # pays for factorising
        start = time.perf_counter()
        while done + 1 < model.steps and seconds < _TRIAL_SECONDS:
            done += 1
            model.stepper.advance(done)
            seconds = largest(model.comm, time.perf_counter() - start)
    resolution = model.resolution
    memory = expected_bytes(model.problem, resolution, model.scheme, model.comm.size)
    if model.comm.rank == 0:
        log.info(
            f"{model.space.dofs:,} unknowns of degree {resolution.degree}, "
            f"{resolution.points_per_wavelength:.1f} points per wavelength at {resolution.highest:.3g} Hz; "
            f"{model.steps:,} {model.scheme} steps of {model.step:.3g} s. "
            f"Expected time {seconds / max(done, 1) * model.steps:,.1f} s for a solve, memory {memory / 1e9:.2f} GB."
        )
