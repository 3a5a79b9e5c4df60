"""A transducer's velocity as the equation of a lossy medium takes it.

That equation is multiplied by the medium's modulus μ (see `fem.interfaces`), so the face velocity v enters as μ v.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...physics.damping import Relaxation

# The coefficients of 1, x and x² in the parabola through the start, middle and end of a step, with x from 0 to 1.
_PARABOLA = np.array([[1, 0, 0], [-3, 4, -1], [2, -4, 2]])
_SLOPES = np.array([[0, 1, 0], [0, 1, 1], [0, 1, 2]]) @ _PARABOLA
_GAUSS_POINTS = 12


class FaceLoss:
    """Applies μ to a velocity that is a parabola within each step, one block of steps at a time.

    Args:
        velocities: Gives a block's velocities, shape (steps, start/middle/end, elements).
    """

    def __init__(self, loss: Relaxation, step: float, velocities: Callable[[int], Array]) -> None:
        self._loss, self._step, self._velocities = loss, step, velocities
        self._memories: list[Array | float] = [0.0]  # at the start of each block that has been reached
        # Each memory η' = v - rate η is integrated exactly from the start of a step to its start, middle and end.
        points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        reach, nepers = np.array([0, 0.5, 1])[:, None], step * loss.rates[1:, None, None]
        times = reach * (points + 1) / 2
        kernel = step * reach * weights / 2 * np.exp(-nepers * (reach - times))
        self._fed = np.einsum("jtq,tqs->jts", kernel, times[..., None] ** np.arange(3) @ _PARABOLA)
        self._kept = np.exp(-nepers * reach)

    def __call__(self, block: int) -> Array:
        """Return μ v in the shape of the velocities. Blocks may be asked for in any order."""
        for earlier in range(len(self._memories) - 1, block):
            self(earlier)
        loss, velocity = self._loss, self._velocities(block)
        memory = np.einsum("jts,nse->njte", self._fed, velocity, optimize=True)
        at_starts = np.concatenate([np.zeros_like(memory[:1, :, 2]) + self._memories[block], memory[:, :, 2]])
        # A scan by doubling solves the recurrence over the steps without a Python loop over them.
        shift = 1
        while shift < len(at_starts):
            at_starts[shift:] += self._kept[:, 2] ** shift * at_starts[:-shift]
            shift *= 2
        if block + 1 == len(self._memories):
            self._memories.append(at_starts[-1].copy())
        memory += self._kept * at_starts[:-1, :, None]

        slope = _SLOPES @ velocity
        if block == 0:  # The face is at rest before t = 0, so a velocity that starts with a jump has an impulse.
            slope[0] -= _SLOPES[:, :1] * velocity[0, 0]
        relaxed = np.einsum("j,njte->nte", (loss.weights * loss.rates)[1:], memory)
        return loss.weights.sum() * velocity - relaxed + loss.viscosity / self._step * slope
