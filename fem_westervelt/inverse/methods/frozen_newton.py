"""The frozen Newton method, which keeps one Jacobian."""

import numpy as np

from ..gauss_newton.linearisation import Linearisation, with_new_jacobian
from ..gauss_newton.step import GaussNewtonStep
from ..state import FitState
from .newton import Newton

# The iteration has stalled if _SPAN iterations leave more than _STALLED of the misfit, and that is still _FAR_ABOVE
# times what the linearisation predicts or the noise gives.
_SPAN, _STALLED, _FAR_ABOVE = 3, 0.7, 1.5


class FrozenNewton(Newton):
    """Newton's method with the Jacobian of the first guess, renewed (with a warning) only if that stalls."""

    name = "frozen_newton"
    line_search_history = 4  # Its steps need not descend, so the misfit need only fall over several of them.

    def _is_outdated(self, state: FitState, linearisation: Linearisation, step: GaussNewtonStep) -> bool:
        misfits = [step.misfit(iterate.residual) for iterate in state.iterates[linearisation.iterate_count :]]
        if len(misfits) < 2 * _SPAN:
            return False
        attainable = max(step.misfit(step.predicted_residual), np.sqrt(len(step.predicted_residual)))
        has_stalled = max(misfits[-_SPAN:]) > _STALLED * max(misfits[-2 * _SPAN : -_SPAN])
        return bool(has_stalled and misfits[-1] > _FAR_ABOVE * attainable)

    def _relinearise(self, state: FitState, linearisation: Linearisation) -> Linearisation:
        return with_new_jacobian(state, linearisation).with_warning(
            "thawed",
            f"The frozen Jacobian stalled, so it was renewed at iteration {len(state.iterates) - 1}. "
            'The first guess is far from this f; method = "newton" suits it better.',
        )
