"""The load of a transducer whose face lies in a lossy medium.

The equation of that medium is multiplied by its modulus μ (see `fem.interfaces`), so the face velocity v enters as

    μ v = Σ weightⱼ (v - rateⱼ ηⱼ) + viscosity v',      with the memory variables ηⱼ' = v - rateⱼ ηⱼ.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...physics.damping import Relaxation

# This takes the values at the start, middle and end of a step to the coefficients of 1, x and x², for x from 0 to 1.
_PARABOLA = np.array([[1, 0, 0], [-3, 4, -1], [2, -4, 2]])
_SLOPES = np.array([[0, 1, 0], [0, 1, 1], [0, 1, 2]]) @ _PARABOLA  # d/dx at the same three times
_GAUSS_POINTS = 12


class FaceLoss:
    """The filter that applies μ to a velocity, which it takes to be a parabola within each step.

    Args:
        velocities: Returns v for a block of steps, from its index. The shape is (steps, start/middle/end, elements).
    """

    def __init__(self, loss: Relaxation, step: float, velocities: Callable[[int], Array]) -> None:
        self._loss, self._step, self._velocities = loss, step, velocities
        self._initial_memory: list[Array | float] = [0.0]  # η at the start of each block that has been reached
        # At the start, middle and end of a step, η = decay η(start) + convolution v.
        # The first term of the loss has the rate 0, so it needs no η.
        points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        ends = np.array([0, 0.5, 1])[:, None]
        rates = step * loss.rates[1:, None, None]
        times = ends * (points + 1) / 2
        kernel = step * ends * weights / 2 * np.exp(-rates * (ends - times))
        self._convolution = np.einsum("jtq,tqs->jts", kernel, times[..., None] ** np.arange(3) @ _PARABOLA)
        self._decay = np.exp(-rates * ends)

    def __call__(self, block: int) -> Array:
        """Return μ v for a block, in the shape of v. Blocks may be asked for in any order."""
        for earlier in range(len(self._initial_memory) - 1, block):
            self(earlier)
        loss, velocity = self._loss, self._velocities(block)
        # The axes are n: step, j: term of the loss, t and s: start/middle/end, e: element.
        memory = np.einsum("jts,nse->njte", self._convolution, velocity, optimize=True)
        at_levels = np.concatenate([np.zeros_like(memory[:1, :, 2]) + self._initial_memory[block], memory[:, :, 2]])
        # Recursive doubling solves the recurrence from level to level without a Python loop over the steps.
        shift = 1
        while shift < len(at_levels):
            at_levels[shift:] += self._decay[:, 2] ** shift * at_levels[:-shift]
            shift *= 2
        if block + 1 == len(self._initial_memory):
            self._initial_memory.append(at_levels[-1].copy())
        memory += self._decay * at_levels[:-1, :, None]

        slope = _SLOPES @ velocity
        if block == 0:  # The face is at rest before t = 0, so a velocity that starts with a jump has an impulse.
            slope[0] -= _SLOPES[:, :1] * velocity[0, 0]
        relaxed = np.einsum("j,njte->nte", (loss.weights * loss.rates)[1:], memory)
        return loss.weights.sum() * velocity - relaxed + loss.viscosity / self._step * slope
