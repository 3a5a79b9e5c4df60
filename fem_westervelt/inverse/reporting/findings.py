"""From the posterior of Newton's method to error bars and warnings."""

import numpy as np

from ...arrays import Array
from ..parameters.number import NumberParameter
from ..state import Findings, FitState
from ..statistics.laplace import LaplacePosterior
from .budget import b_over_a, uncertainty_budget
from .diagnoses import assumptions, correlation_warnings, function_warnings, map_warnings, prior_warnings
from .residuals import judge_residuals, misfit_warnings

_NOTABLE_SHARE = 0.1  # A finer mesh is advised only if the discretisation adds this part of the deviation of B/A.


def findings_from(
    state: FitState, posterior: LaplacePosterior, model_error: Array | None, warnings: list[str]
) -> Findings:
    """Return the findings at the latest iterate.

    Args:
        model_error: The estimated discretisation error of each predicted datum, if it has been measured.
        warnings: Those of the method itself, which are listed last.
    """
    parameters, basis, values, covariance = state.parameters, state.basis, state.latest.values, posterior.covariance
    basis_values = basis.pieces(state.pressure)
    f_variance = np.sum(basis_values @ covariance[: basis.size, : basis.size] * basis_values, axis=1)

    numbers = dict(parameters.of_kind(NumberParameter))
    estimates, scalars, scalar_std, budget = {}, {}, {}, {}
    for parameter, index in numbers.items():
        value = parameter.quantity(values[index])
        std = parameter.quantity_std(values[index], np.sqrt(covariance[index, index]))
        estimates[parameter.name] = {"value": value, "std": std, "prior_std": parameter.number.std}
        if parameter.number.from_also_fit:
            scalars[parameter.number.name], scalar_std[parameter.number.name] = value, std

    verdicts = judge_residuals(state, posterior, model_error)
    true_noise = np.array([each.noise for each in verdicts]) if any(each.is_misfit for each in verdicts) else None
    value, gradient = b_over_a(parameters, values)
    std = float(np.sqrt(gradient @ covariance @ gradient))
    if basis.size and parameters.nonlinearity.has_b_over_a:
        name = "b_over_a" if basis.kind == "line" else "mean_b_over_a"
        scalars[name], scalar_std[name] = value, std
        budget = uncertainty_budget(parameters, posterior, gradient, true_noise)
    if (stated := parameters.nonlinearity.stated_b_over_a) is not None:
        estimates[stated.reported_name] = {"value": value, "std": std, "prior_std": stated.std}

    # A calibration is always correlated with f, and the budget shows by how much, so that needs no warning.
    numbers = {parameter: index for parameter, index in numbers.items() if not parameter.number.is_calibration}
    functionals = np.r_[np.eye(len(gradient))[list(numbers.values())], [gradient]]
    subject = "b_over_a" if basis.kind == "line" else "the slope of f"
    parts = {function: parameters.slices[function] for function in parameters.functions}
    fields = {function.name: function.fitted(values[part], covariance[part, part]) for function, part in parts.items()}
    names = [observation.name for observation in state.experiment.observations]
    mesh_matters = not budget or budget["discretisation"] > _NOTABLE_SHARE * std
    return Findings(
        noise=dict(zip(names, map(float, posterior.noise), strict=True)),
        f_std=np.sqrt(np.maximum(f_variance, 0)) if basis.size else None,
        scalars=scalars,
        scalar_std=scalar_std,
        b_over_a_evidence=posterior.evidence,
        parameters=estimates,
        budget=budget,
        fields={name: function for name, function in fields.items() if function},
        covariance=covariance,
        maps=posterior.maps,
        assumptions=assumptions(state.experiment.problem) if basis.size or parameters.maps else [],
        warnings=[
            *misfit_warnings(state, verdicts, (value + 2) / std if std else 0.0, mesh_matters),
            *prior_warnings(state),
            *map_warnings(state, posterior),
            *function_warnings(state, posterior, subject),
            *correlation_warnings(list(numbers), subject, functionals @ covariance @ functionals.T),
            *warnings,
        ],
    )
