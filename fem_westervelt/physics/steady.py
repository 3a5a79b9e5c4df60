"""Which problems can have `time.end = "steady"`, and the end that they are planned for."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .settings import SteadyEnd, Time
from .transducer import Transducer

if TYPE_CHECKING:
    from .problem import Problem

STEADY_PERIODS = 3  # A continuous wave is averaged over this many final periods.
_SAME_FREQUENCY = 1e-9  # A ratio of frequencies this close to a whole number is taken to be one.


def fundamental_frequency(problem: "Problem") -> float | None:
    """Return the frequency in Hz whose harmonics are taken: the output's, or else the first of a transducer."""
    frequencies = [problem.output.frequency, *(source.frequency for source in problem.transducer.values())]
    return next(filter(None, frequencies), None)


def with_forecast_end(problem: "Problem") -> Time:
    """Return the steady time of a problem with a number for its end, unless it has one. Refuse it if it cannot settle.

    The forecast is a whole number of periods, in which the sources start and the wave crosses the domain.
    """
    if problem.time.end:
        return problem.time
    frequency = _repetition_frequency(problem)
    _require_an_outlet(problem)
    sources, corners = problem.transducer.values(), problem.mesh.corners
    onset = max((_time_to_full_amplitude(source) for source in sources), default=0)
    speeds = [medium.bounds("sound_speed", corners)[0] for medium in problem.media]
    crossing = float(np.linalg.norm(np.ptp(corners, axis=0))) / min(speeds)
    periods = math.ceil((onset + crossing) * frequency) + 3 * STEADY_PERIODS
    return problem.time.replace(end=SteadyEnd(periods / frequency))


def ending_at(problem: "Problem", end: float) -> "Problem":
    """Return a steady problem with another number of seconds for its end; with 0, it is forecast anew."""
    return problem.replace(time=problem.time.replace(end=SteadyEnd(end)))


def _time_to_full_amplitude(source: Transducer) -> float:
    delays = [*(source.delays or [0.0]), *([] if source.array is None else source.array.delays)]
    return max(delays) + (source.ramp or 0) / (source.frequency or math.inf)


def _repetition_frequency(problem: "Problem") -> float:
    """Return the frequency at which all transducers repeat, and refuse any that does not."""
    for name, source in problem.transducer.items():
        if source.cycles or source.drive is not None:
            key = "cycles" if source.cycles else "drive"
            raise InputError(
                f'time.end: "steady" needs a continuous wave, but transducer.{name}.{key} makes a pulse. '
                "Remove that key, or give time.end in seconds."
            )
    if (frequency := fundamental_frequency(problem)) is None:
        raise InputError(
            'time.end: "steady" needs the frequency of a continuous wave. Add a transducer, or output.frequency for '
            "a source that is a formula."
        )
    for name, source in problem.transducer.items():
        ratio = (source.frequency or frequency) / frequency
        if abs(ratio - round(ratio)) > _SAME_FREQUENCY * ratio:
            raise InputError(
                f'time.end: "steady" needs a wave that repeats, but transducer.{name}.frequency is no multiple of '
                f"{frequency:g} Hz. Set output.frequency to a common divisor, or give time.end in seconds."
            )
    return frequency


def _require_an_outlet(problem: "Problem") -> None:
    is_lossy = any(medium.attenuation or medium.diffusivity for medium in problem.media)
    is_open = any(side.type in ("absorbing", "impedance") for side in problem.boundary.values())
    if not (is_lossy or is_open or problem.weak_terms):
        raise InputError(
            'time.end: the wave never becomes "steady", because nothing absorbs it: it would ring between the walls '
            'for ever. Give a side type = "absorbing" or the medium an attenuation, or give time.end in seconds.'
        )
