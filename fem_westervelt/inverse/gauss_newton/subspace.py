"""The directions in which Newton moves f.

For a small basis they are all of it. For a large one the Jacobian is never formed. The directions start as
the smoothest functions, and grow by the preconditioned gradient from one adjoint solve, cut into overlapping
pieces. Minimising over all the directions so far is block conjugate gradients with deflation.
"""

import copy

import numpy as np
from scipy import linalg

from ...arrays import Array
from ..basis import Basis
from ..statistics.matern import Prior

_COARSE = 20
_PIECES = 12


class Subspace:
    """Attributes:
    directions: Orthonormal columns of coefficients.
    partial: They are not the whole basis.
    priors: Square roots of the prior covariances along them; none for a plain B/A.
    """

    def __init__(self, basis: Basis, matrix_free: bool, first_guess: Array) -> None:
        self._basis, self._prior, self.partial = basis, Prior(basis), matrix_free
        self._position = (basis.grid - basis.low) / (basis.high - basis.low)
        self.directions, self.priors = np.zeros((basis.size, 0)), []  # type: ignore[var-annotated]
        if matrix_free:
            polynomials = np.polynomial.legendre.legvander(
                2 * self._position - 1, min(_COARSE, (basis.size + 1) // 2) - 1
            )
            self._add(np.c_[basis.fit(polynomials * basis.grid[:, None]), first_guess])
        elif basis.kind == "line":
            self.directions = np.eye(1)
        else:
            self.directions = np.eye(basis.size)
            self.priors = self._prior.roots(self.directions)

    def widened(self, step: Array) -> "Subspace":
        """With the pieces of a step as further columns."""
        hats = np.maximum(0, 1 - np.abs((_PIECES - 1) * self._position[:, None] - np.arange(_PIECES)))
        wider = copy.copy(self)
        wider._add(self._basis.fit(np.sin(np.pi / 2 * hats) ** 2 * (self._basis.values @ step)[:, None]))
        return wider

    def _add(self, columns: Array) -> None:
        columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
        vectors, sizes, _ = linalg.svd(self._outside(self._outside(columns)), full_matrices=False)
        new = vectors[:, sizes > 1e-6]
        self.directions = np.c_[self.directions, new]
        self.priors = self._prior.roots(self.directions)

    def _outside(self, vectors: Array) -> Array:
        return vectors - self.directions @ (self.directions.T @ vectors)

    def unexplored(self, prior_weights: Array) -> Array:
        """The prior covariance outside the directions: the preconditioner, and what the band must still allow."""
        return self._prior.covariance(prior_weights, self._outside(np.eye(self._basis.size)))
