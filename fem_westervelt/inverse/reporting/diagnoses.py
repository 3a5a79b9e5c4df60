"""Warnings that name what is wrong with a fit."""

import numpy as np

from ...arrays import Array
from ...physics.paths import locate_field
from ...physics.problem import Problem
from ...physics.transducer import Transducer
from ..parameters.number import NumberParameter
from ..state import FitState
from ..statistics.laplace import LaplacePosterior
from .residuals import free_the_face, has_fitted_face

_FAR_FROM_PRIOR = 3  # standard deviations
_FACE_SIZES = ("diameter", "width", "height", "radius_of_curvature")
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


def prior_warnings(state: FitState) -> list[str]:
    """Warn of each stated number that the fit has moved far from its prior."""
    warnings = []
    for parameter, index in state.parameters.of_kind(NumberParameter):
        number = parameter.number
        score = abs(parameter.quantity(state.latest.values[index]) - number.start) / number.std
        if number.from_also_fit or score <= _FAR_FROM_PRIOR:
            continue
        shot, (path, *_) = next(iter(number.paths_by_shot.items()))
        source, key, _ = locate_field(state.experiment.problem.shots[shot], path)
        advice = "check it, or widen its ±. If it is right, it stands in for something else that should have a ±."
        if isinstance(source, Transducer) and key in _FACE_SIZES and not has_fitted_face(source):
            advice = f"check it. If it is right, {free_the_face(path.rpartition('.')[0])}."
        warnings.append(f"The fit puts {number.name} {score:.0f} standard deviations from what was stated; {advice}")
    return warnings


def map_warnings(state: FitState, posterior: LaplacePosterior) -> list[str]:
    """Warn if the maps could pass for the noise, and of each map that the fit holds at an end of its range."""
    warnings, observations = [], state.experiment.observations
    is_stated = all(observation.noise for observation in observations)
    if posterior.maps and not is_stated and posterior.maps.conditional.effective_size > len(state.experiment.data) / 2:
        warnings.append(
            "The map can explain most of the data, so their noise cannot be estimated, and the deviations may be too "
            "small. State each sensor's noise."
        )
    for parameter in state.parameters.maps:
        if count := np.isin(state.latest.values[state.parameters.slices[parameter]], parameter.limits).sum():
            remedy = "Check the set-up against the data."
            if parameter.key == "sound_speed":
                remedy = "That range follows from its mean and its std; correct those."
            warnings.append(f"The fit holds {parameter.name} at an end of its range in {count} pixel(s). {remedy}")
    return warnings


def assumptions(problem: Problem) -> list[str]:
    """Return a sentence for each transducer whose face the fit takes for granted."""
    sentences = {}
    for shot in problem.shots.values():
        for name, source in shot.transducer.items():
            if source.centre is not None and not has_fitted_face(source):
                motion = "as its stated profile says" if source.apodisation or source.scan else "as an ideal piston"
                sentences[name] = (
                    f"The error bars rest on the assumption that {'each element of ' if source.parts > 1 else ''}"
                    f"transducer.{name} moves {motion}. A real face can shift B/A by about 10 %. To allow for that, "
                    "scan the beam and set apodisation = { unknown = true }."
                )
    return list(sentences.values())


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
