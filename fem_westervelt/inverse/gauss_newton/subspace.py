"""The subspace of the basis in which Newton's method moves f.

For a small basis it is the whole basis. For a large one the Jacobian is never formed. The directions then start as
the smoothest functions, and are enriched with the preconditioned gradient from one adjoint solve, cut into overlapping
pieces. Minimising over all the directions so far is block conjugate gradients with deflation.
"""

import copy

import numpy as np
from scipy import linalg

from ...arrays import Array
from ..basis import Basis
from ..statistics.matern import MaternPrior

_INITIAL_POLYNOMIALS = 20
_GRADIENT_PIECES = 12
_INDEPENDENT = 1e-6  # A new unit vector is dropped if less than this of it lies outside the subspace.


class Subspace:
    """A subspace of the coefficients of f, with the prior restricted to it.

    Attributes:
        directions: Orthonormal columns, shape (basis size, dimension).
        is_partial: The directions may not span the whole basis.
        kernel_roots: For each kernel of the prior, a square root of its covariance along the directions. The list is
            empty if f is a straight line.
    """

    def __init__(self, basis: Basis, matrix_free: bool, first_guess: Array) -> None:
        self._basis, self._prior, self.is_partial = basis, MaternPrior(basis), matrix_free
        self._unit_grid = (basis.grid - basis.low) / (basis.high - basis.low)
        self.directions = np.zeros((basis.size, 0)) if matrix_free else np.eye(basis.size)
        self.kernel_roots: list[Array] = []
        if matrix_free:
            degree = min(_INITIAL_POLYNOMIALS, (basis.size + 1) // 2) - 1
            polynomials = np.polynomial.legendre.legvander(2 * self._unit_grid - 1, degree)
            self._extend(np.c_[basis.fit(polynomials * basis.grid[:, None]), first_guess])
        elif basis.is_free:
            self.kernel_roots = self._prior.roots(self.directions)

    def enriched(self, coefficients: Array) -> "Subspace":
        """Return a subspace that also holds the pieces of a function, cut by a smooth partition of unity."""
        hats = np.maximum(
            0, 1 - np.abs((_GRADIENT_PIECES - 1) * self._unit_grid[:, None] - np.arange(_GRADIENT_PIECES))
        )
        larger = copy.copy(self)
        larger._extend(self._basis.fit(np.sin(np.pi / 2 * hats) ** 2 * (self._basis.values @ coefficients)[:, None]))
        return larger

    def complement_covariance(self, kernel_weights: Array) -> Array:
        """Return the prior covariance outside the subspace. It preconditions the gradient, and widens the band."""
        return self._prior.covariance(kernel_weights, self._orthogonal_part(np.eye(self._basis.size)))

    def _extend(self, columns: Array) -> None:
        columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
        # Orthogonalising twice removes what rounding leaves of the first time.
        vectors, singular, _ = linalg.svd(self._orthogonal_part(self._orthogonal_part(columns)), full_matrices=False)
        self.directions = np.c_[self.directions, vectors[:, singular > _INDEPENDENT]]
        self.kernel_roots = self._prior.roots(self.directions)

    def _orthogonal_part(self, vectors: Array) -> Array:
        return vectors - self.directions @ (self.directions.T @ vectors)
