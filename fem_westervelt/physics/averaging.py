"""The weights in time that define a wave's harmonics and intensity, for the maps and for scans alike.

A continuous wave is averaged over its final periods. A pulse is summed over the whole run, and scaled by the first
transducer's own signal, so that a long burst gives the values that it has while it is fully on.
"""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..quantities.waveform import Waveform
from .problem import Problem
from .steady import STEADY_PERIODS as STEADY_PERIODS
from .steady import fundamental_frequency as fundamental_frequency
from .transducer import Transducer


def is_steady(problem: Problem) -> bool:
    """Return whether the wave is treated as continuous: it has a frequency, and the first source sends no pulse."""
    source = next(iter(problem.transducer.values()), None)
    return bool(fundamental_frequency(problem)) and not (source and (source.drive is not None or source.cycles))


def first_settled_level(problem: Problem, steps: int) -> int:
    """Return the first time level that counts towards a peak pressure or an error, in a run of so many steps.

    With `time.end = "steady"` that is the start of the final periods, so that the onset of the wave does not count.
    """
    if not problem.time.is_steady:
        return 0
    periods = problem.time.end * (fundamental_frequency(problem) or 0)
    return max(round(steps * (1 - STEADY_PERIODS / periods)), 0)


def amplitude_weights(problem: Problem, times: Array) -> Array:
    """Return a weight wₙ for each time level, such that |Σ wₙ pₙ exp(-ikωtₙ)| is the amplitude of harmonic k.

    For a pulse they are scaled so that the first transducer's own signal would give its peak.
    """
    frequency = fundamental_frequency(problem)
    assert frequency
    if is_steady(problem):
        return 2 * _final_hann_window(times, frequency)
    source = next(iter(problem.transducer.values()))
    if (drive := _unit_drive(source, times)) is None:
        return np.full(len(times), 2 / source.envelope(times).sum())
    return np.full(len(times), 1 / (abs(drive @ np.exp(2j * np.pi * frequency * times)) or 1))


def power_weights(problem: Problem, times: Array) -> Array:
    """Return a weight for each time level, which gives the mean of a power while the source is fully on.

    Without a transducer or a frequency, they give the mean over the whole run.
    """
    if (frequency := fundamental_frequency(problem)) and is_steady(problem):
        return _final_hann_window(times, frequency)
    source = next(iter(problem.transducer.values()), None)
    if source is None:
        return np.full(len(times), 1 / (len(times) - 1))
    if (signal := _unit_drive(source, times)) is None:
        signal = source.envelope(times) / np.sqrt(2)
    effective_levels = 2 * np.sum(np.square(signal))  # A sine of unit amplitude has this energy in so many levels.
    return np.full(len(times), 1 / max(effective_levels, 1))


def _unit_drive(source: Transducer, times: Array) -> Array | None:
    """Return a recorded or fitted drive with a peak of 1. It is None for a sine, which has an envelope instead."""
    if source.drive is None or (isinstance(source.drive, Waveform) and source.drive.coefficients is None):
        return None
    drive = source.drive(times)
    return drive / (np.abs(drive).max() or 1)


def _final_hann_window(times: Array, frequency: float) -> Array:
    """Return a Hann window over the last `STEADY_PERIODS` periods, with a sum of 1."""
    remaining = (times[-1] - times) * frequency / STEADY_PERIODS
    if remaining[0] < 1:
        raise InputError(
            f"time.end: maps of harmonics need {STEADY_PERIODS} periods, and so do scans; raise it, or set "
            "output.maps = false."
        )
    hann = np.sin(np.pi * np.minimum(remaining, 1)) ** 2 * (remaining < 1)
    return hann / hann.sum()
