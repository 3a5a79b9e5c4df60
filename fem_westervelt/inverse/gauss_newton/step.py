"""Where the linearised problem points: the posterior mean of a Bayesian regression."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...arrays import Array, rms
from ..parameters import Parameter, Parameters
from ..projection import nearest_feasible
from ..state import Iterate, Search
from ..statistics.noise import Whitening, colour_of
from ..statistics.regression import NoisyFit, Regression, posterior, with_estimated_noise, with_likeliest_spreads
from ..statistics.matern import square_root
from ..reporting.findings import Belief
from .linearisation import Linearisation

_TRUST = 0.03  # the linearisation's error counts as noise of this part of the residual
_ROUNDING = 1e-10  # of the data: the least noise that is believed
_EXACT = 1e-4  # of the data: no instrument is so quiet, so a smaller residual is the model's, whatever its colour
_CONFOUNDED = 3  # times; if a narrower prior cuts the deviation of f's slope by more, the data did not fix it


@dataclass(frozen=True, eq=False)
class Target:
    """Attributes:
    values: Of all parameters.
    residual: What the linearisation promises there.
    in_noise: Takes data to units of their noise.
    step_in_noise: The size of the step's effect on the data, in those units.
    prior_mean, prior_root: The prior adds ‖prior_root @ (values - prior_mean)‖² to the cost. It leaves out f.
    """

    values: Array
    belief: Belief
    prior_weights: Array
    residual: Array
    in_noise: Whitening
    step_in_noise: float
    prior_mean: Array
    prior_root: Array

    def misfit(self, residual: Array) -> float:
        return float(np.linalg.norm(self.in_noise(residual)))

    def cost(self, residual: Array, values: Array) -> float:
        return self.misfit(residual) ** 2 + float(np.sum((self.prior_root @ (values - self.prior_mean)) ** 2))


def target_from(search: Search, linear: Linearisation, at: Iterate) -> Target:
    parameters, subspace, size = search.parameters, linear.subspace, search.basis.size
    members, jacobian = parameters.members, np.c_[linear.of_f @ subspace.directions.T, linear.of_others]
    model_error = np.zeros(len(at.residual)) if linear.model_error is None else linear.model_error

    # The regression's unknowns are the components of the priors, a multiple of the model's error, and f's process.
    # `lift` takes them to the values, less their prior mean.
    of_priors = linalg.block_diag(*(member.prior.directions for member in members))
    count, process = of_priors.shape[1], subspace.directions if subspace.priors else np.zeros((size, 0))
    lift = np.c_[of_priors, np.zeros(len(of_priors)), np.pad(process, [(0, len(of_priors) - size), (0, 0)])]
    design = jacobian @ lift
    design[:, count] = model_error
    known_rows, known = _stacked(
        [member.pseudo_observations(at.values[part]) for member, part in parameters.slices.items()], parameters, lift
    )
    spreads = np.concatenate([*(member.prior.std for member in members), [1.0]])
    data = at.residual + jacobian @ (at.values - parameters.prior_mean)
    regression = Regression(design, data, spreads, subspace.priors, known_rows, known)

    colours, fit = _with_noise(search, regression, at.residual, model_error)
    slope = parameters.nonlinearity.mean_slope @ lift[:size]
    spreads, fit, confounded = _with_chosen_spectra(search, regression.whitened(colours), fit, slope)
    rows, limits = _stacked([member.inequalities() for member in members], parameters, lift)
    nearest = nearest_feasible(fit.posterior.mean, _scaled_root(fit.posterior.covariance), rows, limits)
    values = parameters.prior_mean + lift @ nearest

    gain = fit.posterior.covariance @ lift.T
    covariance = lift @ gain
    if subspace.partial:
        covariance[:size, :size] += subspace.unexplored(fit.posterior.prior_weights)
    # Where the model's error outweighs the noise, that part of what the data add is the discretisation's.
    errors = np.array([rms(part) for part in colours.split(colours(model_error))])
    shares = np.sqrt(np.clip(errors**2 - fit.noise**2, 0, None)) / fit.used**2
    belief = Belief(
        covariance=covariance,
        of_priors={
            member: np.r_[gain[part] / spreads[part, None], known_rows[known_rows[:, part].any(axis=1)] @ gain]
            for member, part in parameters.components.items()
        },
        of_discretisation=np.r_[gain[count : count + 1], colours.scaled(1 / np.maximum(shares, 1e-300))(design) @ gain],
        noise=fit.noise,
        coloured=[colour is not None for colour in colours.colours],
        evidence=fit.posterior.evidence if subspace.priors else None,
        confounded=confounded,
    )
    in_noise, effect = colours.scaled(fit.levels), jacobian @ (values - at.values)
    others = slice(parameters.components[parameters.nonlinearity].stop, count)
    return Target(
        values=values,
        belief=belief,
        prior_weights=fit.posterior.prior_weights,
        residual=at.residual - effect,
        in_noise=in_noise,
        step_in_noise=float(np.linalg.norm(in_noise(effect))),
        prior_mean=parameters.prior_mean,
        prior_root=(of_priors[:, others] / spreads[others]).T,
    )


def _stacked(systems: list[tuple[Array, Array]], parameters: Parameters, lift: Array) -> tuple[Array, Array]:
    """Join a matrix and a right side for each parameter's values into one for the regression's unknowns."""
    matrices, right_sides = zip(*systems, strict=True)
    matrix = linalg.block_diag(*matrices)
    return matrix @ lift, np.concatenate(right_sides) - matrix @ parameters.prior_mean


def _with_noise(
    search: Search, regression: Regression, residual: Array, model_error: Array
) -> tuple[Whitening, NoisyFit]:
    """Solve for white noise first, and again if what that leaves is coloured noise."""
    observations, least = search.experiment.observations, _ROUNDING * rms(search.experiment.data)
    groups = [observation.rows for observation in observations]
    driven = [group for group, observation in enumerate(observations) if observation.drive_noise is not None]
    pooled = [
        {group: rms(each.data) for group, each in enumerate(observations) if each.shot in member.shots}
        for member in search.parameters.others
        if member.size > 1
    ]

    def fitted(white: Whitening, measured: dict[int, float]) -> NoisyFit:
        pairs = zip(white.split(white(residual)), white.split(white(model_error)), strict=True)
        floors = np.array([max(_TRUST * rms(part), rms(error), least) for part, error in pairs])
        levels = [measured.get(group, observation.noise) for group, observation in enumerate(observations)]
        return with_estimated_noise(regression.whitened(white), groups, levels, floors, driven, measured, pooled)

    colours = Whitening.of_levels(groups, np.ones(len(groups)))
    fit = fitted(colours, {})
    left = regression.data - regression.design @ fit.posterior.mean
    found = [
        colour_of(left[rows], observation.abscissa)
        if observation.in_time and rms(left[rows]) > _EXACT * rms(observation.data)
        else None
        for observation, rows in zip(observations, groups, strict=True)
    ]
    if any(colour is not None for colour in found):
        colours = Whitening(groups, found, np.ones(len(groups)))
        measured = {group: rms(left[groups[group]]) for group, colour in enumerate(found) if colour is not None}
        fit = fitted(colours, measured)
    return colours, fit


def _with_chosen_spectra(
    search: Search, regression: Regression, fit: NoisyFit, slope: Array
) -> tuple[Array, NoisyFit, list[Parameter]]:
    """Let the data narrow the priors that allow it. Return the spreads, their fit, and what is confounded with f.

    A narrow prior must not stand in for a measurement. If a single trace is all that is known of a function, or if
    narrowing its prior is what would fix the `slope` of f, the prior stays broad.
    """
    observations = search.experiment.observations
    adaptive = {
        member: part for member, part in search.parameters.components.items() if member.prior.pooling is not None
    }
    if not adaptive:
        return regression.spreads, fit, []
    heard = {member: sum(observation.shot in member.shots for observation in observations) for member in adaptive}
    if max(heard.values()) > 1:
        pools = [(adaptive[member].start, member.prior.pooling) for member in adaptive if heard[member] > 1]
        weighted = regression.whitened(Whitening.of_levels([each.rows for each in observations], fit.used)).reduced()
        narrowed = with_likeliest_spreads(weighted, pools)
        narrow = posterior(narrowed)
        if slope @ fit.posterior.covariance @ slope < _CONFOUNDED**2 * (slope @ narrow.covariance @ slope):
            return narrowed.spreads, replace(fit, posterior=narrow), []
    return regression.spreads, fit, list(adaptive)


def _scaled_root(covariance: Array) -> Array:
    """A square root that respects unknowns of very different sizes."""
    scale = np.sqrt(np.diag(covariance)) + 1e-300
    return scale[:, None] * square_root(covariance / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
