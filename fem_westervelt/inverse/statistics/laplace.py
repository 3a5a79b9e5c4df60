"""The Laplace approximation of the posterior: a Gaussian about the minimum, from the Gauss–Newton Hessian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..maps.uncertainty import MapUncertainty
from ..parameters import Parameter


@dataclass(frozen=True, eq=False)
class LaplacePosterior:
    """The covariance of all parameters but the maps, and the part that each source of uncertainty has in it.

    A source's part is given as a matrix R. It adds ‖R g‖² to the variance of the linear functional g · values.

    Attributes:
        prior_roots: The matrix R of each parameter's prior. For f it is that of the straight line.
        discretisation_root: The matrix R of the estimated discretisation error.
        data_weights: Takes g to each observation's part of J C g, for the whitened Jacobian J and the covariance C.
        effective_noise: The level by which each observation was weighted.
        model_errors: The rms of the estimated discretisation error in each observation.
        noise: The noise level of each observation, as stated or estimated.
        is_coloured: Whether each observation's noise was found to be coloured.
        evidence: The log Bayes factor for a free f against a straight line, if f is free.
        confounded: The unknown functions that the data cannot tell from f.
        maps: The posterior of any unknown maps.
    """

    covariance: Array
    prior_roots: dict[Parameter, Array]
    discretisation_root: Array
    data_weights: Callable[[Array], list[Array]]
    effective_noise: Array
    model_errors: Array
    noise: Array
    is_coloured: list[bool]
    evidence: float | None
    confounded: list[Parameter]
    maps: MapUncertainty | None = None

    def std_from_data(self, gradient: Array, variances: Array) -> float:
        """Return the deviation that errors in the data add to gradient · values, given one variance per observation."""
        sensitivities = np.array([part @ part for part in self.data_weights(gradient)]) / self.effective_noise**4
        return float(np.sqrt(sensitivities @ np.maximum(variances, 0)))


def conditional_covariance(covariance: Array, known: slice) -> Array:
    """Return the covariance that would be left if the values in `known` were known exactly (a Schur complement)."""
    std = np.sqrt(np.abs(np.diag(covariance)[known])) + 1e-300
    scaled = covariance[:, known] / std
    correlation = scaled[known] / std[:, None]
    return covariance - scaled @ np.linalg.pinv(correlation, rcond=1e-10, hermitian=True) @ scaled.T
