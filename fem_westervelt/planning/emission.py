"""When the sources emit, and how soon their waves can reach a point.

Every travel time here is a lower bound, so a run that ends sooner is certainly too short.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..physics.averaging import STEADY_PERIODS
from ..physics.faces import depth_at, placement_of
from ..physics.local import speed_range
from ..physics.problem import Problem
from ..physics.transducer import Transducer
from ..quantities.trace import Trace
from .sources import SAMPLES_PER_RUN, Face, driving_frequency, radiating_faces, source_signals

# These heuristics find the signal in a recorded drive.
_NOISE_PARTS = 16  # The noise is measured in the quietest of this many parts of the record.
_THRESHOLD_DEVIATIONS = 6  # The signal exceeds this many standard deviations of the noise,
_MIN_THRESHOLD, _MAX_THRESHOLD = 0.02, 0.25  # and that threshold is kept between these fractions of the peak.

# These heuristics decide whether a formula is a continuous wave, from the last periods of the run.
_FINAL_PERIODS, _MIN_FINAL_SAMPLES = 2, 8
_CONTINUOUS_FRACTION = 0.5  # of its whole range is still covered by a continuous wave in that time


@dataclass(frozen=True, eq=False)
class Emission:
    """The timing of one source.

    Attributes:
        face: None for a forcing or initial data, which may act anywhere.
        start: The time before which the source is silent.
        transient_end: The time at which a pulse is over, or a continuous wave has its full amplitude; 0 if unknown.
        bowl_depth: The distance along the axis from a bowl's centre to the plane of its rim.
        spread: The distance from the centre of a face to its rim, or the root mean square of that to its elements.
    """

    face: Face | None
    continuous: bool
    start: float = 0.0
    transient_end: float = 0.0
    bowl_depth: float = 0.0
    spread: float = np.inf


class SourceTiming:
    """The timing of a problem's transducers, driven sides, forcing and initial data.

    Attributes:
        frequency: The driving frequency. It is None if the run does not hold a whole period of any source.
        continuous: Whether any source is a continuous wave.
        last_pulse_end: The time at which the last pulse of a transducer is over.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        frequency = driving_frequency(problem)
        self.frequency = frequency if frequency and frequency * problem.time.end >= 1 else None
        self._lowest_speed, self._highest_speed = speed_range(problem)
        corners = problem.mesh.corners
        self._top_speeds = [max(each.sound_speed for each in medium.extremes(corners)) for medium in problem.media]
        self._emissions = _emissions(problem, self.frequency)
        self.continuous = self.frequency is not None and any(emission.continuous for emission in self._emissions)
        self.last_pulse_end = max(
            (pulse.transient_end for pulse in self._emissions if not pulse.continuous), default=0.0
        )

    def first_arrival(self, point: Array) -> float:
        """Return the time before which the point is at rest."""
        return min((emission.start + self._travel_time(emission, point) for emission in self._emissions), default=0.0)

    def settling_time(self, point: Array) -> float:
        """Return the time before which a pulse cannot have passed the point, or a continuous wave be steady there."""
        times = [0.0]
        for emission in self._emissions:
            travel_time, face = self._travel_time(emission, point), emission.face
            if emission.continuous and face is not None and np.isfinite(emission.spread):
                # The wave from the rim counts too. Of two opposite points on it, one is at least this far.
                to_rim = np.hypot(np.linalg.norm(point - face.centre), emission.spread) - emission.bowl_depth
                travel_time = max(travel_time, to_rim / self._highest_speed)
            times.append(emission.transient_end + travel_time)
        return max(times)

    def averaging_times(self, points: Array) -> Array:
        """Return for each point the time before which its harmonics and its intensity cannot be taken."""
        window = STEADY_PERIODS / self.frequency if self.continuous and self.frequency else 0.0
        return np.array([self.settling_time(point) for point in points]) + window

    def reaches_a_sensor(self) -> bool:
        """Return False if every sensor is certainly still at rest when the run ends."""
        problem = self._problem
        points = itertools.chain(
            (np.array(sensor.position) for sensor in problem.receivers.values()),
            *(curve.coordinates for curve in problem.curve.values()),
        )
        return any(self.first_arrival(point) < problem.time.end for point in points)

    def _travel_time(self, emission: Emission, point: Array) -> float:
        if emission.face is None:
            return 0.0
        rim = emission.face.rim
        nearest = np.clip(point, rim.min(axis=0), rim.max(axis=0))
        straight = float(np.linalg.norm(point - nearest)) / self._highest_speed
        from_side = max(straight, self._time_across_layers(nearest[0], point[0]))
        return max(from_side - emission.bowl_depth / self._lowest_speed, 0.0)

    def _time_across_layers(self, first_x: float, second_x: float) -> float:
        """Return the time to cross the layers between two values of x, which every path has to do; 0 if not layered."""
        problem = self._problem
        if not problem.is_layered:
            return 0.0
        low, high = sorted((first_x, second_x))
        main_speed, *region_speeds = self._top_speeds
        time = (high - low) / main_speed
        for region, speed in zip(problem.region.values(), region_speeds, strict=True):
            thickness = float(np.ptp(np.clip(region.layer or (low, low), low, high)))
            time += thickness * (1 / speed - 1 / main_speed)
        return time


def _emissions(problem: Problem, frequency: float | None) -> list[Emission]:
    remaining_faces = iter(radiating_faces(problem))
    emissions = [_transducer_emission(source, next(remaining_faces)) for source in problem.transducer.values()]
    times = np.linspace(0, problem.time.end, SAMPLES_PER_RUN)
    sampled = source_signals(problem, times)
    is_final = times >= problem.time.end - max(_FINAL_PERIODS / (frequency or np.inf), _MIN_FINAL_SAMPLES * times[1])
    for key in problem.functions:
        signal = sampled.get(key, np.zeros(len(times)))
        continuous = np.ptp(signal[is_final], axis=0).max() > _CONTINUOUS_FRACTION * np.ptp(signal, axis=0).max()
        emissions.append(Emission(next(remaining_faces) if key.startswith("boundary.") else None, bool(continuous)))
    if problem.weak_terms is not None:  # They may hold a source, which could act anywhere.
        emissions.append(Emission(None, continuous=False))
    return emissions


def _transducer_emission(source: Transducer, face: Face) -> Emission:
    if isinstance(source.drive, Trace):
        start, transient_end = signal_interval(source.drive) or (0.0, 0.0)
    else:
        assert source.frequency
        start, transient_end = 0.0, (source.cycles or source.ramp or 0) / source.frequency
    bowl_depth, spread = float(depth_at(source, source.half_width)), source.half_width
    delays = np.array(source.delays or 0.0)
    if source.array is not None:
        spread = float(np.sqrt(placement_of(source).centres.var(axis=0).sum()))
        delays = delays + source.array.delays
    continuous = source.drive is None and source.cycles is None
    return Emission(face, continuous, max(start, 0.0) + delays.min(), transient_end + delays.max(), bowl_depth, spread)


def signal_interval(trace: Trace) -> tuple[float, float] | None:
    """Return the first and last time at which a trace stands out from its baseline and noise, if it ever does."""
    signal = np.abs(trace.values - np.median(trace.values))
    noise = min(part.std() for part in np.array_split(trace.values, min(_NOISE_PARTS, len(signal))))
    threshold = np.clip(_THRESHOLD_DEVIATIONS * noise, _MIN_THRESHOLD * signal.max(), _MAX_THRESHOLD * signal.max())
    times = trace.time[signal > threshold]
    return (float(times[0]), float(times[-1])) if len(times) else None
