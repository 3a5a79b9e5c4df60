"""The memory of a medium's loss, advanced by the trapezoidal rule at every node.

For a signal p, `physics.damping` gives w = viscosity·p + Σ weightⱼ ξⱼ with ξⱼ' = p - rateⱼ ξⱼ. So w_t = μ p, where μ
is the complex modulus. At the middle of a step, w and w_t are each a gain times p there, plus a sum over the *states*
at the step's start. These have the shape (rows, nodes): p, then ξ₀ = ψ, and then the other ξⱼ. Tangents add a last
axis for the directions.
"""

import numpy as np

from ...arrays import Array
from ...fem.system import System

PRESSURE, POTENTIAL = 0, 1  # the first rows of the states


class Memory:
    """The coefficients of one step.

    Attributes:
        w_gain, w_t_gain: The gain of each medium.
        to_w, to_w_t: The weights of the states in w and in w_t, in the shape of the states.
    """

    def __init__(self, system: System) -> None:
        losses, dt = system.relaxations, system.step
        terms = max(len(loss.rates) for loss in losses)
        rates = np.array([np.pad(loss.rates, (0, terms - len(loss.rates))) for loss in losses]).T
        weights = np.array([np.pad(loss.weights, (0, terms - len(loss.rates))) for loss in losses]).T
        viscosity, ones = np.array([loss.viscosity for loss in losses]), np.ones(len(losses))
        damping = 1 / (1 + dt / 2 * rates)  # At the middle of the step, ξ = damping (ξ at its start + Δt p / 2).
        self.w_gain = viscosity + dt / 2 * (weights * damping).sum(axis=0)
        self.w_t_gain = 2 / dt * self.w_gain

        medium = system.space.by_medium(list(range(len(losses))))
        self.to_w = np.vstack([0 * ones, weights * damping])[:, medium]
        self.to_w_t = np.vstack([-2 / dt * viscosity, -weights * rates * damping])[:, medium]
        self._decay = np.vstack([-ones, 2 * damping - 1])[:, medium]
        self._response = np.vstack([2 * ones, dt * damping])[:, medium]

    def at_rest(self, *directions: int) -> Array:
        return np.zeros((*self.to_w.shape, *directions))

    def advance(self, states: Array, middle: Array) -> None:
        """Advance the states in place, given the signal at the middle of the step."""
        by_direction = (..., *[None] * (states.ndim - 2))
        states *= self._decay[by_direction]
        states += self._response[by_direction] * middle

    def step_back(self, adjoint_states: Array) -> Array:
        """Apply the transpose of `advance` in place, and return the adjoint of `middle`."""
        middle = weighted_sum(self._response, adjoint_states)
        adjoint_states *= self._decay
        return middle


def weighted_sum(weights: Array, states: Array) -> Array:
    """Return the sum of the states at each node, with weights of the shape (rows, nodes)."""
    return np.einsum("jn,jn...->n...", weights, states)
