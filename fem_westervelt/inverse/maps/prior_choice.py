"""Letting the data choose the priors of the maps (empirical Bayes)."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ...arrays import Array, rms
from ..parameters.map import MapParameter
from .posterior import MapPosterior, signal_covariance
from .priors import EdgePrior, PixelDifferences, SmoothPrior

# The length and the strength are sought among powers of these ratios. Finer steps would not change a map visibly.
_LENGTH_RATIO, _STRENGTH_RATIO = 2**0.5, 2**0.25
# The length starts at this part of the map's extent, and may grow to an eighth. With a longer one, what the beams have
# seen would be extrapolated far beyond them, and the deviations would be too small at any edge.
_FIRST_LENGTH, _LENGTH_POWERS = 1 / 8 / _LENGTH_RATIO, range(-12, 2)
_STRENGTH_POWERS = range(-24, 17)
_LOG_STD = math.log(3)  # Before the data, the length and the strength are uncertain by a factor of 3.
_MAX_UPDATES = 5

_EDGE_ITERATIONS = 14
_ROUNDED_CORNER = 0.1  # The total variation is quadratic in gradients below this part of their rms.
_FIRST_EDGE_SCALE, _LARGEST_LOG_CHANGE = 3.0, 0.7
_FAINTEST_STEP = 1e-4  # This part of the stated deviation keeps the prior of a flat map finite.


class Hyperparameters(NamedTuple):
    """A smooth prior, as the powers of the two ratios that multiply the first length and the stated strength.

    It `is_continuous` if it joins the fixed points around the map without a jump.
    """

    length: int = 0
    strength: int = 0
    is_continuous: bool = False


def smooth_prior(parameter: MapParameter, hyperparameters: Hyperparameters) -> SmoothPrior:
    grid, stated = parameter.grid, parameter.stated
    length = stated.correlation_length or _FIRST_LENGTH * grid.extent * _LENGTH_RATIO**hyperparameters.length
    return SmoothPrior(
        grid, length, stated.std * _STRENGTH_RATIO**hyperparameters.strength, hyperparameters.is_continuous
    )


class _Candidate(NamedTuple):
    """A smooth prior for each map, with its `signal_covariance` and the posterior that they give."""

    choice: dict[MapParameter, Hyperparameters]
    covariances: dict[MapParameter, Array]
    posterior: MapPosterior

    @classmethod
    def of(
        cls,
        rows: Array,
        parts: dict[MapParameter, slice],
        choice: dict[MapParameter, Hyperparameters],
        earlier: Self | None = None,
    ) -> Self:
        """Compute one. A covariance is scaled from the `earlier` candidate's if only its strength has changed."""
        priors, covariances = (
            {each: smooth_prior(each, hyperparameters) for each, hyperparameters in choice.items()},
            {},
        )
        for each, hyperparameters in choice.items():
            if earlier and earlier.choice[each]._replace(strength=hyperparameters.strength) == hyperparameters:
                steps = hyperparameters.strength - earlier.choice[each].strength
                covariance = earlier.covariances[each]
                covariances[each] = covariance * _STRENGTH_RATIO ** (2 * steps) if steps else covariance
            else:
                covariances[each] = signal_covariance(rows[:, parts[each]], priors[each])
        return cls(choice, covariances, MapPosterior(rows, parts, dict(priors), covariances.values()))

    def log_probability(self, measured: Array) -> float:
        """Return the logarithm of the posterior probability of these priors, less a constant."""
        costs = [
            _hyperprior_cost(hyperparameters.length, np.array(hyperparameters.strength))
            for hyperparameters in self.choice.values()
        ]
        return self.posterior.log_evidence(measured) - float(np.sum(costs)) / 2


def _hyperprior_cost(length: int, strength: Array) -> Array:
    """Return -2 log of the probability that these exponents have before the data."""
    return ((strength * math.log(_STRENGTH_RATIO)) ** 2 + (length * math.log(_LENGTH_RATIO)) ** 2) / _LOG_STD**2


def likeliest_posterior(
    rows: Array,
    parts: dict[MapParameter, slice],
    measured_given: Callable[[MapPosterior], Array],
    start: dict[MapParameter, Hyperparameters],
    may_move: bool = True,
) -> tuple[dict[MapParameter, Hyperparameters], MapPosterior, Array]:
    """Find the smooth priors of the greatest marginal likelihood, and then the edges where that is asked.

    Args:
        measured_given: It returns the measurements less what the other parameters explain, which depends on the priors.
        may_move: If it is false, the smooth priors stay at `start`.

    Returns:
        The smooth priors, the posterior, and the measurements for which it was chosen.
    """
    best = _Candidate.of(rows, parts, start)
    measured, tried = measured_given(best.posterior), [start]
    if may_move:
        for _ in range(_MAX_UPDATES):
            following = {each: _mackay_update(each, best, measured) for each in parts}
            if following in tried:
                break
            best = _Candidate.of(rows, parts, following, best)
            measured, tried = measured_given(best.posterior), [*tried, following]
        # The iteration may come to rest short of the likeliest strength, and knows nothing of the border.
        for parameter, step in itertools.product(parts, (0, -1, 1)):
            while hyperparameters := _neighbour(parameter, best.choice[parameter], step):
                earlier, best = best, _Candidate.of(rows, parts, best.choice | {parameter: hyperparameters}, best)
                is_likelier = best.log_probability(measured) > earlier.log_probability(measured)
                best = best if is_likelier else earlier
                del earlier  # Only two candidates need fit in memory at once.
                if not (is_likelier and step):
                    break
        measured = measured_given(best.posterior)
    choice, covariances, posterior = best
    for parameter in parts:
        if parameter.stated.prior == "edges":
            posterior = _with_edges(posterior, covariances, parameter, measured)
    return choice, posterior, measured


def _neighbour(parameter: MapParameter, hyperparameters: Hyperparameters, step: int) -> Hyperparameters | None:
    """Return the prior that is stronger by `step` powers, or for 0 that with the other kind of border, if it exists."""
    if step:
        return (
            hyperparameters._replace(strength=hyperparameters.strength + step)
            if hyperparameters.strength + step in _STRENGTH_POWERS
            else None
        )
    return (
        None
        if parameter.grid.is_fitted.all()
        else hyperparameters._replace(is_continuous=not hyperparameters.is_continuous)
    )


def _mackay_update(parameter: MapParameter, candidate: _Candidate, measured: Array) -> Hyperparameters:
    """Return a likelier prior, by MacKay's fixed-point iteration for the marginal likelihood.

    The data determine a part of each Fourier mode of the prior. The new spectrum is fitted by Whittle's likelihood to
    the power of the posterior mean, with each mode weighted by that part.
    """
    hyperparameters, posterior = candidate.choice[parameter], candidate.posterior
    prior, rows = posterior.priors[parameter], posterior.rows[:, posterior.parts[parameter]]
    assert isinstance(prior, SmoothPrior)
    determined = prior.spectrum * prior.power(posterior.whitened(rows))
    power = prior.spectrum**2 * prior.power((posterior.unexplained(measured) @ rows)[None])
    strengths, costs = np.array(_STRENGTH_POWERS), {}
    for length in [0] if parameter.stated.correlation_length else _LENGTH_POWERS:
        trial = smooth_prior(parameter, Hyperparameters(length))
        if length < 0 and trial.length < parameter.grid.spacing:
            continue
        logs = strengths * math.log(_STRENGTH_RATIO)
        whittle = np.sum(determined * np.log(trial.spectrum)) + 2 * logs * determined.sum()
        whittle += np.sum(power / trial.spectrum) * np.exp(-2 * logs)
        total = whittle + _hyperprior_cost(length, strengths)
        costs[hyperparameters._replace(length=length, strength=int(strengths[total.argmin()]))] = total.min()
    return min(costs, key=costs.__getitem__)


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
    steps, posterior, scale = PixelDifferences(grid), smooth, _FIRST_EDGE_SCALE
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
