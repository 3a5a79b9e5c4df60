"""The entry point of a simulation, which hands the problem to the forward model that it asks for."""

import logging

from ..errors import InputError, require_type
from ..models.finite_element.checkpoints import Checkpoints
from ..models.progress import Progress
from ..parallel import WORLD, Communicator
from ..physics.fingerprint import fingerprint
from ..physics.paths import without_uncertainty
from ..physics.problem import Problem
from ..planning.checks import setup_warnings
from ..quantities.waveform import Waveform
from ..recorders.results import Simulation, remember_ranks
from ..warning_groups import grouped
from .finite_elements import simulate_finite_elements
from .steady_end import with_forecast_end
from .traces_only import simulate_traces

log = logging.getLogger("fem_westervelt")


def simulate(
    problem: Problem,
    *,
    comm: Communicator = WORLD,
    progress: Progress | None = None,
    checkpoint: Checkpoints | None = None,
) -> Simulation:
    """Solve the problem from t = 0 to its end. Collective.

    It uses finite elements, unless `solver.forward_model` is "one_way".

    Args:
        progress: A function that is called with a label, the steps done and their total.
        checkpoint: A `Checkpoint` to save to as the run goes, and to resume from.

    Raises:
        InputError: The problem is refused. This happens before the long work starts.
        ComputationError: The run failed. The error's `partial` holds the traces so far.
    """
    require_type(problem, "problem", Problem)
    if problem.shot:
        raise InputError("shot: simulate takes one shot at a time; give it each of problem.shots.values().")
    for name, source in problem.transducer.items():
        if isinstance(source.drive, Waveform):
            raise InputError(
                f"transducer.{name}.drive: is unknown, so it cannot be simulated. Run reconstruct, and then name the "
                "waveform that it writes to fields/ as the drive."
            )
        if source.apodisation and source.apodisation.is_unknown:
            raise InputError(
                f"transducer.{name}.apodisation: is unknown, so it cannot be simulated. Run reconstruct, and then use "
                "the source that it writes to sources/."
            )
    if problem.output.noise_seed is not None and not any(sensor.noise for sensor in problem.sensors.values()):
        raise InputError("output.noise_seed: no sensor states its noise; add noise to a hydrophone or a curve.")
    if checkpoint is not None:
        checkpoint.open(fingerprint(problem), comm)
    # In a fit, a transducer with an uncertain number gets a smoother edge. So it did in a simulation whose checkpoint
    # predates version 3, which must resume with the same edge.
    if checkpoint is None or not checkpoint.predates(3):
        problem = without_uncertainty(problem)
    if problem.time.is_steady:
        problem = with_forecast_end(problem)
    if problem.solver.forward_model in ("auto", "finite_element"):
        result = simulate_finite_elements(problem, comm, progress, checkpoint)
    else:
        result = simulate_traces(problem, comm, progress)
    result.warnings[:] = grouped([*setup_warnings(problem, fitting=False), *result.warnings])
    remember_ranks(result, comm)
    if comm.rank == 0:
        for warning in result.warnings:
            log.warning(warning)
    return result
