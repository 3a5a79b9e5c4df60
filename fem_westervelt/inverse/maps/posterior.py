"""The posterior of the maps, by Gaussian-process regression on their `Measurements`.

With the prior covariance K and the measurements y = R m + noise of the departure m from the prior's mean, y has the
covariance S = I + R K Rᵀ. The posterior has the mean K Rᵀ S⁻¹ y, and the covariance K - K Rᵀ S⁻¹ R K.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import linalg

from ...arrays import Array
from ..parameters.map import MapParameter
from .priors import MapPrior

_ROWS_AT_ONCE = 256  # This bounds the temporary arrays.


def signal_covariance(rows: Array, prior: MapPrior) -> Array:
    """Return R K Rᵀ for the columns of R that belong to one map."""
    covariance = np.empty((len(rows), len(rows)))
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        batch = slice(first, first + _ROWS_AT_ONCE)
        covariance[first:, batch] = rows[first:] @ prior.times(rows[batch].T)
        covariance[batch, first:] = covariance[first:, batch].T
    return covariance


class MapPosterior:
    """The maps, given the measurements `rows` and all other parameters.

    Args:
        parts: The place of each map among the pixels.
        covariances: The `signal_covariance` of each map, where those are at hand.
    """

    def __init__(
        self,
        rows: Array,
        parts: dict[MapParameter, slice],
        priors: dict[MapParameter, MapPrior],
        covariances: Iterable[Array] | None = None,
    ) -> None:
        self.rows, self.parts, self.priors = rows, parts, priors
        total = np.eye(len(rows), order="F")  # LAPACK then factorises it in place.
        for covariance in covariances or (signal_covariance(rows[:, parts[each]], priors[each]) for each in parts):
            total += covariance.T
        # With very clean data, the rounding of the signal's covariance could outweigh the noise.
        total[np.diag_indices_from(total)] *= 1 + 1e-13
        self._root = linalg.cholesky(total, lower=True, overwrite_a=True, check_finite=False)

    @property
    def information(self) -> float:
        """What the measurements tell of the maps, in nats: ½ log det S."""
        return float(np.log(np.diag(self._root)).sum())

    @cached_property
    def effective_size(self) -> float:
        """The number of values that the data determine: the trace of I - S⁻¹."""
        inverse = linalg.lapack.dtrtri(self._root, lower=True)[0] if len(self.rows) else self._root
        return len(self.rows) - float(np.sum(inverse**2))

    def log_evidence(self, measured: Array) -> float:
        """Return the logarithm of the marginal likelihood of the measurements, less a constant."""
        return -float(np.sum(self.whitened(measured) ** 2)) / 2 - self.information

    def whitened(self, measured: Array) -> Array:
        """Return L⁻¹ @ measured, where L Lᵀ = S."""
        return linalg.solve_triangular(self._root, measured, lower=True, check_finite=False)

    def unexplained(self, measured: Array) -> Array:
        """Return S⁻¹ @ measured, which is what the posterior mean leaves of the measurements."""
        return linalg.solve_triangular(self._root, self.whitened(measured), "T", lower=True, check_finite=False)

    def mean(self, measured: Array) -> Array:
        """Return the posterior mean of the departure, for a vector of measurements or for each column of a matrix."""
        return self.prior_times(self.rows.T @ self.unexplained(measured))

    def prior_times(self, vectors: Array) -> Array:
        """Return K @ vectors."""
        columns = vectors.reshape(len(vectors), -1)
        products = [self.priors[each].times(columns[part]) for each, part in self.parts.items()]
        return np.concatenate(products).reshape(vectors.shape)

    def variance(self) -> Array:
        """Return the posterior variance of each pixel."""
        variances = []
        for each, part in self.parts.items():
            removed, whitened = np.zeros(each.size), self.whitened(self.rows[:, part])
            for first in range(0, len(whitened), _ROWS_AT_ONCE):
                removed += np.sum(self.priors[each].times(whitened[first : first + _ROWS_AT_ONCE].T) ** 2, axis=1)
            variances.append(np.maximum(self.priors[each].variance - removed, 0))
        return np.concatenate(variances)

    def errors(self, generator: np.random.Generator, count: int) -> Array:
        """Return samples of the posterior less its mean, as columns. Each is the error in fitting a random map."""
        maps = np.concatenate([prior.draws(generator, count) for prior in self.priors.values()])
        return maps - self.mean(self.rows @ maps + generator.standard_normal((len(self.rows), count)))
