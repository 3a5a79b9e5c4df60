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
from ..simulation.steady_end import with_settled_ends
from ..warning_groups import grouped
from .forecast import log_forecast
from .methods import Method
from .methods.newton import Newton
from .reporting.assembly import assemble_result
from .result import Reconstruction
from .setup import requested_model, set_up
from .state import FitState
from .strategies.protocol import ModelsDisagree, sought_index

log = logging.getLogger("fem_westervelt")

_FIRST_CHECKPOINT_WITH_ONE_WAY = 3


def reconstruct(
    problem: Problem,
    method: Method | None = None,
    *,
    comm: Communicator = WORLD,
    progress: Progress | None = None,
    checkpoint: Checkpoints | None = None,
) -> Reconstruction:
    """Recover f, or maps, from the sensors' data, starting from the medium's own. All ranks of `comm` call it.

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
    method = _with_default_model(method, problem)
    if method.further_parameters() is None:
        keys = ["shot"] if problem.shot else [number.name for number in stated_uncertain_numbers(problem)]
        if keys:
            raise InputError(
                f'{keys[0]}: {method.name} takes no shots and no uncertain quantity; use method = "newton".'
            )
    if checkpoint is not None:
        checkpoint.open(fingerprint(problem, method.name, method.region), comm)
    problem = with_settled_ends(problem, comm, progress)
    requested = requested_model(problem)
    if any(shot.needs_ufl for shot in problem.shots.values()):
        requested = "finite_element"
    forward_model = _first_forward_model(requested, method, checkpoint)
    # The dense matrices are small, and every rank has to round alike to take the same decisions.
    with threadpool_limits(1):
        try:
            result = _fit(problem, method, forward_model, comm, progress, checkpoint)
        except NotApplicable as error:
            if requested == "one_way":
                raise
            note = f"The fit uses finite elements alone. The one-way model does not apply: {error.reason}."
            result = _fit(problem, method, "finite_element", comm, progress, checkpoint, note)
            if isinstance(error, ModelsDisagree):
                warnings = [*result.warnings, *filter(None, [error.correction.warning])]
                result = replace(result, model_difference=error.correction.difference, warnings=warnings)
    result.warnings[:0] = dict.fromkeys(warning for shot in problem.shots.values() for warning in setup_warnings(shot))
    result.warnings[:] = grouped(result.warnings)
    if comm.rank == 0:
        for warning in result.warnings:
            log.warning(warning)
    return result


def _with_default_model(method: Method, problem: Problem) -> Method:
    """Keep f as it is stated if the sought medium's B/A is a map, unless the method has settings for f."""
    settings_for_f = {"model", "basis", "basis_size", "bounds", "max_slope", "tolerance", "linear_solver"}
    if not isinstance(method, Newton) or method.model_fields_set & settings_for_f:
        return method
    media = [
        shot.media[index] for shot in problem.shots.values() if (index := sought_index(shot, method.region)) is not None
    ]
    return method.replace(model="stated") if any("b_over_a" in medium.varying_keys for medium in media) else method


def _first_forward_model(requested: str, method: Method, checkpoint: Checkpoints | None) -> str:
    """Return the forward model to try first.

    "auto" means finite elements for a method that takes no correction, and for a checkpoint that holds their solves.
    """
    is_old = checkpoint is not None and checkpoint.predates(_FIRST_CHECKPOINT_WITH_ONE_WAY)
    return "finite_element" if requested == "auto" and (is_old or not isinstance(method, Newton)) else requested


def _fit(
    problem: Problem,
    method: Method,
    forward_model: str,
    comm: Communicator,
    progress: Progress | None,
    checkpoint: Checkpoints | None,
    note: str = "",
) -> Reconstruction:
    """Run the method on one forward model. A `note` is logged after the opening line."""
    experiment, strategy = set_up(problem, method, forward_model, comm, progress=progress, checkpoint=checkpoint)
    log_forecast(experiment, method, forward_model, comm)
    if note and comm.rank == 0:
        log.info(note)
    state = FitState(experiment, strategy)
    try:
        for new_state in method.iterations(state):
            if comm.rank == 0:
                _log_progress(state, new_state)
            state = new_state
    except ComputationError as error:
        if state.iterates:
            error.partial = assemble_result(state, method.name, failure=str(error))
        elif forward_model == "auto":
            raise NotApplicable("it cannot solve the first guess") from None
        raise
    return assemble_result(state, method.name)


def _log_progress(before: FitState, after: FitState) -> None:
    if after.correction and after.correction is not before.correction:
        log.info(f"The finite elements differ from the one-way model by {after.correction.difference:.2g}.")
    for index in range(len(before.iterates), len(after.iterates)):
        log.info("iteration %d: misfit %.3g", index, after.misfit(after.iterates[index]))
