"""Warnings that name what is wrong with a fit."""

import numpy as np

from ...arrays import Array, rms
from ..observations.trace import TraceObservation
from ..parameters.number import NumberParameter
from ..state import FitState
from ..statistics.laplace import LaplacePosterior
from ..statistics.noise import white_noise_level
from .trace_faults import NEGLIGIBLE_MISFIT, SIGNIFICANT_SCORE, trace_faults

_INSEPARABLE = 0.995  # Two parameters with a stronger correlation cannot be told apart,
_WELL_DETERMINED = 0.3  # unless the data have cut both deviations to this part of their priors'.
_UNDETERMINED = 0.7  # The data say almost nothing about a parameter that keeps this part of its prior's deviation.


def correlation_warnings(parameters: list[NumberParameter], subject: str, covariance: Array) -> list[str]:
    """Warn of numbers that the data cannot determine, or cannot tell from each other or from the slope of f.

    The last row and column of `covariance` belong to that slope, which the messages call `subject`.
    """
    numbers = [parameter.number for parameter in parameters]
    names, std = [*(number.name for number in numbers), subject], np.sqrt(np.diag(covariance))
    correlation = np.triu(covariance / (np.outer(std, std) + 1e-300), 1)
    pairs = np.argwhere(np.abs(correlation) > _INSEPARABLE)
    prior_std = np.array([parameter.prior.std[0] for parameter in parameters])
    still_uncertain = np.r_[std[:-1] > _WELL_DETERMINED * prior_std, True]
    warnings = []
    for first, second in pairs:
        if still_uncertain[first] or still_uncertain[second]:
            remedies = dict.fromkeys(
                numbers[index].influence.remedy for index in (first, second) if index < len(numbers)
            )
            warnings.append(
                f"The data cannot tell {names[first]} and {names[second]} apart (correlation "
                f"{correlation[first, second]:+.4f}). Measure one of them by itself, or {', or '.join(remedies)}."
            )
    for index, number in enumerate(numbers):
        if number.from_also_fit and std[index] > _UNDETERMINED * number.std and index not in pairs:
            warnings.append(
                f"The data say almost nothing about {number.name}; remove it from also_fit, or measure more."
            )
    return warnings


def misfit_warnings(
    state: FitState, posterior: LaplacePosterior, model_error: Array | None, slope_score: float
) -> list[str]:
    """Warn of each observation whose residual is not noise. `slope_score` is f's mean slope over its deviation."""
    warnings = []
    for index, observation in enumerate(state.experiment.observations):
        residual = state.latest.residual[observation.rows]
        if observation.noise:
            noise = max(float(np.hypot(observation.noise, observation.drive_noise or 0)), observation.aliasing)
            tolerated = 2 * noise
        else:
            noise = posterior.noise[index] if posterior.is_coloured[index] else white_noise_level(residual)
            noise = max(noise, observation.aliasing)
            tolerated = max(3 * noise, NEGLIGIBLE_MISFIT * rms(observation.data))
        faults = trace_faults(state, observation, slope_score) if isinstance(observation, TraceObservation) else []
        warnings += [f"{observation.key}: {fault}" for fault in faults]
        if rms(residual) > tolerated:
            if faults:
                advice = ""
            elif model_error is not None and rms(model_error[observation.rows]) > rms(residual) / 3:
                advice = " Refine the mesh and the steps."
            else:
                advice = " Check the sound speed, the loss, the drive and the calibration."
            warnings.append(
                f"The misfit of {observation.key} ({rms(residual):.3g} Pa) stays far above its noise ({noise:.3g} Pa), "
                f"so do not trust the result or its error bars.{advice}"
            )
    return warnings


def prior_warnings(state: FitState) -> list[str]:
    """Warn of each stated number that the fit has moved far from its prior."""
    warnings = []
    for parameter, index in state.parameters.of_kind(NumberParameter):
        number = parameter.number
        score = abs(parameter.quantity(state.latest.values[index]) - number.start) / number.std
        if not number.from_also_fit and score > SIGNIFICANT_SCORE:
            warnings.append(
                f"The fit puts {number.name} {score:.0f} standard deviations from what was stated; check it."
            )
    return warnings


def function_warnings(state: FitState, posterior: LaplacePosterior, subject: str) -> list[str]:
    """Collect the warnings about the unknown functions. `subject` is what the messages call the slope of f."""
    warnings = [
        f"The data cannot tell {function.name} from {subject}: {function.ambiguity}"
        for function in state.parameters.functions
        if function in posterior.confounded
    ]
    for function in state.parameters.functions:
        warnings += function.warnings(state.latest.values[state.parameters.slices[function]])
    return warnings
