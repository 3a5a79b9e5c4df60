"""Estimating the noise of each group of data together with a regression, by iteratively reweighted least squares."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from .noise import white_noise_level
from .regression import Regression, RegressionPosterior, solve_regression

_MAX_ITERATIONS = 12
_TOLERANCE = 0.01  # The iteration ends when no level changes by more than this part of itself.
_EXCESS_OVER_STATED = 1.3  # Chance alone does not leave a residual this much larger than the stated noise.
_LARGE_DESIGN = 1e6  # With more entries, it pays to compress each group once for all the iterations.
_LEAST_FREEDOM = 0.1  # At least this part of a group's data count as degrees of freedom of its residual.


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """The posterior of a regression, and three levels of noise for each group of its data.

    Attributes:
        noise: The level as it was stated, or else as estimated from the residual.
        floored_noise: That level, or its floor if that is higher.
        effective_noise: The level that weighted the group in `posterior`. It is higher still if the residual is
            clearly larger than was stated, or is correlated and so says less than its length suggests.
    """

    posterior: RegressionPosterior
    noise: Array
    floored_noise: Array
    effective_noise: Array


def estimate_noise(
    regression: Regression,
    groups: list[slice],
    stated: list[float | None],
    floors: Array,
    driven: Collection[int] = (),
    whitened: Collection[int] = (),
    pools: Sequence[dict[int, float]] = (),
) -> NoiseEstimate:
    """Solve a regression whose rows fall into `groups`, each with a noise level that is stated or to be estimated.

    Args:
        floors: The lowest level by which each group may be weighted.
        driven: The groups to which a recorded drive adds its noise, though only while the wave passes.
        whitened: The groups whose correlation has been removed already, and whose stated level was measured.
        pools: Sets of groups that share an unknown function, each group with the rms of its signal. The fit could
            match one of them at the cost of the rest, and would then trust that one most. So each is taken to have at
            least the relative misfit that they have on average.
    """
    design, data = regression.design, regression.data
    noise = np.array([level or white_noise_level(data[rows]) for rows, level in zip(groups, stated, strict=True)])
    effective = np.maximum(noise, floors)
    blocks = [_compressed(design[rows], data[rows], design.size > _LARGE_DESIGN) for rows in groups]
    for _ in range(_MAX_ITERATIONS):
        used = effective.copy()
        weighted = np.concatenate([block / level for block, level in zip(blocks, used, strict=True)])
        posterior = solve_regression(replace(regression, design=weighted[:, :-1], data=weighted[:, -1]))
        residuals = data - design @ posterior.mean
        for group, (rows, level) in enumerate(zip(groups, stated, strict=True)):
            # The sum of the leverages is the same for a compressed block, but a driven group needs each of them.
            block = (design[rows] if group in driven else blocks[group][:, :-1]) / used[group]
            residual, leverage = residuals[rows], np.sum(block @ posterior.covariance * block, axis=1)
            freedom = max(len(residual) - leverage.sum(), _LEAST_FREEDOM * len(residual))
            observed = np.sqrt(residual @ residual / freedom)
            noise[group] = level or observed
            if group in whitened:
                observed, correlation_time = noise[group], 1.0
            else:
                correlation_time = _autocorrelation_time(residual)
            if group in driven:
                observed *= _leverage_weighted_ratio(residual, leverage)
            else:
                observed /= _EXCESS_OVER_STATED
            effective[group] = max(max(noise[group], observed) * np.sqrt(correlation_time), floors[group])
        for pool in pools:
            members, signals = list(pool), np.array(list(pool.values()))
            white = np.array([white_noise_level(residuals[groups[group]]) for group in members])
            squared_misfit = np.sum(np.maximum(effective[members] ** 2 - white**2, 0)) / (signals @ signals or 1)
            effective[members] = np.maximum(effective[members], np.sqrt(white**2 + squared_misfit * signals**2))
        if np.abs(effective / used - 1).max() < _TOLERANCE:
            break
    return NoiseEstimate(posterior, noise, np.maximum(noise, floors), used)


def _compressed(design: Array, data: Array, compress: bool) -> Array:
    """Return [design, data], or with `compress` a matrix of fewer rows that gives the same least-squares problem."""
    block = np.c_[design, data]
    columns = np.flatnonzero(block.any(axis=0))
    if not compress or len(columns) >= len(block):
        return block
    compressed = np.zeros((len(columns), block.shape[1]))
    compressed[:, columns] = np.linalg.qr(block[:, columns], mode="r")
    return compressed


def _leverage_weighted_ratio(residual: Array, leverage: Array) -> float:
    """Return the rms of the residual where the data decide the fit, over its rms throughout."""
    from scipy.ndimage import uniform_filter1d  # It is slow to load, and few fits need it.

    weights = uniform_filter1d(leverage, 1 + len(leverage) // 20)
    return float(np.sqrt(weights @ residual**2 / (weights.sum() * np.mean(residual**2) + 1e-300)))


def _autocorrelation_time(residual: Array) -> float:
    """Return (1 + ρ) / (1 - ρ) in samples, as for an AR(1) process, where ρ is reduced by two standard errors."""
    correlation = residual[1:] @ residual[:-1] / (residual @ residual + 1e-300)
    correlation = float(np.clip(correlation - 2 / np.sqrt(len(residual)), 0, 1))
    return (1 + correlation) / (1 - correlation)
