"""Anderson acceleration of a fixed-point iteration. Depth 0 is Picard's plain iteration."""

from collections import deque
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from ...arrays import Array
from ...quantities.description import whole_number
from .picard import Picard


class Anderson(Picard):
    """The fixed-point iteration, with Anderson's acceleration.

    Attributes:
        depth: How many earlier iterates it extrapolates from.
        nonnegative_weights: Whether it combines them only with weights that are not negative.
    """

    name = "anderson"

    depth: Annotated[int, BeforeValidator(whole_number(0, 50))] = 3
    nonnegative_weights: bool = False

    def mixer(self) -> "AndersonMixer":
        return AndersonMixer(self.depth, self.damping, self.nonnegative_weights)


class AndersonMixer:
    """Keeps the latest iterates of a fixed-point iteration, and extrapolates from them."""

    def __init__(self, depth: int, damping: float, nonnegative: bool) -> None:
        self._history: deque[tuple[Array, Array]] = deque(maxlen=depth + 1)
        self._damping, self._nonnegative = damping, nonnegative

    def __call__(self, iterate: Array, image: Array) -> Array:
        """Return the next iterate, from the affine combination of the latest ones whose update has the least norm."""
        self._history.append((iterate, image - iterate))
        iterates, updates = (np.column_stack(columns) for columns in zip(*self._history, strict=True))
        return (iterates + self._damping * updates) @ self.weights(updates)

    def weights(self, updates: Array) -> Array:
        if self._nonnegative:
            from scipy.optimize import nnls

            # Scaling the solution of this problem to sum 1 solves the constrained one.
            system = np.r_[updates / (np.linalg.norm(updates[:, -1]) or 1), np.ones((1, updates.shape[1]))]
            weights = nnls(system, np.eye(1, len(system), len(system) - 1)[0])[0]
            return weights / weights.sum()
        earlier = np.linalg.lstsq(updates[:, -1:] - updates[:, :-1], updates[:, -1], rcond=1e-10)[0]
        return np.r_[earlier, 1 - earlier.sum()]
