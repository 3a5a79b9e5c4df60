"""Preparing the steps of a fit with unknown maps: their Jacobian, the noise of the data, and their priors."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Array, rms
from ..maps.elimination import Elimination, MapChoices, MapFit
from ..maps.jacobian import MapJacobian, unexplained_gradient, with_lanczos_round
from ..maps.measurements import Measurements
from ..maps.posterior import MapPosterior
from ..maps.prior_choice import Hyperparameters, likeliest_posterior, smooth_prior
from ..parameters.map import MapParameter
from ..state import FitState
from ..statistics.noise import Whitening, white_noise_level
from ..statistics.regression import Regression, solve_regression
from .linearisation import Linearisation
from .step import LEAST_NOISE, LINEARISATION_ERROR, fit_with_noise, linear_problem

_ROUNDS_PER_STEP = 8  # So many Lanczos rounds find most of a step. More would be wasted if the Jacobian is renewed.
_LITTLE_INFORMATION = 0.01  # The rounds end when two in a row each add less than this part of the information.
_NOISE_ROUNDS = 3
_MAX_REVISIONS = 3  # If the residual is not noise, the estimates may never settle, so they are then held.
# The first Lanczos rounds follow the data, noise and all, so their marginal likelihood favours too strong a prior.
_RANK_TO_CHOOSE_PRIORS = 100
_SAME_NOISE = 0.1  # Levels that differ by less than this part, as their rms, weight the data alike.
_ROUGHLY_SAME_NOISE = 0.4  # This serves instead while the floors prevail, since the fit is then far from its end.
_MOSTLY_MISFIT = 2  # An estimate of more than so many times the white noise was mostly misfit.
_SAME_DATA = 0.3  # The priors stay while the measurements move by less than this, as an rms over the effective size.
# A wrong speed shifts the phase by about the relative misfit, and the linearisation is wrong by its square. That error
# is alike in neighbouring samples, so it counts as this many times as much noise.
_PHASE_ERROR_WEIGHT = 3
_LEAST_FREEDOM = 0.1  # At least this part of the data count as degrees of freedom of the residual.


def with_fitted_maps(state: FitState, linearisation: Linearisation, max_rounds: int) -> Linearisation:
    """Return the linearisation with a `MapFit` for the latest iterate. Only what is out of date is computed again.

    The noise, the priors and the other parameters depend on each other, so they are estimated in turn.
    """
    experiment, parameters, origin = state.experiment, state.parameters, state.latest
    jacobian, fit, choices = linearisation.map_jacobian, linearisation.map_fit, linearisation.map_choices
    assert jacobian is not None
    floors = _noise_floors(state)
    hyperparameters = choices.hyperparameters if choices else dict.fromkeys(parameters.maps, Hyperparameters())
    whitening = fit.measurements.whitening if fit else _first_whitening(state, choices, floors)
    if not jacobian.is_whole:
        larger, warning = _with_more_rounds(state, jacobian, whitening, hyperparameters, max_rounds)
        linearisation = replace(linearisation, map_jacobian=larger).with_warning("rank", warning)
        jacobian, fit = larger, fit if larger is jacobian else None

    if fit and fit.revisions == _MAX_REVISIONS:
        return linearisation

    may_choose_priors = jacobian.is_whole or jacobian.is_saturated or jacobian.rank >= _RANK_TO_CHOOSE_PRIORS
    revisions = fit.revisions + 1 if fit else 0
    problem, departure = linear_problem(state, linearisation, origin), parameters.map_departure(origin.values)
    for remaining in reversed(range(_NOISE_ROUNDS)):
        if fit is None or not _still_holds(fit, problem.regression, departure):
            measurements = fit.measurements if fit else Measurements(experiment, jacobian, whitening)
            hyperparameters, fit = _with_likeliest_priors(
                measurements, parameters.maps, problem.regression, departure, hyperparameters, may_choose_priors
            )
            fit = replace(fit, revisions=revisions)
            del measurements  # The next round's should not have to fit in memory beside them.
        regression = _without_maps(fit, problem.regression, departure)
        colours, noise = fit_with_noise(state, regression, origin.residual, problem.model_error, floors)
        estimated = colours.with_levels(noise.effective_noise)
        if not remaining or _weight_alike(whitening, estimated, floors):
            break
        whitening, fit = estimated, None
    colours, noise = whitening.with_levels(np.ones(len(floors))), replace(noise, effective_noise=whitening.levels)
    return replace(linearisation, map_fit=fit, map_choices=MapChoices(hyperparameters, colours, noise))


def _first_whitening(state: FitState, earlier: MapChoices | None, floors: Array) -> Whitening:
    observations, residual = state.experiment.observations, state.latest.residual
    levels = np.array([each.noise or white_noise_level(residual[each.rows]) for each in observations])
    if earlier is None:
        return Whitening.of_levels([each.rows for each in observations], np.maximum(levels, floors))
    # The earlier estimates scatter less, unless they were mostly misfit.
    levels = np.where(earlier.noise.noise < _MOSTLY_MISFIT * levels, earlier.noise.noise, levels)
    return earlier.colours.with_levels(np.maximum(levels, floors))


def _weight_alike(old: Whitening, new: Whitening, floors: Array) -> bool:
    pairs = zip(old.colours, new.colours, strict=True)
    recoloured = float(np.mean([(before is None) != (after is None) for before, after in pairs]))
    tolerance = _ROUGHLY_SAME_NOISE if np.mean(floors >= old.levels) > 0.5 else _SAME_NOISE
    return max(rms(np.log(new.levels / old.levels)), recoloured) < tolerance


def _with_likeliest_priors(
    measurements: Measurements,
    parts: dict[MapParameter, slice],
    regression: Regression,
    departure: Array,
    start: dict[MapParameter, Hyperparameters],
    may_move: bool,
) -> tuple[dict[MapParameter, Hyperparameters], MapFit]:
    measured_given = partial(_measured, Elimination(measurements, regression, departure))
    hyperparameters, posterior, measured = likeliest_posterior(
        measurements.rows, parts, measured_given, start, may_move
    )
    return hyperparameters, MapFit(measurements, posterior, measured)


def _without_maps(fit: MapFit, regression: Regression, departure: Array) -> Regression:
    """Return the regression with the maps' effect taken out of its data, but not the noise that they have absorbed."""
    elimination = Elimination(fit.measurements, regression, departure)
    latent = solve_regression(elimination.marginal(fit.posterior)).mean
    of_others = regression.design @ latent
    remainder = regression.data - of_others - elimination.data_change(fit.posterior, latent)
    freedom = max(1 - fit.posterior.effective_size / len(remainder), _LEAST_FREEDOM)
    return replace(regression, data=of_others + remainder / np.sqrt(freedom))


def _measured(elimination: Elimination, posterior: MapPosterior) -> Array:
    return elimination.measured(solve_regression(elimination.marginal(posterior)).mean)


def _still_holds(fit: MapFit, regression: Regression, departure: Array) -> bool:
    measured = _measured(Elimination(fit.measurements, regression, departure), fit.posterior)
    return bool(np.sum((measured - fit.chosen_for) ** 2) <= _SAME_DATA**2 * fit.posterior.effective_size)


def _noise_floors(state: FitState) -> Array:
    """Return the error of the linearisation in each observation. A map spreads it over all sensors of a shot."""
    experiment, residual, floors = state.experiment, state.latest.residual, []
    sizes = {}
    for observation in experiment.observations:
        if (key := (observation.shot, observation.unit)) not in sizes:
            alike = [each for each in experiment.observations_in(observation.shot) if each.unit == observation.unit]
            rows = np.r_[*(each.rows for each in alike)]
            sizes[key] = rms(residual[rows]), rms(experiment.data[rows])
        of_residual, of_data = sizes[key]
        part = LINEARISATION_ERROR
        if any(each.key == "sound_speed" and observation.shot in each.shots for each in state.parameters.maps):
            part = float(np.clip(_PHASE_ERROR_WEIGHT * of_residual / (of_data or 1), part, 1))
        floors.append(max(part * of_residual, LEAST_NOISE * (of_data or 1)))
    return np.array(floors)


def _with_more_rounds(
    state: FitState,
    jacobian: MapJacobian,
    whitening: Whitening,
    hyperparameters: dict[MapParameter, Hyperparameters],
    max_rounds: int,
) -> tuple[MapJacobian, str | None]:
    """Take the Lanczos rounds of one step. Return the Jacobian, and a warning if the limit cut the rounds short.

    Each round follows the gradient of the misfit that is still unexplained, preconditioned by the prior.
    """
    experiment, iterate, parts = state.experiment, state.latest, state.parameters.maps
    warning = (
        f"The data hold more of the maps than {max_rounds} round(s) of adjoint solves have found, and the deviations "
        "allow for that. For a sharper map, raise reconstruction.map_iterations."
    )
    if jacobian.rounds == max_rounds:
        return jacobian, None if jacobian.is_saturated else warning

    def posterior_of(jacobian: MapJacobian) -> MapPosterior:
        rows = Measurements(experiment, jacobian, whitening).rows
        return MapPosterior(rows, parts, {each: smooth_prior(each, hyperparameters[each]) for each in parts})

    gradient, posterior = (
        unexplained_gradient(experiment, iterate.values, jacobian, iterate.residual),
        posterior_of(jacobian),
    )
    added_little = jacobian.is_saturated
    for _ in range(min(_ROUNDS_PER_STEP, max_rounds - jacobian.rounds)):
        direction, before = posterior.prior_times(gradient), posterior.information
        jacobian, explained = with_lanczos_round(
            experiment, iterate.values, iterate.solution, iterate.residual, jacobian, direction
        )
        gradient, posterior = gradient - explained, posterior_of(jacobian)
        adds_little = posterior.information - before <= _LITTLE_INFORMATION * max(posterior.information, 1)
        jacobian, added_little = replace(jacobian, is_saturated=added_little and adds_little), adds_little
        if jacobian.is_saturated:
            break
    return jacobian, warning if jacobian.rounds == max_rounds and not jacobian.is_saturated else None
