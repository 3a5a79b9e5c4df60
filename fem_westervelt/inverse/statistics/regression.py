"""Linear regression in which the data choose the smoothness and the noise.

The answer is averaged over the kernels of `prior.py` and over a grid of amplitudes, each weighted by its
marginal likelihood.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import logsumexp

from ...arrays import Array
from .noise import roughness

_AMPLITUDES = np.geomspace(1e-7, 3, 46)
_NOISE_ITERATIONS = 12
_SPREAD_ITERATIONS = 5
_NARROWEST = 1e-4  # of its broadest, to which a spread may shrink
_CLEARLY_MORE = 1.3  # than the stated noise: chance alone does not leave that


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the plain unknowns, then the coefficients of the process.

    Attributes:
        evidence: The log Bayes factor for the process against its absence.
        prior_weights: The posterior mean of amplitude² for each kernel.
    """

    mean: Array
    covariance: Array
    evidence: float
    prior_weights: Array


@dataclass(frozen=True, eq=False)
class Regression:
    """The problem design @ x = data. The first columns belong to plain unknowns, and the rest to a Gaussian process.

    Attributes:
        spreads: The prior of each plain unknown is 0 ± its spread.
        priors: The square root of the process's covariance, for each kernel.
        known_rows, known: Further equations, known_rows @ x = known ± 1, which no noise estimate touches.
    """

    design: Array
    data: Array
    spreads: Array
    priors: list[Array]
    known_rows: Array | None = None
    known: Array | None = None

    def whitened(self, whitening: Callable[[Array], Array]) -> "Regression":
        return replace(self, design=whitening(self.design), data=whitening(self.data))

    def reduced(self) -> "Regression":
        """Return a problem with the same posterior for unit noise, and with no more rows than it needs."""
        triangle = np.linalg.qr(np.c_[self.design, self.data], mode="r")
        return replace(self, design=triangle[:, :-1], data=triangle[:, -1])


def posterior(regression: Regression) -> Posterior:
    """Solve a regression whose data have unit noise."""
    spreads, priors = regression.spreads, regression.priors
    plain, size = len(spreads), regression.design.shape[1] - len(spreads)
    stacked = np.r_[
        np.c_[regression.design, regression.data],
        np.zeros((0, plain + size + 1)) if regression.known is None else np.c_[regression.known_rows, regression.known],
        np.diag(1 / spreads) @ np.eye(plain, plain + size + 1),
        np.zeros((size + 1, plain + size + 1)),
    ]
    triangle = np.linalg.qr(stacked, mode="r")
    mean, covariance, evidence, prior_weights = _averaged(triangle[plain:-1, plain:-1], triangle[plain:-1, -1], priors)
    inverse = linalg.solve_triangular(triangle[:plain, :plain], np.eye(plain))
    lift = np.r_[-inverse @ triangle[:plain, plain:-1], np.eye(size)]
    mean, covariance = lift @ mean, lift @ covariance @ lift.T
    mean[:plain] += inverse @ triangle[:plain, -1]
    covariance[:plain, :plain] += inverse @ inverse.T
    return Posterior(mean, covariance, evidence, prior_weights)


def with_likeliest_spreads(regression: Regression, pools: Sequence[tuple[int, Any]]) -> Regression:
    """Narrow some spreads towards the maximum of the marginal likelihood, by MacKay's fixed-point iteration.

    Args:
        pools: Each is the first of a run of plain unknowns, and the weights with which they share their variances.
    """
    broadest = regression.spreads
    for _ in range(_SPREAD_ITERATIONS):
        result, spreads = posterior(regression), regression.spreads.copy()
        for first, pooling in pools:
            part = slice(first, first + len(pooling))
            determined = np.maximum(1 - np.diag(result.covariance)[part] / spreads[part] ** 2, 1e-9)
            likeliest = np.sqrt((pooling @ result.mean[part] ** 2) / (pooling @ determined))
            spreads[part] = np.clip(likeliest, _NARROWEST * broadest[part], broadest[part])
        regression = replace(regression, spreads=spreads)
    return regression


def _averaged(design: Array, data: Array, priors: list[Array]) -> tuple[Array, Array, float, Array]:
    if not priors:
        return np.zeros(0), np.zeros((0, 0)), 0.0, np.zeros(0)
    left, singular, right = np.linalg.svd(design @ np.array(priors), full_matrices=False)
    modes, projected = np.array(priors) @ right.mT, data @ left
    squares = _AMPLITUDES[:, None] ** 2
    shrink = 1 / (1 + squares * singular[:, None] ** 2)  # (kernel, amplitude, mode)
    scores = (np.log(shrink) - projected[:, None] ** 2 * shrink).sum(axis=2) / 2
    weights = np.exp(scores - logsumexp(scores))
    means = (squares * shrink * (singular * projected)[:, None]) @ modes.mT
    mean = np.einsum("ka,kac->c", weights, means)
    scatter = (np.sqrt(weights)[..., None] * (means - mean)).reshape(-1, len(mean))
    variances = np.einsum("ka,kam->km", weights, squares * shrink)
    covariance = ((modes * variances[:, None]) @ modes.mT).sum(axis=0) + scatter.T @ scatter
    evidence = logsumexp(scores) - np.log(scores.size) + data @ data / 2
    return mean, covariance, float(evidence), weights @ squares[:, 0]


@dataclass(frozen=True, eq=False)
class NoisyFit:
    """Attributes:
    noise: Of each group: as stated, or else from what the fit leaves.
    levels: That, or its floor if that is higher.
    used: What weighed each group.
    """

    posterior: Posterior
    noise: Array
    levels: Array
    used: Array


def with_estimated_noise(
    regression: Regression,
    groups: list[slice],
    stated: list[float | None],
    floors: Array,
    driven: Collection[int] = (),
    whitened: Collection[int] = (),
    pooled: Sequence[dict[int, float]] = (),
) -> NoisyFit:
    """The weights use more than the noise where `floors` is higher, where the fit leaves clearly more than was
    stated, and where the residuals are correlated and so say less than their number suggests.

    Args:
        driven: The groups to which a recorded drive adds its noise, though only while the wave passes.
        whitened: Those whose correlation has been taken out already, and whose stated level is what was measured.
        pooled: Sets of groups that share a flexible function, each with the size of its signal. The fit could match
            one of them at the cost of the rest, and would then trust that one most. So each is taken to have at least
            the relative misfit that they have on average.
    """
    design, data = regression.design, regression.data
    noise = np.array([level or roughness(data[rows]) for rows, level in zip(groups, stated, strict=True)])
    used = np.maximum(noise, floors)
    for _ in range(_NOISE_ITERATIONS):
        scale = np.repeat(used, [rows.stop - rows.start for rows in groups])
        weighted = design / scale[:, None]
        result = posterior(replace(regression, design=weighted, data=data / scale))
        residual, before = data - design @ result.mean, used.copy()
        for group, (rows, level) in enumerate(zip(groups, stated, strict=True)):
            own, leverage = residual[rows], np.sum(weighted[rows] @ result.covariance * weighted[rows], axis=1)
            left = np.sqrt(own @ own / max(len(own) - leverage.sum(), 0.1 * len(own)))
            noise[group] = level or left
            left, length = (noise[group], 1.0) if group in whitened else (left, _correlation_length(own))
            seen = left * _where_it_counts(own, leverage) if group in driven else left / _CLEARLY_MORE
            used[group] = max(max(noise[group], seen) * np.sqrt(length), floors[group])
        for pool, sizes in ((list(each), np.array(list(each.values()))) for each in pooled):
            white = np.array([roughness(residual[groups[group]]) for group in pool])
            misfit = np.sum(np.maximum(used[pool] ** 2 - white**2, 0)) / (sizes @ sizes or 1)
            used[pool] = np.maximum(used[pool], np.sqrt(white**2 + misfit * sizes**2))
        if np.abs(used / before - 1).max() < 0.01:
            break
    return NoisyFit(result, noise, np.maximum(noise, floors), before)


def _where_it_counts(residual: Array, leverage: Array) -> float:
    """The residual's size where the data decide the fit, over its size throughout."""
    from scipy.ndimage import uniform_filter1d  # slow to load, and not every run comes here

    weights = uniform_filter1d(leverage, 1 + len(leverage) // 20)
    return float(np.sqrt(weights @ residual**2 / (weights.sum() * np.mean(residual**2) + 1e-300)))


def _correlation_length(residual: Array) -> float:
    """In samples, as for a first-order autoregression; 1 unless the correlation is beyond doubt."""
    correlation = residual[1:] @ residual[:-1] / (residual @ residual + 1e-300)
    correlation = float(np.clip(correlation - 2 / np.sqrt(len(residual)), 0, 1))
    return (1 + correlation) / (1 - correlation)
