"""When the sources sound, and how soon their waves can be at a point.

Every time of flight here is a lower bound, so a run that ends sooner is certainly too short.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..physics.problem import Problem
from ..physics.transducer import Transducer
from ..quantities.trace import Trace
from .sources import Face, driving_frequency, faces, signals

_FAINT, _LOUD = 0.02, 0.25  # of a record's peak: what is weaker is never signal, and what is stronger never noise
_NOISE_DEVIATIONS = 6
_PARTS = 16  # of a record, the quietest of which shows its noise
_SAMPLES = 2**15
_STILL_ON = 0.5  # of its greatest swing; a formula that swings so far in its last two periods counts as continuous


@dataclass(frozen=True, eq=False)
class Emission:
    """What one source sends.

    Attributes:
        face: None for a forcing, which may act anywhere.
        start: The time before which it is silent.
        settled: The time at which a pulse is over, or a continuous wave has its full amplitude; 0 if unknown.
        depth: How far a bowl's rim stands out from its centre.
    """

    face: Face | None
    continuous: bool
    start: float = 0.0
    settled: float = 0.0
    depth: float = 0.0


class Sources:
    """The transducers, driven sides and forcing of a problem.

    Attributes:
        frequency: The driving frequency. It is None where no source sends a wave of which the run holds a period.
        continuous: Whether any of them goes on without end.
        last_sound: The time at which the last pulse of a transducer is over.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, end, frequency = problem, problem.time.end, driving_frequency(problem)
        self.frequency = frequency if frequency and frequency * end >= 1 else None
        speeds = [medium.sound_speed for medium in problem.media]
        self._slowest, self._fastest = min(speeds), max(speeds)
        times = np.linspace(0, end, _SAMPLES)
        sampled, places = signals(problem, times), iter(faces(problem))
        last_periods = times >= end - max(2 / (self.frequency or np.inf), 8 * times[1])
        self._emissions = [_of_transducer(source, next(places)) for source in problem.transducer.values()]
        for key in problem.functions:
            signal = sampled.get(key, np.zeros(_SAMPLES))
            still_on = np.ptp(signal[last_periods], axis=0).max() > _STILL_ON * np.ptp(signal, axis=0).max()
            self._emissions.append(Emission(next(places) if key.startswith("boundary.") else None, bool(still_on)))
        self.continuous = self.frequency is not None and any(emission.continuous for emission in self._emissions)
        self.last_sound = max((pulse.settled for pulse in self._emissions if not pulse.continuous), default=0.0)

    def first_arrival(self, point: Array) -> float:
        """Return the time before which the point is at rest."""
        return min((emission.start + self._flight(emission, point) for emission in self._emissions), default=0.0)

    def settling_time(self, point: Array) -> float:
        """Return the time before which a pulse cannot have passed the point, or a continuous wave be steady there."""
        times = [0.0]
        for emission in self._emissions:
            flight, face = self._flight(emission, point), emission.face
            if emission.continuous and face is not None and np.isfinite(face.radius):
                # The wave from the rim counts too. Of two opposite points on it, one is at least this far.
                to_rim = np.hypot(np.linalg.norm(point - face.centre), face.radius) - emission.depth
                flight = max(flight, to_rim / self._fastest)
            times.append(emission.settled + flight)
        return max(times)

    def reach_a_sensor(self) -> bool:
        """Return False if every sensor is certainly still at rest when the run ends."""
        problem = self._problem
        points = itertools.chain(
            (np.array(sensor.position) for sensor in problem.hydrophone.values()),
            *(curve.coordinates for curve in problem.curve.values()),
        )
        return any(self.first_arrival(point) < problem.time.end for point in points)

    def _flight(self, emission: Emission, point: Array) -> float:
        if emission.face is None:
            return 0.0
        rim = emission.face.rim
        nearest = np.clip(point, rim.min(axis=0), rim.max(axis=0))
        straight = float(np.linalg.norm(point - nearest)) / self._fastest
        return max(max(straight, self._across_layers(nearest[0], point[0])) - emission.depth / self._slowest, 0.0)

    def _across_layers(self, first: float, second: float) -> float:
        """Every path must cross the layers between two values of x, however fast one of them is."""
        problem, (low, high) = self._problem, sorted((first, second))
        if not problem.is_layered:
            return 0.0
        time = (high - low) / problem.medium.sound_speed
        for region in problem.region.values():
            thickness = float(np.ptp(np.clip(region.layer or (low, low), low, high)))
            time += thickness * (1 / region.sound_speed - 1 / problem.medium.sound_speed)
        return time


def _of_transducer(source: Transducer, face: Face) -> Emission:
    if isinstance(source.drive, Trace):
        start, settled = sounding_times(source.drive) or (0.0, 0.0)
    else:
        assert source.frequency
        start, settled = 0.0, (source.cycles or source.ramp or 0) / source.frequency
    curvature, delays = source.radius_of_curvature, source.delays or (0.0,)
    depth = curvature - np.sqrt(curvature**2 - source.half_width**2) if curvature else 0.0
    continuous = source.drive is None and source.cycles is None
    return Emission(face, continuous, max(start, 0.0) + min(delays), settled + max(delays), depth)


def sounding_times(record: Trace) -> tuple[float, float] | None:
    """Return the first and last time at which a record stands out from its baseline and noise, if it ever does."""
    signal = np.abs(record.values - np.median(record.values))
    noise = min(part.std() for part in np.array_split(record.values, min(_PARTS, len(signal))))
    level = np.clip(_NOISE_DEVIATIONS * noise, _FAINT * signal.max(), _LOUD * signal.max())
    times = record.time[signal > level]
    return (float(times[0]), float(times[-1])) if len(times) else None
