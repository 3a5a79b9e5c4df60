"""Judging whether each residual is noise, and saying what to change if it is not."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ...physics.problem import Problem
from ...physics.transducer import Transducer
from ...quantities.waveform import Waveform
from ..observations import Observation
from ..observations.trace import TraceObservation
from ..state import FitState
from ..statistics.laplace import LaplacePosterior
from ..statistics.noise import white_noise_level
from .trace_faults import NEGLIGIBLE_MISFIT, trace_faults

# A residual of n values is not noise if its rms exceeds the noise by the factor _EXCESS + _SCATTER / √n. The second
# term allows for the scatter of the two estimates.
_EXCESS, _SCATTER = 1.25, 6.0
_GROSS_IF_STATED, _GROSS_IF_ESTIMATED = 2, 3  # With so many times the noise, the result cannot be trusted at all.
# Coloured "noise" is a misfit if it is this much stronger than white noise before or after the wave, where the
# prediction stays below a part of its range for at least so many samples.
_LOUDER_IN_THE_WAVE, _SILENT, _FEWEST_SILENT = 1.5, 0.003, 24
_MESH_SHARE = 1 / 3  # The mesh may be the cause if its estimated error is this part of the residual.


@dataclass(frozen=True)
class Verdict:
    """What one observation's residual is made of. The levels are rms values in the unit of its data.

    Attributes:
        noise: The noise as it was stated, or else as the roughness or the spectrum of the residual shows it.
        is_misfit: The residual is clearly more than noise and discretisation error.
        is_gross: It is several times the noise.
        may_be_mesh: The discretisation error is a large part of it.
    """

    residual: float
    noise: float
    is_misfit: bool
    is_gross: bool
    may_be_mesh: bool


def judge_residuals(state: FitState, posterior: LaplacePosterior, model_error: Array | None) -> list[Verdict]:
    verdicts = []
    for index, observation in enumerate(state.experiment.observations):
        residual = state.latest.residual[observation.rows]
        size, negligible = rms(residual), NEGLIGIBLE_MISFIT * rms(observation.data)
        if observation.noise:
            noise = max(float(np.hypot(observation.noise, observation.drive_noise or 0)), observation.aliasing)
            is_gross = size > _GROSS_IF_STATED * noise
        else:
            noise = white_noise_level(residual)
            if posterior.is_coloured[index]:
                noise = _coloured_level(residual, state.latest.solution.prediction[observation.rows])
            noise = max(noise, observation.aliasing)
            is_gross = size > max(_GROSS_IF_ESTIMATED * noise, negligible)
        of_mesh = 0.0 if model_error is None else rms(model_error[observation.rows])
        explained = math.hypot(noise, of_mesh, negligible, observation.drive_noise or 0)
        is_misfit = size > (_EXCESS + _SCATTER / math.sqrt(len(residual))) * explained
        verdicts.append(Verdict(size, noise, is_misfit, is_gross, of_mesh > _MESH_SHARE * size))
    return verdicts


def _coloured_level(residual: Array, prediction: Array) -> float:
    """Return the level of coloured noise. Real noise goes on where the wave is silent, and a misfit does not."""
    is_silent = np.abs(prediction - np.median(prediction)) < _SILENT * np.ptp(prediction)
    lengths = [int(np.argmin(is_silent)), int(np.argmin(is_silent[::-1]))]
    ends = [
        part for part in (residual[: lengths[0]], residual[len(residual) - lengths[1] :]) if len(part) >= _FEWEST_SILENT
    ]
    level = min(map(rms, ends), default=math.inf)
    return level if _LOUDER_IN_THE_WAVE * level < rms(residual) and _looks_white(ends, level) else rms(residual)


def _looks_white(parts: list[Array], level: float) -> bool:
    """Return whether the quietest of some stretches is white noise. Slow noise could be that quiet by chance."""
    return white_noise_level(min(parts, key=rms)) > level / _EXCESS**2


def misfit_warnings(state: FitState, verdicts: list[Verdict], slope_score: float, mesh_matters: bool) -> list[str]:
    """Warn of each observation whose residual is not noise.

    Args:
        slope_score: The mean slope of f over its standard deviation.
        mesh_matters: Whether the discretisation adds notably to the error bar.
    """
    warnings = []
    for observation, verdict in zip(state.experiment.observations, verdicts, strict=True):
        faults = trace_faults(state, observation, slope_score) if isinstance(observation, TraceObservation) else []
        warnings += [f"{observation.key}: {fault}" for fault in faults]
        if not (verdict.is_gross or (verdict.is_misfit and not faults)):
            continue
        if faults:
            advice = ""
        elif verdict.may_be_mesh and mesh_matters:
            advice = " Refine the mesh and the steps."
        else:
            advice = f" {_what_to_set_free(state.experiment.problem.shots[observation.shot], observation)}"
        sizes = f"({verdict.residual:.3g} {observation.unit})", f"({verdict.noise:.3g} {observation.unit})"
        if verdict.is_gross:
            finding = f"stays far above its noise {sizes[1]}, so do not trust the result or its error bars."
        else:
            finding = f"is more than its noise {sizes[1]}, so the model lacks something and the result may be biased."
        warnings.append(f"The misfit of {observation.key} {sizes[0]} {finding}{advice}")
    return warnings


def _what_to_set_free(shot: Problem, observation: Observation) -> str:
    causes = []
    for name, source in shot.transducer.items():
        if source.centre is not None and not has_fitted_face(source):
            causes.append(free_the_face(f"transducer.{name}"))
        if observation.in_time and not isinstance(source.drive, Waveform):
            causes.append(f"transducer.{name} may ring: set its drive = {{ unknown = true, duration = … }}")
    general = "the sound speed, the loss, the drive and the calibration"
    return (
        f"The source is a likely cause: {'; or '.join(causes)}. Also check {general}."
        if causes
        else f"Check {general}."
    )


def has_fitted_face(source: Transducer) -> bool:
    """Return whether a face's apodisation is being fitted, or comes from an earlier fit with its uncertainty."""
    is_calibrated = source.calibration is not None and "table" in source.calibration.face_modes
    return is_calibrated or (source.apodisation is not None and source.apodisation.is_unknown)


def free_the_face(key: str) -> str:
    return f"the face of {key} may not move as stated: scan the beam, and set its apodisation = {{ unknown = true }}"
