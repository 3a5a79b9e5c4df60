"""What is assumed of an unknown function before the data: a Gaussian process that vanishes at 0.

Its roughness and length scale are not known, so there is a family of kernels for the data to choose from.
"""

import numpy as np
from scipy.linalg import toeplitz

from ...arrays import Array
from ..basis import Basis

_LENGTHS = np.geomspace(0.04, 2.5, 13)[:, None]  # as parts of the range


def _kernels(distance: Array) -> Array:
    """Matérn 3/2, Matérn 7/2 and Gaussian, each at every length: a row for each."""
    rough, medium = np.sqrt(3) * distance / _LENGTHS, np.sqrt(7) * distance / _LENGTHS
    return np.r_[
        (1 + rough) * np.exp(-rough),
        (1 + medium + 2 * medium**2 / 5 + medium**3 / 15) * np.exp(-medium),
        np.exp(-((distance / _LENGTHS) ** 2) / 2),
    ]


class Prior:
    def __init__(self, basis: Basis) -> None:
        self._basis, position = basis, basis.grid / (basis.high - basis.low)
        self._along_grid, self._to_zero = _kernels(position - position[0]), _kernels(np.abs(position))

    def covariance(self, weights: Array, directions: Array) -> Array:
        """Of the components along orthonormal `directions`, for a weighted sum of the kernels."""
        values = self._basis.values @ directions / len(self._basis.grid)
        pinned = self._to_zero @ values
        return values.T @ toeplitz(weights @ self._along_grid) @ values - pinned.T * weights @ pinned

    def roots(self, directions: Array) -> list[Array]:
        """For each kernel, a square root of that covariance."""
        return [square_root(self.covariance(weights, directions)) for weights in np.eye(len(self._to_zero))]


def square_root(covariance: Array) -> Array:
    variances, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(variances, 1e-15 * variances.max()))
