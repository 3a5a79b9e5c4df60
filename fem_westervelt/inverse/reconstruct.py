"""`reconstruct`: recover f by any method."""

import logging

from threadpoolctl import threadpool_limits

from ..errors import ComputationError, InputError
from ..parallel import WORLD, Communicator
from ..physics.fingerprint import fingerprint
from ..physics.problem import Problem
from ..stepping.checkpoints import Checkpoints
from ..stepping.forecast import announce
from ..stepping.sweeps import Progress
from .experiment import Experiment
from .methods.fixed_point import apply_linearised_formula, iterate_fixed_point
from .methods.method import Method, Newton, Picard
from .methods.newton import NewtonIteration
from .result import Reconstruction
from .search import Search

log = logging.getLogger("fem_westervelt")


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
    if checkpoint is not None:
        checkpoint.open(fingerprint(problem, method.name, method.region), comm)
    # The dense matrices are small, and every rank has to round alike to take the same decisions.
    with threadpool_limits(1):
        fits_timing = bool({"sound_speed", "delay"} & set(getattr(method, "also_fit", ())))
        search = Search(Experiment(problem, method.region, comm, progress, checkpoint, fits_timing), method)
        columns = min(search.basis.size, 64) if isinstance(method, Newton) else 0
        announce(search.experiment.model, search.experiment.bytes_of_jacobian(columns))
        try:
            if isinstance(method, Newton):
                reason = NewtonIteration(search, method).run()
            elif isinstance(method, Picard):
                reason = iterate_fixed_point(search, method)
            else:
                reason = apply_linearised_formula(search)
        except ComputationError as error:
            if search.iterates:
                error.partial = search.result(False, str(error))
            raise
        result = search.result(True, reason)
    for warning in result.warnings if comm.rank == 0 else ():
        log.warning(warning)
    return result
