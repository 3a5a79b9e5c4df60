"""B/A from the fitted f, and its uncertainty budget."""

import math

import numpy as np

from ...arrays import Array
from ...physics.paths import with_values
from ...quantities.coefficient import varies
from ..parameters import Parameter, Parameters
from ..parameters.number import NumberParameter
from ..statistics.laplace import LaplacePosterior, conditional_covariance


def b_over_a(parameters: Parameters, values: Array) -> tuple[float, Array]:
    """Return B/A = ρc² f' - 2 for the mean slope f' of f, and its gradient with respect to all values."""
    f = parameters.nonlinearity

    def bulk_modulus(values: Array) -> float:
        changes, prefix = parameters.variation(next(iter(f.shots)), values).changes, f"{f.path}."
        of_medium = {path.removeprefix(prefix): value for path, value in changes.items() if path.startswith(prefix)}
        medium = with_values(f.medium, {key: value for key, value in of_medium.items() if not varies(value)})
        return medium.rho * medium.sound_speed**2

    slope, modulus = float(f.mean_slope @ values[: f.size]), bulk_modulus(values)
    gradient = np.zeros(parameters.dense_size)
    gradient[: f.size] = f.mean_slope * modulus
    for parameter, index in parameters.of_kind(NumberParameter):
        if parameter.number.changes_modulus:
            perturbed = parameters.perturbed(values, index)
            gradient[index] = slope * (bulk_modulus(perturbed) - modulus) / (perturbed - values)[index]
    return slope * modulus - 2, gradient


def uncertainty_budget(
    parameters: Parameters, posterior: LaplacePosterior, gradient: Array, true_noise: Array | None
) -> dict[str, float]:
    """Return what each source adds to the standard deviation of gradient · values, the largest first.

    The entries add in quadrature. "noise" is the remainder, so it includes the doubt about how smooth a free f is.
    If the residual is not noise, `true_noise` is the level of each observation's real noise. The weight that the data
    lose beyond that is then entered as "misfit".
    """
    f = parameters.nonlinearity
    names: dict[Parameter, str] = {f: f.stated_b_over_a.reported_name} if f.stated_b_over_a else {}
    names |= {parameter: parameter.name for parameter in parameters.others}
    budget = {name: float(np.linalg.norm(posterior.prior_roots[each] @ gradient)) for each, name in names.items()}
    if posterior.maps:
        budget |= posterior.maps.shares(gradient, np.zeros(parameters.pixel_count)).of_maps
    calibrations = [each for each, _ in parameters.of_kind(NumberParameter) if each.number.is_calibration]
    budget["calibration"] = math.hypot(*[budget.pop(calibration.name) for calibration in calibrations])
    # Where the discretisation error exceeds the noise, it takes the noise's place in the weights.
    of_weights = posterior.std_from_data(gradient, posterior.model_errors**2 - posterior.noise**2)
    budget["discretisation"] = math.hypot(np.linalg.norm(posterior.discretisation_root @ gradient), of_weights)
    if true_noise is not None:
        explained = true_noise**2 + np.maximum(posterior.model_errors**2 - posterior.noise**2, 0)
        budget["misfit"] = posterior.std_from_data(gradient, posterior.effective_noise**2 - explained)
    covariance = posterior.covariance
    remainder = max(gradient @ covariance @ gradient - sum(std**2 for std in budget.values()), 0)

    # The prior of an unknown function adds little, but its freedom lets more of the noise through. So each function is
    # also charged with the variance that knowing it would remove.
    for function in (function for function in parameters.functions if function.is_free):
        if_known = conditional_covariance(covariance, parameters.slices[function])
        charged = budget[function.name] ** 2 + budget["discretisation"] ** 2
        extra = float(np.clip(gradient @ (covariance - if_known) @ gradient - charged, 0, remainder))
        budget[function.name] = math.sqrt(budget[function.name] ** 2 + extra)
        remainder, covariance = remainder - extra, if_known
    budget["noise"] = math.sqrt(remainder)
    return dict(sorted(budget.items(), key=lambda item: -item[1]))
