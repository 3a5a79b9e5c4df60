"""Newton's method with one Jacobian."""

import numpy as np

from ..gauss_newton.linearisation import Linearisation, renewed
from ..gauss_newton.step import Target
from ..state import Iterate, Search
from .newton import Newton

_SPAN = 3  # iterations over which the misfit has to fall
_STANDS_STILL = 0.7  # to less than this part of itself
_FAR_ABOVE = 1.5  # times the misfit that is promised, or that the noise gives


class FrozenNewton(Newton):
    """Newton's method with the Jacobian of the first guess, renewed (with a warning) only if that stalls."""

    name = "frozen_newton"
    memory = 4  # its steps need not descend, so the misfit need only fall over several

    def is_spent(self, search: Search, linear: Linearisation, target: Target, before: Iterate) -> bool:
        history = [target.misfit(iterate.residual) for iterate in search.iterates[linear.since :]]
        if len(history) < 2 * _SPAN:
            return False
        promised = max(target.misfit(target.residual), np.sqrt(len(target.residual)))
        stalls = max(history[-_SPAN:]) > _STANDS_STILL * max(history[-2 * _SPAN : -_SPAN])
        return bool(stalls and history[-1] > _FAR_ABOVE * promised)

    def renew(self, search: Search, linear: Linearisation) -> Linearisation:
        return renewed(search, linear).remarking(
            "thawed",
            f"The frozen Jacobian stalled, so it was renewed at iteration {len(search.iterates) - 1}. "
            'The first guess is far from this f; method = "newton" suits it better.',
        )
