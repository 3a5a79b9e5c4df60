"""The energy that shock capturing absorbs at each node; see capturing.c."""

import ctypes

import numpy as np

from .....arrays import Array
from .....fem.compiling.structs import address
from .....fem.operators import Operators


class FrontHeat:
    """Attributes:
    arrays: The energy at each node: over the whole run, and with `weights`.
    weights: Of each step, or None.
    """

    def __init__(self, operators: Operators, capturing: ctypes.Structure, right_until: Array | None) -> None:
        self._operators, self._capturing, self._right_until = operators, capturing, right_until
        self.arrays = np.zeros((2, operators.space.nodes))
        self.weights: Array | None = None
        capturing.heat, capturing.right_until = address(self.arrays), address(right_until)

    def at_level(self, level: int) -> None:
        if self.weights is not None:
            self._capturing.heat_weight = self.weights[level]

    def densities(self) -> list[Array]:
        """`arrays` for each volume. Collective."""
        operators, space = self._operators, self._operators.space
        volume = space.add_copies(operators.mass.diagonal())
        per_volume = np.divide(1, volume, out=np.zeros(space.nodes), where=volume > 0)
        return [np.maximum(operators.with_axis(space.add_copies(row) * per_volume), 0) for row in self.arrays]
