"""A first estimate of each unknown waveform, by linear deconvolution of one trace."""

import numpy as np

from ..arrays import Array, rms
from ..errors import InputError
from .experiment import Experiment
from .parameters.number import NumberParameter
from .parameters.waveform import WaveformParameter

_FUNDAMENTAL_BAND = 1.6  # times the stated frequency; what lies above may be distortion
_RIDGE = 0.05  # of the largest singular value, which keeps the nulls of the near field from being magnified
_TOLERANCE = 1e-7


def with_estimated_waveforms(experiment: Experiment, values: Array) -> Array:
    """Return the values with each waveform estimated, and with its amplitudes scaled so that its peak is 1.

    One trace gives the estimate, because the others may still be a cycle or more away from it.
    """
    parameters, values = experiment.parameters, values.copy()
    for waveform, first in parameters.of_kind(WaveformParameter):
        part, silent = parameters.slices[waveform], values.copy()
        silent[part] = 0
        count = np.count_nonzero(waveform.frequencies < _FUNDAMENTAL_BAND * waveform.carrier)
        outcome = experiment.predict(silent)
        response = experiment.jacobian(silent, outcome, None, range(first, first + count), _TOLERANCE)[1]
        residual = experiment.data - outcome.prediction

        heard = [observation for observation in experiment.observations if observation.shot in waveform.shots]
        rows = max(heard, key=lambda observation: rms(residual[observation.rows])).rows
        left, singular, right = np.linalg.svd(response[rows], full_matrices=False)
        if not singular.any():
            raise InputError(
                f"{waveform.name}: its wave reaches no sensor during the data. Check the distances, the sound speed "
                "and the times of the records."
            )
        silent[first : first + count] = (
            residual[rows] @ left * singular / (singular**2 + (_RIDGE * singular[0]) ** 2)
        ) @ right
        values[part] = silent[part]

        amplitudes = {
            index: set(number.shots)
            for number, index in parameters.of_kind(NumberParameter)
            if any(waveform.amplitude_paths & set(number.unknown.places.get(shot, ())) for shot in waveform.shots)
        }
        if set().union(*amplitudes.values()) == set(waveform.shots) and (peak := waveform.peak(values[part])):
            values[first : first + count] /= peak
            values[list(amplitudes)] *= peak
    return values
