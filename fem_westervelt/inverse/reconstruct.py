"""`reconstruct`: recover f by any method."""

import logging
from dataclasses import replace

from threadpoolctl import threadpool_limits

from ..errors import ComputationError, InputError, require_type
from ..models.finite_element.checkpoints import Checkpoints
from ..models.progress import Progress
from ..models.protocol import NotApplicable
from ..parallel import WORLD, Communicator
from ..physics.fingerprint import fingerprint
from ..physics.problem import Problem
from ..physics.uncertain_numbers import stated_uncertain_numbers
from ..planning.checks import setup_warnings
from .methods import Method
from .methods.newton import Newton
from .result import Reconstruction
from .state import Search
from .setup import requested_model, set_up
from .strategies.protocol import ModelsDisagree

log = logging.getLogger("fem_westervelt")

_FIRST_VERSION_WITH_ONE_WAY = 3  # of the checkpoint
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
    require_type(problem, "problem", Problem)
    method = Newton() if method is None else method
    if not isinstance(method, Method):
        raise InputError(f"method: give an object such as Newton() or Anderson(), not {method!r:.40}.")
    if method.other_unknowns() is None:
        for key in ["shot"] * bool(problem.shot) + [unknown.name for unknown in stated_uncertain_numbers(problem)]:
            raise InputError(f'{key}: {method.name} takes no shots and no uncertain quantity; use method = "newton".')
    if checkpoint is not None:
        checkpoint.open(fingerprint(problem, method.name, method.region), comm)
    requested = requested_model(problem)
    forward_model = _first_choice(requested, method, checkpoint)
    # The dense matrices are small, and every rank has to round alike to take the same decisions.
    with threadpool_limits(1):
        try:
            result = _fit(problem, method, forward_model, comm, progress, checkpoint)
        except NotApplicable as error:
            if requested == "one_way":
                raise
            if comm.rank == 0:
                log.info(f"The fit uses finite elements alone. The one-way model does not apply: {error.reason}.")
            result = _fit(problem, method, "finite_element", comm, progress, checkpoint)
            if isinstance(error, ModelsDisagree):
                warnings = [*result.warnings, *filter(None, [error.correction.warning])]
                result = replace(result, model_difference=error.correction.difference, warnings=warnings)
    result.warnings[:0] = dict.fromkeys(warning for shot in problem.shots.values() for warning in setup_warnings(shot))
    for warning in result.warnings if comm.rank == 0 else ():
        log.warning(warning)
    return result


def _first_choice(requested: str, method: Method, checkpoint: Checkpoints | None) -> str:
    """Only Newton's method can take a correction, and an old checkpoint holds solves of the finite elements."""
    is_old = checkpoint is not None and checkpoint.predates(_FIRST_VERSION_WITH_ONE_WAY)
    return "finite_element" if requested == "auto" and (is_old or not isinstance(method, Newton)) else requested


def _fit(
    problem: Problem,
    method: Method,
    forward_model: str,
    comm: Communicator,
    progress: Progress | None,
    checkpoint: Checkpoints | None,
) -> Reconstruction:
    experiment, strategy = set_up(problem, method, forward_model, comm, progress=progress, checkpoint=checkpoint)
    search, models = Search(experiment, strategy, method, speaks=comm.rank == 0), experiment.models
    of_models = _MODELS_HELD * sum(info.bytes for info in models.infos.values()) / comm.size
    of_jacobian = experiment.bytes_of_jacobian(method.jacobian_columns())
    next(iter(models.held.values())).announce(of_jacobian + of_models, speaks=comm.rank == 0)
    try:
        return search.result(True, method.run(search))
    except ComputationError as error:
        if search.iterates:
            error.partial = search.result(False, str(error))
        elif forward_model == "auto":
            raise NotApplicable("it cannot solve the first guess") from None
        raise
