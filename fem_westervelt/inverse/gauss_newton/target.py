"""Where the linearised problem points: the posterior mean of a Bayesian regression."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ..projection import nearest_feasible
from ..search import Iterate, Search
from ..statistics.noise import Whitening, colour_of
from ..statistics.posterior import NoisyFit, with_estimated_noise
from ..statistics.prior import square_root
from ..statistics.uncertainty import Belief
from .linearisation import Linearisation

_TRUST = 0.03  # the linearisation's error counts as noise of this part of the residual
_ROUNDING = 1e-10  # of the data: the least noise that is believed
_EXACT = 1e-4  # of the data: no instrument is so quiet, so a smaller residual is the model's, whatever its colour
_WIDE = 1.0  # the prior of the straight line, as f at the highest pressure; smoothing never pulls against a plain B/A


@dataclass(frozen=True, eq=False)
class Target:
    """Attributes:
    unknowns: The coefficients, then how far each other unknown is from its start.
    residual: What the linearisation promises there.
    in_noise: Takes data to units of their noise.
    step_in_noise: The size of the step's effect on the data, in those units.
    """

    unknowns: Array
    belief: Belief
    prior_weights: Array
    residual: Array
    in_noise: Whitening
    step_in_noise: float

    def misfit(self, residual: Array) -> float:
        return float(np.linalg.norm(self.in_noise(residual)))


def unknowns_of(search: Search, iterate: Iterate) -> Array:
    return np.r_[iterate.coefficients, [iterate.scalars[own.name] - own.start for own in search.experiment.unknowns]]


def target_from(search: Search, linear: Linearisation, at: Iterate) -> Target:
    experiment, subspace, size = search.experiment, linear.subspace, search.basis.size
    jacobian, count = np.c_[linear.of_f @ subspace.directions.T, linear.of_scalars], len(experiment.unknowns)
    model_error = np.zeros(len(at.residual)) if linear.model_error is None else linear.model_error

    # The regression's unknowns: the line, the scalars, a multiple of the model's error, and the process.
    lift = np.zeros((size + count, count + 2 + (subspace.directions.shape[1] if subspace.priors else 0)))
    highest = np.abs(search.basis.grid).max()
    lift[:size, 0], lift[size:, 1 : 1 + count] = search.basis.fit(search.basis.grid / highest), np.eye(count)
    lift[:size, count + 2 :] = subspace.directions if subspace.priors else 0
    design = jacobian @ lift
    design[:, count + 1] = model_error
    line, line_spread = _prior_of_line(search, highest)
    spreads = np.r_[line_spread, [own.std for own in experiment.unknowns], 1.0]
    data = at.residual + jacobian @ unknowns_of(search, at) - line * design[:, 0]

    colours, fit = _regression(search, linear, design, data, spreads, at.residual, model_error)
    mean = fit.posterior.mean + line * np.eye(lift.shape[1])[0]
    rows = np.pad(search.admissible.rows, [(0, 0), (0, count)]) @ lift
    unknowns = lift @ nearest_feasible(mean, _scaled_root(fit.posterior.covariance), rows, search.admissible.limits)

    gain = fit.posterior.covariance @ lift.T
    covariance = lift @ gain
    if subspace.partial:
        covariance[:size, :size] += subspace.unexplored(fit.posterior.prior_weights)
    # Where the model's error outweighs the noise, that part of what the data add is the discretisation's.
    errors = np.array([rms(own) for own in colours.split(colours(model_error))])
    shares = np.sqrt(np.clip(errors**2 - fit.noise**2, 0, None)) / fit.used**2
    belief = Belief(
        covariance=covariance,
        of_priors=gain[: count + 1] / spreads[: count + 1, None],
        of_discretisation=np.r_[
            gain[count + 1 : count + 2], colours.scaled(1 / np.maximum(shares, 1e-300))(design) @ gain
        ],
        noise=fit.noise,
        coloured=[colour is not None for colour in colours.colours],
        evidence=fit.posterior.evidence if subspace.priors else None,
    )
    in_noise, effect = colours.scaled(fit.levels), jacobian @ (unknowns - unknowns_of(search, at))
    size_of_step = float(np.linalg.norm(in_noise(effect)))
    return Target(unknowns, belief, fit.posterior.prior_weights, at.residual - effect, in_noise, size_of_step)


def _prior_of_line(search: Search, highest: float) -> tuple[float, float]:
    """Its mean and standard deviation, as f at the highest pressure."""
    stated, medium = search.experiment.own_b_over_a, search.experiment.medium
    scale = highest / (medium.rho * medium.sound_speed**2)
    return (0.0, _WIDE) if stated is None else ((2 + stated.start) * scale, stated.std * scale)


def _regression(
    search: Search,
    linear: Linearisation,
    design: Array,
    data: Array,
    spreads: Array,
    residual: Array,
    model_error: Array,
) -> tuple[Whitening, NoisyFit]:
    """For white noise first, and again if what that leaves is coloured noise."""
    all_series, least = search.experiment.series, _ROUNDING * rms(search.experiment.data)
    groups, stated = [series.rows for series in all_series], [series.noise for series in all_series]
    driven = [group for group, series in enumerate(all_series) if series.drive_noise is not None]

    def fitted(white: Whitening, measured: dict[int, float]) -> NoisyFit:
        pairs = zip(white.split(white(residual)), white.split(white(model_error)), strict=True)
        floors = np.array([max(_TRUST * rms(own), rms(error), least) for own, error in pairs])
        priors, levels = linear.subspace.priors, [measured.get(group, own) for group, own in enumerate(stated)]
        return with_estimated_noise(
            white(design), white(data), spreads, priors, groups, levels, floors, driven, measured
        )

    colours = Whitening(groups, [None] * len(groups), np.ones(len(groups)))
    fit = fitted(colours, {})
    left = data - design @ fit.posterior.mean
    noisy = [own.in_time and rms(left[own.rows]) > _EXACT * rms(own.data) for own in all_series]
    found = [
        colour_of(left[own.rows], own.abscissa) if asked else None for own, asked in zip(all_series, noisy, strict=True)
    ]
    if any(colour is not None for colour in found):
        colours = Whitening(groups, found, np.ones(len(groups)))
        fit = fitted(colours, {group: rms(left[groups[group]]) for group, own in enumerate(found) if own is not None})
    return colours, fit


def _scaled_root(covariance: Array) -> Array:
    """A square root that respects unknowns of very different sizes."""
    scale = np.sqrt(np.diag(covariance)) + 1e-300
    return scale[:, None] * square_root(covariance / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
