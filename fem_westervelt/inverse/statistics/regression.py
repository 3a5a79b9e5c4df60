"""Bayesian linear regression in which the data choose the smoothness of the prior.

The posterior is averaged over the kernels of `matern.py` and over a grid of their amplitudes, each weighted by its
marginal likelihood (Bayesian model averaging).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import logsumexp

from ...arrays import Array

_AMPLITUDES = np.geomspace(1e-7, 3, 46)  # They reach from an f lost in rounding to beyond any f that can be solved.
_MACKAY_ITERATIONS = 5
_NARROWEST_PRIOR = 1e-4  # A prior deviation may shrink to this part of its stated value.


@dataclass(frozen=True, eq=False)
class Regression:
    """The linear problem  data = design @ x + noise.

    The first entries of x have independent Gaussian priors. The rest are the coefficients of a Gaussian process.

    Attributes:
        prior_std: The prior of each independent entry is 0 ± this.
        kernel_roots: For each kernel, a square root of the covariance of the process. It is empty if there is none.
        pseudo_rows, pseudo_data: Further equations, pseudo_rows @ x = pseudo_data ± 1, whose noise is never estimated.
    """

    design: Array
    data: Array
    prior_std: Array
    kernel_roots: list[Array]
    pseudo_rows: Array | None = None
    pseudo_data: Array | None = None

    def whitened(self, whitening: Callable[[Array], Array]) -> "Regression":
        return replace(self, design=whitening(self.design), data=whitening(self.data))

    def reduced(self) -> "Regression":
        """Return a problem with the same posterior for unit noise, and with no more rows than it needs."""
        triangle = np.linalg.qr(np.c_[self.design, self.data], mode="r")
        return replace(self, design=triangle[:, :-1], data=triangle[:, -1])


@dataclass(frozen=True, eq=False)
class RegressionPosterior:
    """The posterior mean and covariance of the vector x of a `Regression`.

    Attributes:
        evidence: The log Bayes factor for the Gaussian process against its absence.
        kernel_weights: The posterior mean of the squared amplitude of each kernel.
    """

    mean: Array
    covariance: Array
    evidence: float
    kernel_weights: Array


def solve_regression(regression: Regression) -> RegressionPosterior:
    """Return the posterior of a regression whose data have unit noise.

    One QR factorisation eliminates the independent entries, which leaves a small problem for the process alone.
    """
    count, columns = len(regression.prior_std), regression.design.shape[1] + 1
    blocks = [np.c_[regression.design, regression.data]]
    if regression.pseudo_data is not None:
        blocks.append(np.c_[regression.pseudo_rows, regression.pseudo_data])
    # The rows of zeros make the factor square even if there are few data.
    blocks += [np.diag(1 / regression.prior_std) @ np.eye(count, columns), np.zeros((columns - count, columns))]
    triangle = np.linalg.qr(np.concatenate(blocks), mode="r")
    process = _model_average(triangle[count:-1, count:-1], triangle[count:-1, -1], regression.kernel_roots)

    inverse = linalg.solve_triangular(triangle[:count, :count], np.eye(count))
    from_process = np.r_[-inverse @ triangle[:count, count:-1], np.eye(len(process.mean))]
    mean, covariance = from_process @ process.mean, from_process @ process.covariance @ from_process.T
    mean[:count] += inverse @ triangle[:count, -1]
    covariance[:count, :count] += inverse @ inverse.T
    return replace(process, mean=mean, covariance=covariance)


def with_likeliest_priors(regression: Regression, pools: Sequence[tuple[int, Any]]) -> Regression:
    """Narrow some prior deviations towards the maximum of the marginal likelihood, by MacKay's fixed-point iteration.

    Args:
        pools: Each is the index of the first of some consecutive entries, and their `GaussianPrior.pooling`.
    """
    stated = regression.prior_std
    for _ in range(_MACKAY_ITERATIONS):
        posterior, prior_std = solve_regression(regression), regression.prior_std.copy()
        for first, pooling in pools:
            part = slice(first, first + len(pooling))
            determined = np.maximum(1 - np.diag(posterior.covariance)[part] / prior_std[part] ** 2, 1e-9)
            likeliest = np.sqrt((pooling @ posterior.mean[part] ** 2) / (pooling @ determined))
            prior_std[part] = np.clip(likeliest, _NARROWEST_PRIOR * stated[part], stated[part])
        regression = replace(regression, prior_std=prior_std)
    return regression


def _model_average(design: Array, data: Array, kernel_roots: list[Array]) -> RegressionPosterior:
    """Return the posterior of a Gaussian process, averaged over its kernels and amplitudes.

    In the singular vectors of design @ root, the posterior for every amplitude is diagonal. The indices below are
    k for the kernel, a for the amplitude, m for the singular mode and c for the coefficient.
    """
    if not kernel_roots:
        return RegressionPosterior(np.zeros(0), np.zeros((0, 0)), 0.0, np.zeros(0))
    left, singular, right = np.linalg.svd(design @ np.array(kernel_roots), full_matrices=False)
    modes, projected = np.array(kernel_roots) @ right.mT, data @ left
    prior_variances = _AMPLITUDES[:, None] ** 2
    shrinkage = 1 / (1 + prior_variances * singular[:, None] ** 2)  # Its indices are k, a, m.
    log_likelihoods = (np.log(shrinkage) - projected[:, None] ** 2 * shrinkage).sum(axis=2) / 2
    weights = np.exp(log_likelihoods - logsumexp(log_likelihoods))
    means = (prior_variances * shrinkage * (singular * projected)[:, None]) @ modes.mT
    mean = np.einsum("ka,kac->c", weights, means)
    scatter = (np.sqrt(weights)[..., None] * (means - mean)).reshape(-1, len(mean))
    variances = np.einsum("ka,kam->km", weights, prior_variances * shrinkage)
    covariance = ((modes * variances[:, None]) @ modes.mT).sum(axis=0) + scatter.T @ scatter
    evidence = logsumexp(log_likelihoods) - np.log(log_likelihoods.size) + data @ data / 2
    return RegressionPosterior(mean, covariance, float(evidence), weights @ prior_variances[:, 0])
