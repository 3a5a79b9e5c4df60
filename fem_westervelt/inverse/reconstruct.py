"""`reconstruct`: recover f by any method."""

import logging

from threadpoolctl import threadpool_limits

from ..errors import ComputationError, InputError
from ..parallel import WORLD, Communicator
from ..physics.fingerprint import fingerprint
from ..physics.problem import Problem
from ..physics.unknowns import stated_unknowns
from ..stepping.checkpoints import Checkpoints
from ..stepping.forecast import announce
from ..stepping.sweeps import Progress
from .methods import Method
from .methods.newton import Newton
from .result import Reconstruction
from .search import Search
from .setup import set_up

log = logging.getLogger("fem_westervelt")

_MODELS_HELD = 3  # beside the planned one: a rough one, one with the unknowns moved, and a finer one


def reconstruct(
    problem: Problem,
    method: Method | None = None,
    *,
    comm: Communicator = WORLD,
    progress: Progress | None = None,
    checkpoint: Checkpoints | None = None,
) -> Reconstruction:
    """Recover f from the sensors' data, starting from the medium's own f. Collective.

    Args:
        method: `Newton()` (the default), `FrozenNewton()`, `Picard()`, `Anderson()` or `Linearised()`.
        progress: Called with a label, the steps done and their total, in each solve.
        checkpoint: A `Checkpoint` that keeps every finished solve, and answers them when resuming.

    Raises:
        InputError: Before the long work starts.
        ComputationError: If the method fails or does not converge; its `partial` holds the latest iterate.
    """
    method = Newton() if method is None else method
    if not isinstance(method, Method):
        raise InputError(f"method: give an object such as Newton() or Anderson(), not {method!r:.40}.")
    if method.other_unknowns() is None:
        for key in ["shot"] * bool(problem.shot) + [unknown.name for unknown in stated_unknowns(problem)]:
            raise InputError(f'{key}: {method.name} takes no shots and no uncertain quantity; use method = "newton".')
    if checkpoint is not None:
        checkpoint.open(fingerprint(problem, method.name, method.region), comm)
    # The dense matrices are small, and every rank has to round alike to take the same decisions.
    with threadpool_limits(1):
        also_fit = method.other_unknowns()
        experiment = set_up(problem, method.region, comm, also_fit=also_fit, progress=progress, checkpoint=checkpoint)
        search, model = (
            Search(experiment, method, speaks=comm.rank == 0),
            next(iter(experiment.models.values())).planned,
        )
        of_models = _MODELS_HELD * sum(own.bytes for own in experiment.planned.values()) / comm.size
        announce(model, experiment.bytes_of_jacobian(method.jacobian_columns()) + of_models, speaks=comm.rank == 0)
        try:
            reason = method.run(search)
        except ComputationError as error:
            if search.iterates:
                error.partial = search.result(False, str(error))
            raise
        result = search.result(True, reason)
    for warning in result.warnings if comm.rank == 0 else ():
        log.warning(warning)
    return result
