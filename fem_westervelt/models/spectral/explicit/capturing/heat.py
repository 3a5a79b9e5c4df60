"""Accumulate the energy that shock capturing absorbs at each node."""

import numpy as np

from .....arrays import Array
from .....fem.compiling.structs import Pointer, pointer
from .....fem.operators import Operators


class FrontHeat:
    """The energy absorbed at shock fronts. Once this is made, capturing.c adds to its arrays in every step.

    Args:
        capturing: The `Capturing` struct that the compiled step reads.
        invalid_after: For each node, the level from which the active region's cut may show, and nothing is added.

    Attributes:
        arrays: Shape (2, nodes): the energy summed over the steps, and summed with `weights`.
        weights: A weight for each time level, or None.
    """

    def __init__(self, operators: Operators, capturing: Pointer, invalid_after: Array | None) -> None:
        self._operators, self._capturing = operators, capturing
        self.arrays = np.zeros((2, operators.space.nodes))
        self.weights: Array | None = None
        self._invalid_after = invalid_after  # The struct does not keep this array alive.
        capturing.heat = pointer(self.arrays)
        capturing.invalid_after = pointer(invalid_after)

    def select_level(self, level: int) -> None:
        """Select the weight for the step that starts at this level."""
        if self.weights is not None:
            self._capturing.heat_weight = self.weights[level]

    def densities(self) -> list[Array]:
        """Return the two rows of `arrays` as energies per volume. It is collective."""
        operators, space = self._operators, self._operators.space
        volume = space.add_copies(operators.mass.diagonal())
        inverse_volume = np.divide(1, volume, out=np.zeros(space.nodes), where=volume > 0)
        return [np.maximum(operators.with_axis(space.add_copies(row) * inverse_volume), 0) for row in self.arrays]
