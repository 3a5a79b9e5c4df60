"""The line search along a Gauss–Newton step."""

import contextlib
from collections.abc import Iterator

from ...arrays import Array
from ...errors import ComputationError
from ..state import FitState, Iterate
from .linearisation import Linearisation
from .step import GaussNewtonStep, gauss_newton_step

# In a curved valley the full step overshoots. It is then corrected from the residual that it left, with the same
# Jacobian (a second-order correction), before shorter steps are tried.
_SECOND_ORDER_CORRECTIONS = 2
_STEP_LENGTHS = (0.5, 0.25, 0.1, 0.03)
# With maps, a full step has to shorten the next by this part, and may raise the cost by this factor.
_CONTRACTION, _TOLERATED_RISE = 0.1, 1.05


def line_search(state: FitState, linearisation: Linearisation, step: GaussNewtonStep, history: int) -> Iterate | None:
    """Return the first trial point whose cost is acceptable, or None if there is none.

    The cost is compared with the highest of the last `history` iterates, so the search is non-monotone for history > 1.
    With maps, the cost lacks their priors and the Jacobian is approximate. The next step then has to be shorter than
    this one, which is Deuflhard's natural monotonicity test.
    """
    latest = state.latest
    reference = max(step.cost(iterate.residual, iterate.values) for iterate in state.iterates[-history:])
    for length, trial in _trial_points(state, linearisation, step):
        predicted = step.cost(
            latest.residual + length * (step.predicted_residual - latest.residual),
            latest.values + length * (step.values - latest.values),
        )
        # A shortened step has to achieve half of its predicted decrease (Armijo's rule), or the iteration would creep.
        acceptable = max(reference, predicted + 1) if length == 1 else (reference + predicted) / 2
        cost = step.cost(trial.residual, trial.values)
        if not linearisation.map_fit:
            if cost <= acceptable:
                return trial
        elif cost <= _TOLERATED_RISE * max(reference, predicted + 1):
            following = gauss_newton_step(state, linearisation, trial)
            if following.data_change <= (1 - _CONTRACTION * length) * step.data_change:
                return trial
    return None


def _trial_points(
    state: FitState, linearisation: Linearisation, step: GaussNewtonStep
) -> Iterator[tuple[float, Iterate]]:
    """Yield each step length with its iterate. A point at which the forward problem cannot be solved is skipped."""

    def evaluate(origin: Iterate, values: Array) -> Iterate:
        return state.evaluate(state.parameters.limit_step(origin.values, values))

    latest = state.latest
    with contextlib.suppress(ComputationError):
        trial = evaluate(latest, step.values)
        yield 1.0, trial
        for _ in range(_SECOND_ORDER_CORRECTIONS):
            trial = evaluate(trial, gauss_newton_step(state, linearisation, trial).values)
            yield 1.0, trial
    for length in _STEP_LENGTHS:
        with contextlib.suppress(ComputationError):
            yield length, evaluate(latest, latest.values + length * (step.values - latest.values))
