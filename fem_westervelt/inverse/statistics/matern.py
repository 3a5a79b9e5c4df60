"""The Matérn prior of an unknown function: a Gaussian process that is conditioned to vanish at 0.

Its smoothness and correlation length are not known, so there is a family of kernels for the data to choose from.
"""

import numpy as np
from scipy.linalg import toeplitz

from ...arrays import Array
from ..basis import Basis

_CORRELATION_LENGTHS = np.geomspace(0.04, 2.5, 13)[:, None]  # They are relative to the range of the basis.


def _kernels(distance: Array) -> Array:
    """Return the Matérn kernels with ν = 3/2, 7/2 and ∞ at every correlation length, shape (kernels, distances)."""
    rough, smooth = np.sqrt(3) * distance / _CORRELATION_LENGTHS, np.sqrt(7) * distance / _CORRELATION_LENGTHS
    return np.r_[
        (1 + rough) * np.exp(-rough),
        (1 + smooth + 2 * smooth**2 / 5 + smooth**3 / 15) * np.exp(-smooth),
        np.exp(-((distance / _CORRELATION_LENGTHS) ** 2) / 2),
    ]


class MaternPrior:
    """The covariances k(x, y) - k(x, 0) k(0, y) of all the kernels k, projected on to a basis."""

    def __init__(self, basis: Basis) -> None:
        self._basis, position = basis, basis.grid / (basis.high - basis.low)
        self._first_rows, self._to_zero = _kernels(position - position[0]), _kernels(np.abs(position))

    def covariance(self, kernel_weights: Array, directions: Array) -> Array:
        """Return the covariance of the components along orthonormal `directions`, for a weighted sum of the kernels."""
        values = self._basis.values @ directions / len(self._basis.grid)
        with_zero = self._to_zero @ values
        return (
            values.T @ toeplitz(kernel_weights @ self._first_rows) @ values - with_zero.T * kernel_weights @ with_zero
        )

    def roots(self, directions: Array) -> list[Array]:
        """Return a square root of `covariance` for each kernel by itself."""
        return [square_root(self.covariance(weights, directions)) for weights in np.eye(len(self._to_zero))]


def square_root(covariance: Array) -> Array:
    """Return R with R Rᵀ = covariance, after raising any eigenvalue that rounding has made negative."""
    variances, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(variances, 1e-15 * variances.max()))
