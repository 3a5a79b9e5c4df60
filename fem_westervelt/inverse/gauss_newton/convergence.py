"""The stopping rules of the Gauss–Newton iteration, most of which compare the step with the posterior's deviation."""

import numpy as np

from ...arrays import Array
from ..parameters.number import NumberParameter
from ..state import FitState
from .step import GaussNewtonStep

_NEAR_CHANGE = 0.03  # The minimum is near if a step changes f by less than this part of itself,
_NEAR_DATA_CHANGE = 3  # or the whitened prediction by less than this norm.
_NEGLIGIBLE = 0.1  # A step of this many standard deviations cannot change a conclusion.
_NEGLIGIBLE_IN_A_FUNCTION = 0.2  # The same holds for this many, as the rms over the values of an unknown function.
_FLAT_VALLEY = 0.9  # The misfit is flat if the next step would leave this part of it.


def is_near_minimum(state: FitState, step: GaussNewtonStep) -> bool:
    size = state.basis.size
    return step.data_change < _NEAR_DATA_CHANGE or bool(
        size and state.relative_change(step.values[:size]) < _NEAR_CHANGE
    )


def convergence_reason(state: FitState, step: GaussNewtonStep, tolerance: float) -> str | None:
    """Return why this step is not worth taking, or None if it is."""
    size, covariance = state.basis.size, step.posterior.covariance
    change, negligible = (step.values - state.latest.values)[: len(covariance)], _NEGLIGIBLE**2 * np.diag(covariance)
    f_change_squared = change[:size] @ change[:size]
    if step.posterior.confounded and not step.posterior.maps:
        # The minimum then lies in a flat and curved valley, along which further steps would crawl and tell nothing.
        is_flat = step.misfit(step.predicted_residual) > _FLAT_VALLEY * step.misfit(state.latest.residual)
        if is_flat and f_change_squared <= np.trace(covariance[:size, :size]):
            return "the data cannot fix f any more closely"
    if _is_negligible_with_functions(state, step, change):
        return "the step is far smaller than the uncertainty"
    if step.posterior.maps or (change[size:] ** 2 > negligible[size:]).any():
        return None
    if size and state.relative_change(step.values[:size]) <= tolerance:
        return "f stopped changing"
    if f_change_squared <= negligible[:size].sum() and step.data_change < 1:
        return "the step is far smaller than the uncertainty"
    return None


def _is_negligible_with_functions(state: FitState, step: GaussNewtonStep, change: Array) -> bool:
    """Judge the change of the unknown functions and maps, and of the numbers that trade with their timing, as a whole.

    Among hundreds of values, the noise keeps some moving by more than a tenth of their standard deviation. So these
    are judged by their effect on the data, and only the other parameters one by one.
    """
    parameters, limit = state.parameters, _NEGLIGIBLE_IN_A_FUNCTION**2
    timing = [number for number, _ in parameters.of_kind(NumberParameter) if number.shifts_arrival]
    is_small = change**2 <= limit * np.diag(step.posterior.covariance)
    functions = [function for function in parameters.functions if function.is_free]
    others = [parameters.slices[parameter] for parameter in parameters.all if parameter not in (*functions, *timing)]
    function_values: float = sum(function.size for function in functions)
    if maps := step.posterior.maps:
        function_values += max(maps.conditional.effective_size, 1)
    return step.data_change**2 < limit * function_values and all(is_small[part].all() for part in others)
