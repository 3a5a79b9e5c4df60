"""The time at which a continuous wave has settled, for the solves that have to know it before they start."""

import logging
import math

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.finite_element.preparation import prepare
from ..models.interpolation import time_interpolation
from ..models.one_way.echoes import last_arrival, neglected_echoes
from ..models.one_way.geometry import beam_geometry
from ..models.progress import Progress
from ..models.protocol import NotApplicable
from ..parallel import Communicator
from ..physics.averaging import amplitude_weights
from ..physics.problem import Problem, Shot, within_shot
from ..physics.steady import STEADY_PERIODS, ending_at, fundamental_frequency
from ..planning.emission import SourceTiming
from ..planning.planner import DEFAULT_ACCURACY
from ..planning.sources import SAMPLES_PER_RUN
from .requirements import simulation_requirements
from .run import Run

log = logging.getLogger("fem_westervelt")

_FIT_MARGIN = 1.15  # A fit runs this much longer than its first guess needs, since its unknowns move.
_RINGING_PERIODS = 3  # The one-way model runs so many periods beyond the last arrival, for the tail that loss gives it.


def with_forecast_end(problem: Problem) -> Problem:
    """Return a steady problem as a run starts from it, whatever end it has from an earlier one."""
    problem = ending_at(problem, 0)
    if not SourceTiming(problem).continuous:
        raise InputError('time.end: "steady" needs a continuous wave, and every source stops; give it in seconds.')
    return problem


def with_settled_ends(problem: Problem, comm: Communicator, progress: Progress | None = None) -> Problem:
    """Return a problem for a fit: each steady shot ends a little after its first guess has settled. Collective.

    The end is then fixed for the whole fit, so that the records depend smoothly on the unknowns.
    """
    if not any(shot.time.is_steady for shot in problem.shots.values()):
        return problem
    settled = {}
    for name, shot in problem.shots.items():
        with within_shot(name):
            settled[name] = _with_settled_end(shot, comm, progress) if shot.time.is_steady else shot
    if not problem.shot:
        return settled[""]
    return Problem(shot={name: Shot(settled[name], shot.overridden_keys) for name, shot in problem.shot.items()})


def _with_settled_end(problem: Problem, comm: Communicator, progress: Progress | None) -> Problem:
    for name, sensor in problem.receivers_and_curves.items():
        if sensor.data is not None:
            raise InputError(
                f'time.end: "steady" serves scans of amplitudes, but the data of {name} belong to particular times. '
                "Give time.end in seconds."
            )
    if problem.solver.forward_model == "one_way":
        return with_one_way_end(problem, _FIT_MARGIN)
    problem = with_forecast_end(problem)
    run = Run(prepare(problem, simulation_requirements(problem, comm), comm), progress, None)
    problem = _ending_after(problem, _FIT_MARGIN * run.settled_end())
    if comm.rank == 0:
        log.info(f"The first guess has settled, and each solve lasts {problem.time.end:.3g} s.")
    return problem


def with_one_way_end(problem: Problem, margin: float = 1.0) -> Problem:
    """Return a steady problem that ends once the whole face has been heard at every hydrophone for some periods.

    Raises:
        NotApplicable: If an echo matters, however late it comes, since the steady state holds them all.
    """
    problem = with_forecast_end(problem)
    geometry, frequency = beam_geometry(problem), fundamental_frequency(problem) or math.inf
    neglected_echoes(geometry, dict.fromkeys(problem.receivers, math.inf), problem.mesh.accuracy or DEFAULT_ACCURACY)
    arrival = max((last_arrival(geometry, receiver, math.inf) for receiver in geometry.receivers.values()), default=0)
    if arrival == math.inf:
        raise NotApplicable('with time.end = "steady", the echoes from the rigid sides would never end')
    times = np.linspace(0, problem.time.end, SAMPLES_PER_RUN)
    ramp = max((times[source.envelope(times).argmax()] for source in problem.transducer.values()), default=0)
    settled = arrival + ramp + (_RINGING_PERIODS + 2 * STEADY_PERIODS) / frequency
    return _ending_after(problem, margin * settled)


def last_change(problem: Problem, traces: Array) -> float:
    """Return the relative change of the complex amplitudes over the last periods of traces of shape (times, points)."""
    end, steps, frequency = problem.time.end, len(traces) - 1, fundamental_frequency(problem) or math.inf
    times = np.linspace(0, end, steps + 1)
    kernel = amplitude_weights(problem, times) * np.exp(2j * np.pi * frequency * times)
    last = kernel @ traces
    earlier = kernel @ time_interpolation(end, steps, times - STEADY_PERIODS / frequency) @ traces
    return float(np.linalg.norm(last - earlier) / (np.linalg.norm(last) or 1))


def _ending_after(problem: Problem, time: float) -> Problem:
    frequency = fundamental_frequency(problem) or math.inf
    return ending_at(problem, math.ceil(time * frequency) / frequency)
