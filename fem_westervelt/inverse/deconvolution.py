"""A first estimate of each unknown waveform, by linear deconvolution of one trace."""

import numpy as np

from ..arrays import Array, rms
from ..errors import InputError
from .derivatives import jacobian
from .experiment import Experiment
from .observations import Observation
from .parameters.number import NumberParameter
from .parameters.waveform import WaveformParameter
from .statistics.noise import white_noise_level

_FUNDAMENTAL_BAND = 1.6  # What lies above this many times the stated frequency may be distortion.
_TIKHONOV = 0.05  # This part of the largest singular value keeps the nulls of the near field from being magnified.
_TOLERANCE = 1e-7
_RESPONSE_EDGE = 0.3  # The narrow band blurs the edges of the response, which are taken at this part of its peak.
_BURST_EDGE, _ABOVE_NOISE = 0.05, 6  # A burst exceeds this part of its peak, and so many times the noise.
_MARGIN = 0.6  # A burst may extend this many periods beyond those edges.


def with_estimated_waveforms(experiment: Experiment, values: Array) -> Array:
    """Return the values with each waveform estimated, and with its amplitudes scaled so that its peak is 1.

    One trace gives the estimate, because the others may still be a cycle or more away from it.
    """
    values = values.copy()
    for waveform, _ in experiment.parameters.of_kind(WaveformParameter):
        if not _linear_observations(experiment, waveform):
            continue  # The values of a scan have no slope at a silent drive, so the first guess stays.
        part = experiment.parameters.slices[waveform]
        values[part] = 0
        response, signal, times = _linear_problem(experiment, waveform, values)
        if not response.any():
            raise InputError(
                f"{waveform.name}: its wave reaches no sensor during the data. Check the distances, the sound speed "
                "and the times of the records."
            )
        if shift := _covering_shift(response, signal, times, 1 / waveform.carrier):
            values[part.stop - 1] = 2 * np.pi * waveform.carrier * shift
            response, signal, _ = _linear_problem(experiment, waveform, values)
        left, singular, right = np.linalg.svd(response, full_matrices=False)
        estimate = (signal @ left * singular / (singular**2 + (_TIKHONOV * singular[0]) ** 2)) @ right
        values[part.start : part.start + len(estimate)] = estimate

        amplitudes = {
            index: set(parameter.shots)
            for parameter, index in experiment.parameters.of_kind(NumberParameter)
            if any(
                waveform.amplitude_paths & set(parameter.number.paths_by_shot.get(shot, ())) for shot in waveform.shots
            )
        }
        if set().union(*amplitudes.values()) == set(waveform.shots) and (peak := waveform.peak(values[part])):
            values[part.start : part.start + len(estimate)] /= peak
            values[list(amplitudes)] *= peak
    return values


def _linear_observations(experiment: Experiment, waveform: WaveformParameter) -> list[Observation]:
    of_shots = [observation for observation in experiment.observations if observation.shot in waveform.shots]
    return [observation for observation in of_shots if observation.is_linear]


def _linear_problem(experiment: Experiment, waveform: WaveformParameter, silent: Array) -> tuple[Array, Array, Array]:
    """For the strongest trace, return its response to each term of the fundamental band, its data and their times."""
    first = experiment.parameters.slices[waveform].start
    count = np.count_nonzero(waveform.frequencies < _FUNDAMENTAL_BAND * waveform.carrier)
    solution = experiment.predict(silent)
    response = jacobian(experiment, silent, solution, None, range(first, first + count), _TOLERANCE)[1]
    residual = experiment.data - solution.prediction
    observations = _linear_observations(experiment, waveform)
    strongest = max(observations, key=lambda observation: (observation.in_time, rms(residual[observation.rows])))
    return response[strongest.rows], residual[strongest.rows], strongest.abscissa * strongest.in_time


def _covering_shift(response: Array, signal: Array, times: Array, period: float) -> float:
    """Return the least shift in seconds after which the waveform's duration covers the measured burst.

    A distance that is shorter than its prior makes the burst arrive before the model's first sound.
    """
    sensitivity, magnitude = np.linalg.norm(response, axis=1), np.abs(signal - signal.mean())
    reached = times[sensitivity > _RESPONSE_EDGE * sensitivity.max()]
    threshold = max(_BURST_EDGE * magnitude.max(), _ABOVE_NOISE * white_noise_level(signal))
    burst = times[magnitude >= min(threshold, magnitude.max())]
    # Where the model reaches an end of the record, it may well reach beyond it.
    latest = burst[0] - _MARGIN * period - reached[0] if reached[0] > times[0] else np.inf
    earliest = burst[-1] + _MARGIN * period - reached[-1] if reached[-1] < times[-1] else -np.inf
    return float(min(max(earliest, 0), latest))
