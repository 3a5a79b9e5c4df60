"""The Gauss–Newton step, as the posterior mean of a Bayesian linear regression.

With the Jacobian J at the values x₀, the regression is  residual = J (x - x₀) + ε e + noise.  The vector e is the
estimated discretisation error, and ε ~ N(0, 1) is fitted too, so that the error bars allow for it.

The regression is solved for latent variables z, with  x = prior mean + L z.  In their order, they are the independent
components of each parameter's prior, then ε, and then the coefficients of f's departure from a straight line,
which has a Gaussian-process prior. Any unknown maps are eliminated first, and follow from z.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...arrays import Array, rms
from ..maps.elimination import Elimination
from ..maps.uncertainty import MapUncertainty
from ..parameters import Parameter, Parameters
from ..projection import nearest_feasible
from ..state import FitState, Iterate
from ..statistics.laplace import LaplacePosterior
from ..statistics.matern import square_root
from ..statistics.noise import Whitening, noise_colour
from ..statistics.noise_estimation import NoiseEstimate, estimate_noise
from ..statistics.regression import Regression, solve_regression, with_likeliest_priors
from .linearisation import Linearisation

LINEARISATION_ERROR = 0.03  # The error of the linearisation is treated as noise of this part of the residual.
LEAST_NOISE = 1e-10  # No noise below this part of the data is believed, since rounding leaves that much.
_MIN_RESIDUAL_FOR_COLOUR = 1e-4  # A smaller relative residual is numerical error, and gets no noise spectrum.
_CONFOUNDED = 3  # If a narrower prior cuts the deviation of f's slope by more than this, the data did not fix it.


@dataclass(frozen=True, eq=False)
class GaussNewtonStep:
    """The minimum of the linearised problem, with the merit function of the line search.

    Attributes:
        values: The values of all parameters at the end of the step.
        kernel_weights: The squared amplitude that the data give to each kernel of f's prior.
        predicted_residual: The residual that the linearisation predicts at `values`.
        whitening: The map that takes the noise of the data to unit white noise.
        data_change: The norm of the whitened change that the step makes to the prediction.
        precision_root: The priors, apart from that of f, add ‖precision_root @ (values - prior_mean)‖² to the cost.
    """

    values: Array
    posterior: LaplacePosterior
    kernel_weights: Array
    predicted_residual: Array
    whitening: Whitening
    data_change: float
    prior_mean: Array
    precision_root: Array

    def misfit(self, residual: Array) -> float:
        """Return the norm of the whitened residual."""
        return float(np.linalg.norm(self.whitening(residual)))

    def cost(self, residual: Array, values: Array) -> float:
        """Return the merit function. It leaves out the priors of f and of the maps, which change as the data choose."""
        departure = values[: len(self.prior_mean)] - self.prior_mean
        return self.misfit(residual) ** 2 + float(np.sum((self.precision_root @ departure) ** 2))


class LinearProblem(NamedTuple):
    """The regression of a step, for all parameters but the maps.

    Attributes:
        jacobian: The derivatives of the prediction with respect to their values.
        latent_to_values: The matrix L.
        model_error: The vector e.
    """

    regression: Regression
    jacobian: Array
    latent_to_values: Array
    model_error: Array


def linear_problem(state: FitState, linearisation: Linearisation, origin: Iterate) -> LinearProblem:
    parameters, subspace, f_size = state.parameters, linearisation.subspace, state.basis.size
    jacobian = np.c_[linearisation.f_columns @ subspace.directions.T, linearisation.other_columns]
    model_error = np.zeros(len(origin.residual)) if linearisation.model_error is None else linearisation.model_error

    prior_directions = linalg.block_diag(*(parameter.prior.directions for parameter in parameters.all))
    value_count, epsilon_index = prior_directions.shape  # The index of ε follows the components of the priors.
    process_directions = subspace.directions if subspace.kernel_roots else np.zeros((f_size, 0))
    latent_to_values = np.c_[
        prior_directions, np.zeros(value_count), np.pad(process_directions, [(0, value_count - f_size), (0, 0)])
    ]
    design = jacobian @ latent_to_values
    design[:, epsilon_index] = model_error
    pseudo = [each.pseudo_observations(origin.values[parameters.slices[each]]) for each in parameters.all]
    regression = Regression(
        design,
        origin.residual + jacobian @ (origin.values[:value_count] - parameters.prior_mean),
        np.concatenate([*(parameter.prior.std for parameter in parameters.all), [1.0]]),
        subspace.kernel_roots,
        *_in_latent_variables(pseudo, parameters, latent_to_values),
    )
    return LinearProblem(regression, jacobian, latent_to_values, model_error)


def gauss_newton_step(state: FitState, linearisation: Linearisation, origin: Iterate) -> GaussNewtonStep:
    """Return the step from `origin`, which need not be the iterate at which the Jacobian was computed."""
    parameters, maps, choices = state.parameters, linearisation.map_fit, linearisation.map_choices
    regression, jacobian, latent_to_values, model_error = linear_problem(state, linearisation, origin)
    if maps and choices:
        elimination = Elimination(maps.measurements, regression, parameters.map_departure(origin.values))
        marginal = elimination.marginal(maps.posterior)
        colours, fit = choices.colours, replace(choices.noise, posterior=solve_regression(marginal))
    else:
        colours, fit = fit_with_noise(state, regression, origin.residual, model_error)

    def with_unit_noise() -> Regression:
        weights = Whitening.of_levels(colours.groups, fit.effective_noise)
        return marginal if maps else regression.whitened(colours).whitened(weights)

    slope = parameters.nonlinearity.mean_slope @ latent_to_values[: state.basis.size]
    prior_std, fit, confounded = _with_adapted_priors(state, regression.prior_std, with_unit_noise, fit, slope)
    constraints = _in_latent_variables(
        [parameter.inequalities() for parameter in parameters.all], parameters, latent_to_values
    )
    latent = nearest_feasible(fit.posterior.mean, _balanced_square_root(fit.posterior.covariance), *constraints)
    values = parameters.prior_mean + latent_to_values @ latent
    change, design, of_maps = jacobian @ (values - origin.values[: len(values)]), regression.design, None
    if maps and choices:
        values = np.r_[values, parameters.start[len(values) :] + maps.posterior.mean(elimination.measured(latent))]
        change += elimination.data_change(maps.posterior, latent)
        design = elimination.marginal_design(maps.posterior)
        of_maps = MapUncertainty(
            maps.posterior,
            choices.hyperparameters,
            elimination.coupling,
            fit.posterior.covariance,
            prior_std,
            latent_to_values,
        )

    posterior = _laplace_posterior(
        state,
        linearisation,
        replace(regression, design=design, prior_std=prior_std),
        latent_to_values,
        model_error,
        colours,
        fit,
    )
    whitening = colours.with_levels(fit.floored_noise)
    others = slice(parameters.components[parameters.nonlinearity].stop, len(prior_std) - 1)
    return GaussNewtonStep(
        values=values,
        posterior=replace(posterior, confounded=confounded, maps=of_maps),
        kernel_weights=fit.posterior.kernel_weights,
        predicted_residual=origin.residual - change,
        whitening=whitening,
        data_change=float(np.linalg.norm(whitening(change))),
        prior_mean=parameters.prior_mean,
        precision_root=(latent_to_values[:, others] / prior_std[others]).T,
    )


def _laplace_posterior(
    state: FitState,
    linearisation: Linearisation,
    regression: Regression,
    latent_to_values: Array,
    model_error: Array,
    colours: Whitening,
    fit: NoiseEstimate,
) -> LaplacePosterior:
    """Map the posterior of the latent variables to the values, and split its covariance by source."""
    subspace, f_size, epsilon_index = linearisation.subspace, state.basis.size, len(regression.prior_std) - 1
    cross_covariance = fit.posterior.covariance @ latent_to_values.T
    covariance = latent_to_values @ cross_covariance
    if subspace.is_partial:
        covariance[:f_size, :f_size] += subspace.complement_covariance(fit.posterior.kernel_weights)

    prior_roots, pseudo_rows = {}, regression.pseudo_rows
    assert pseudo_rows is not None
    for parameter, part in state.parameters.components.items():
        of_prior = cross_covariance[part] / regression.prior_std[part, None]
        prior_roots[parameter] = np.r_[of_prior, pseudo_rows[pseudo_rows[:, part].any(axis=1)] @ cross_covariance]

    whitened_error = colours.split(colours(model_error))
    return LaplacePosterior(
        covariance=covariance,
        prior_roots=prior_roots,
        discretisation_root=cross_covariance[[epsilon_index]],
        data_weights=lambda gradient: colours.split(colours(regression.design @ (cross_covariance @ gradient))),
        effective_noise=fit.effective_noise,
        model_errors=np.array([rms(part) for part in whitened_error]),
        noise=fit.noise,
        is_coloured=[colour is not None for colour in colours.colours],
        evidence=fit.posterior.evidence if subspace.kernel_roots else None,
        confounded=[],
    )


def _in_latent_variables(
    systems: list[tuple[Array, Array]], parameters: Parameters, latent_to_values: Array
) -> tuple[Array, Array]:
    """Join a matrix and a right-hand side for the values of each parameter into one pair for the latent variables."""
    matrices, right_sides = zip(*systems, strict=True)
    matrix = linalg.block_diag(*matrices)
    return matrix @ latent_to_values, np.concatenate(right_sides) - matrix @ parameters.prior_mean


def fit_with_noise(
    state: FitState, regression: Regression, residual: Array, model_error: Array, least_floors: Array | float = 0.0
) -> tuple[Whitening, NoiseEstimate]:
    """Solve the regression for white noise, and again if that leaves coloured noise. Return the colours and the fit.

    No observation is weighted by a lower level than its entry in `least_floors`.
    """
    observations, least_noise = state.experiment.observations, LEAST_NOISE * rms(state.experiment.data)
    groups = [observation.rows for observation in observations]
    with_drive_noise = [group for group, observation in enumerate(observations) if observation.drive_noise is not None]
    pools = [
        {
            group: rms(observation.data)
            for group, observation in enumerate(observations)
            if observation.shot in function.shots
        }
        for function in state.parameters.functions
        if function.is_free
    ]

    def fit_for(colours: Whitening, coloured_rms: dict[int, float]) -> NoiseEstimate:
        pairs = zip(colours.split(colours(residual)), colours.split(colours(model_error)), strict=True)
        floors = np.array([max(LINEARISATION_ERROR * rms(part), rms(error), least_noise) for part, error in pairs])
        floors = np.maximum(floors, least_floors)
        levels = [coloured_rms.get(group, observation.noise) for group, observation in enumerate(observations)]
        return estimate_noise(
            regression.whitened(colours), groups, levels, floors, with_drive_noise, coloured_rms, pools
        )

    white = Whitening.of_levels(groups, np.ones(len(groups)))
    fit = fit_for(white, {})
    remainders = white.split(regression.data - regression.design @ fit.posterior.mean)
    found = [
        noise_colour(remainder, observation.abscissa)
        if observation.in_time and rms(remainder) > _MIN_RESIDUAL_FOR_COLOUR * rms(observation.data)
        else None
        for observation, remainder in zip(observations, remainders, strict=True)
    ]
    coloured_rms = {group: rms(remainders[group]) for group, colour in enumerate(found) if colour is not None}
    if not coloured_rms:
        return white, fit
    colours = replace(white, colours=found)
    return colours, fit_for(colours, coloured_rms)


def _with_adapted_priors(
    state: FitState, prior_std: Array, with_unit_noise: Callable[[], Regression], fit: NoiseEstimate, slope: Array
) -> tuple[Array, NoiseEstimate, list[Parameter]]:
    """Let the data narrow the priors that allow it (empirical Bayes).

    A narrow prior must not stand in for a measurement. If a single trace is all that is known of an unknown waveform,
    or if narrowing its prior is what would fix the `slope` of f, the prior stays broad and counts as confounded.

    Returns:
        The prior deviations of the latent variables, the fit with them, and the parameters confounded with f.
    """
    observations, components = state.experiment.observations, state.parameters.components
    adaptive = [parameter for parameter in components if parameter.prior.pooling is not None]
    pools = [
        (components[parameter].start, parameter.prior.pooling)
        for parameter in adaptive
        if sum(observation.shot in parameter.shots for observation in observations) > 1
    ]
    if pools:
        narrowed = with_likeliest_priors(with_unit_noise().reduced(), pools)
        narrow = solve_regression(narrowed)
        is_fixed = slope @ fit.posterior.covariance @ slope < _CONFOUNDED**2 * (slope @ narrow.covariance @ slope)
        if is_fixed or (state.parameters.maps and not state.basis.size):
            return narrowed.prior_std, replace(fit, posterior=narrow), []
    return prior_std, fit, adaptive


def _balanced_square_root(covariance: Array) -> Array:
    """Return a square root by way of the correlation matrix, since the variables have very different sizes."""
    std = np.sqrt(np.diag(covariance)) + 1e-300
    return std[:, None] * square_root(covariance / np.outer(std, std) + 1e-10 * np.eye(len(std)))
