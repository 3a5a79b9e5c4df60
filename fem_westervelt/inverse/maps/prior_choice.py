"""Letting the data choose the priors of the maps (empirical Bayes)."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array, rms
from ..parameters.map import MapParameter
from .posterior import MapPosterior, signal_covariance
from .priors import EdgePrior, MapPrior, SmoothPrior, Steps

# The length and the strength are sought among powers of these ratios. Finer steps would not change a map visibly.
_LENGTH_RATIO, _STRENGTH_RATIO = 2**0.5, 2**0.25
# The length starts at an eighth of the map's extent, and may double. With a longer one, what the beams have seen would
# be extrapolated far beyond them.
_FIRST_LENGTH, _LONGEST_RUNG = 1 / 8, 2
_LOG_STD = math.log(3)  # Before the data, the length and the strength are uncertain by a factor of 3.
_WORTHWHILE = 0.3  # A smaller gain in the log likelihood is not pursued.
_MOVES = ((0, 1), (0, -1), (1, 1), (-1, -1), (1, 0), (-1, 0))  # A longer prior fits alike if it is stronger too.

_EDGE_ITERATIONS = 14
_ROUNDED_CORNER = 0.1  # The total variation is quadratic in gradients below this part of their rms.
_FIRST_EDGE_SCALE, _LARGEST_LOG_CHANGE = 3.0, 0.7
_FAINTEST_STEP = 1e-4  # This part of the stated deviation keeps the prior of a flat map finite.


class Rungs(NamedTuple):
    """A smooth prior, as the number of steps from the first length and from the stated strength."""

    length: int = 0
    strength: int = 0


def smooth_prior(parameter: MapParameter, rungs: Rungs) -> SmoothPrior:
    grid, stated = parameter.grid, parameter.stated
    length = stated.correlation_length or _FIRST_LENGTH * grid.extent * _LENGTH_RATIO**rungs.length
    return SmoothPrior(grid, length, stated.std * _STRENGTH_RATIO**rungs.strength)


def likeliest_posterior(
    rows: Array,
    parts: dict[MapParameter, slice],
    measured_given: Callable[[MapPosterior], Array],
    start: dict[MapParameter, Rungs],
) -> tuple[dict[MapParameter, Rungs], MapPosterior, Array]:
    """Climb to the smooth priors of the greatest marginal likelihood, and then find the edges where that is asked.

    Args:
        measured_given: It returns the measurements less what the other parameters explain, which depends on the priors.

    Returns:
        The smooth priors, the posterior, and the measurements for which it was chosen.
    """

    @functools.lru_cache(len(parts) + 1)
    def at_stated_strength(parameter: MapParameter, length: int) -> Array:
        return signal_covariance(rows[:, parts[parameter]], smooth_prior(parameter, Rungs(length)))

    def covariance(parameter: MapParameter, rungs: Rungs) -> Array:
        return _STRENGTH_RATIO ** (2 * rungs.strength) * at_stated_strength(parameter, rungs.length)

    def posterior_for(choice: dict[MapParameter, Rungs]) -> MapPosterior:
        priors: dict[MapParameter, MapPrior] = {each: smooth_prior(each, rungs) for each, rungs in choice.items()}
        return MapPosterior(rows, parts, priors, itertools.starmap(covariance, choice.items()))

    def rated(choice: dict[MapParameter, Rungs], posterior: MapPosterior) -> tuple[float, MapPosterior]:
        logs = np.array(list(choice.values())) * np.log([_LENGTH_RATIO, _STRENGTH_RATIO])
        return posterior.log_likelihood(measured) - np.sum((logs / _LOG_STD) ** 2) / 2, posterior

    best, tried, has_moved = start, [start], True
    posterior = posterior_for(best)
    measured = measured_given(posterior)
    score, _ = rated(best, posterior)
    while has_moved:
        has_moved = False
        for parameter, move in itertools.product(parts, _MOVES):
            while (trial := best | {parameter: Rungs(*np.add(best[parameter], move).tolist())}) not in tried:
                tried.append(trial)
                if not _is_allowed(parameter, trial[parameter]):
                    break
                if (rating := rated(trial, posterior_for(trial)))[0] < score + _WORTHWHILE:
                    break
                best, (score, posterior), has_moved = trial, rating, True
    if with_edges := [each for each in parts if each.stated.prior == "edges"]:
        covariances = {each: covariance(each, rungs) for each, rungs in best.items()}
        for parameter in with_edges:
            posterior = _with_edges(posterior, covariances, parameter, measured)
    return best, posterior, measured


def _is_allowed(parameter: MapParameter, rungs: Rungs) -> bool:
    if parameter.stated.correlation_length:
        return rungs.length == 0
    return rungs.length <= _LONGEST_RUNG and smooth_prior(parameter, rungs).length >= parameter.grid.spacing


def _with_edges(
    smooth: MapPosterior, covariances: dict[MapParameter, Array], parameter: MapParameter, measured: Array
) -> MapPosterior:
    """Return the posterior with the total variation as one map's prior, and update its entry in `covariances`.

    The total variation is minimised by lagged diffusivity: each step between pixels gets a variance in proportion to
    the gradient there. Their common scale is steered so that the map leaves the same misfit as the smooth one did. The
    marginal likelihood cannot choose it, since the variances themselves were fitted to the data.
    """
    rows, part, grid, pilot = smooth.rows, smooth.parts[parameter], parameter.grid, smooth.priors[parameter]
    assert isinstance(pilot, SmoothPrior)
    steps, posterior, scale = Steps(grid), smooth, _FIRST_EDGE_SCALE
    # The mean over a patch of the correlation length is as uncertain as the smooth prior says that a point is.
    pixel_std = pilot.strength * (2 * pilot.length / grid.spacing) ** (len(grid.first) / 2)
    typical = max(rms(steps.gradient_norms(smooth.mean(measured)[part])), _FAINTEST_STEP * parameter.stated.std)
    target = np.sum(smooth.unexplained(measured) ** 2)
    for _ in range(_EDGE_ITERATIONS):
        gradients = np.hypot(steps.gradient_norms(posterior.mean(measured)[part]), _ROUNDED_CORNER * typical)
        prior = EdgePrior(steps.differences, scale * typical * gradients, pixel_std)
        covariances[parameter] = signal_covariance(rows[:, part], prior)
        posterior = MapPosterior(rows, smooth.parts, smooth.priors | {parameter: prior}, covariances.values())
        # The misfit changes by about the effective size for each factor e in the scale.
        excess = (np.sum(posterior.unexplained(measured) ** 2) - target) / max(smooth.effective_size, 1)
        scale *= math.exp(np.clip(excess, -_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE))
    return posterior
