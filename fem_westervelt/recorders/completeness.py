"""Warnings that a run was too short for the figures that are taken from it.

The figures of a pulse assume that all of it has passed, and those of a continuous wave that it has become steady.
"""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.interpolation import time_interpolation
from ..parallel import global_max
from ..physics.averaging import STEADY_PERIODS, fundamental_frequency, is_steady
from ..physics.problem import Problem
from ..physics.receivers import point_name
from ..planning.emission import SourceTiming
from ..planning.sources import radiating_faces, scan_positions
from ..warning_groups import listed
from .averaging import physical_nodes
from .focus import nodal_maximum
from .monitors import format_point
from .spectrum import working_frequency

# A pulse is still passing if its range in the last half period exceeds this fraction of the whole trace's range.
_MAX_TAIL = 0.1
# A continuous wave is not steady if its amplitude changes by more than this fraction of the peak in one period.
_MAX_DRIFT = 0.02
# A wave above this fraction of the greatest pressure can still move the focus or its -6 dB points.
_MAX_REMAINING_PRESSURE = 0.25
# A pulse may still be leaving through this fraction of the distance from the first source to the far side.
_EXIT_ZONE = 0.1
_SAMPLES_PER_PERIOD = 64


def has_arrived(problem: Problem, sources: SourceTiming, name: str, trace: Array) -> bool:
    """Return whether the wave has reached a hydrophone. Before that, its trace holds zeros or a numerical precursor."""
    return bool(trace.any()) and sources.first_arrival(np.array(problem.receivers[name].position)) < problem.time.end


def sensor_warnings(
    problem: Problem, sources: SourceTiming, traces: dict[str, Array], resolved: bool = True
) -> list[str]:
    """Return warnings about the sensors that the wave has not reached, or at which it has not settled.

    The `traces` are those of `band_limited_traces`, over the whole run. A wave that the mesh has not `resolved` rings
    however long the run is, so it is judged by the times of flight alone.
    """
    end = problem.time.end
    # These hold the time that each such sensor would need, by its key in the case file.
    unreached: dict[str, float] = {}
    unsettled: dict[str, float] = {}
    for name, record in traces.items():
        points, record = scan_positions(problem, name), record.reshape(len(record), -1)
        is_scan = problem.hydrophone[name].scan is not None
        keys = [f"hydrophone.{point_name(name, index) if is_scan else name}" for index in range(len(points))]
        arrivals = np.array([sources.first_arrival(point) for point in points])
        is_unreached = arrivals >= end
        if sources.frequency:
            # Single points of a scan may well be silent, as on a pressure-release side.
            is_unreached |= not record.any()
            needed = sources.averaging_times(points) if is_scan else np.array([sources.settling_time(points[0])])
            is_unsettled = needed > end
            if resolved and not is_unreached.all():
                is_unsettled |= ~_has_settled(problem, sources, record, np.abs(record).max())
            unsettled |= {keys[index]: needed[index] for index in np.flatnonzero(is_unsettled & ~is_unreached)}
        unreached |= {keys[index]: arrivals[index] for index in np.flatnonzero(is_unreached)}
    for name, curve in problem.curve.items():
        if not any(sources.first_arrival(point) < end for point in curve.coordinates):
            unreached[f"curve.{name}"] = min(map(sources.first_arrival, curve.coordinates))

    warnings = []
    if unreached:
        arrival = max(unreached.values())
        when = f", and cannot arrive before {arrival:.3g} s" if arrival >= end else ""
        warnings.append(f"{listed(unreached)}: the wave has not reached this far by time.end{when}. Raise time.end.")
    if unsettled:
        state = "is not steady" if sources.continuous else "or an echo is still passing"
        has_scan = any("@" in key for key in unsettled)
        effect = (
            "values there may be wrong" if has_scan else "peak pressures and other figures of exposure may be too low"
        )
        warnings.append(
            f"{listed(unsettled)}: the wave {state} at time.end, so the {effect}. "
            f"{_remedy(end, max(unsettled.values()))}."
        )
    if any(sensor.scan for sensor in problem.hydrophone.values()):
        warnings += _warn_if_averaged_wrongly(problem, sources, "the values of a scan")
    return warnings


def map_warnings(
    model: DiscreteModel, sources: SourceTiming, maps: dict[str, Array], points: Array, traces: Array
) -> list[str]:
    """Return a warning if the maps and the focus were averaged wrongly, or taken too early. Collective.

    `traces` has a row for each of `points`, which lie along the beam.
    """
    if not sources.frequency:
        return []
    affected = "the maps, the focus and its exposure" if model.space.dimension > 1 else "the maps"
    if wrongly_averaged := _warn_if_averaged_wrongly(model.problem, sources, affected):
        return wrongly_averaged
    if sources.continuous:
        return _warn_if_unsteady(model.problem, sources, points, traces, affected)
    return _warn_if_pulse_remains(model, sources, maps, affected)


def _warn_if_averaged_wrongly(problem: Problem, sources: SourceTiming, affected: str) -> list[str]:
    if not (sources.frequency and fundamental_frequency(problem)) or is_steady(problem) == sources.continuous:
        return []
    if sources.continuous:
        return [
            f"transducer: the first sends a pulse and another source does not stop, so {affected} are averaged "
            "wrongly. Give each transducer cycles, or list a continuous one first."
        ]
    return [
        f"output.frequency: without a transducer, {affected} are taken from the last {STEADY_PERIODS} periods, "
        "but the source is a pulse. Remove the key, or drive a transducer with the pulse."
    ]


def _warn_if_unsteady(
    problem: Problem, sources: SourceTiming, points: Array, traces: Array, affected: str
) -> list[str]:
    needed_times = sources.averaging_times(points)
    end, peak = problem.time.end, np.abs(traces).max(initial=0)
    for point, trace, needed in zip(points, traces, needed_times, strict=True):
        if needed > end or not _has_settled(problem, sources, trace[:, None], peak)[0]:
            return [
                f"The wave is not steady near {format_point(point)} at time.end, so {affected} may be wrong. "
                f"{_remedy(end, needed_times.max())}, or set output.maps = false."
            ]
    return []


def _warn_if_pulse_remains(
    model: DiscreteModel, sources: SourceTiming, maps: dict[str, Array], affected: str
) -> list[str]:
    """Return a warning if a strong pulse is left in the field, or a source is still sending.

    A run usually ends once the pulse has passed the farthest hydrophone, while it is still leaving the mesh. So a pulse
    in the exit zone at the far side counts only if it is stronger there than it has been anywhere else.
    """
    problem, space = model.problem, model.space
    physical = physical_nodes(space)
    in_exit_zone = np.zeros(space.nodes, dtype=bool)
    if source_faces := radiating_faces(problem):
        face, corners = source_faces[0], problem.mesh.corners
        if any(source.is_transparent for source in problem.transducer.values()):  # Their pulses leave by every side.
            zones = _EXIT_ZONE * np.abs(corners - face.centre)
            in_exit_zone = ((space.points < corners[0] + zones[0]) | (space.points > corners[1] - zones[1])).any(axis=1)
        else:
            length = np.abs(corners[:, face.axis] - face.centre[face.axis]).max()
            in_exit_zone = np.abs(space.points[:, face.axis] - face.centre[face.axis]) > (1 - _EXIT_ZONE) * length
    peaks = np.maximum(maps["peak_positive"], -maps["peak_negative"])
    peak = global_max(model.comm, float(peaks[physical & ~in_exit_zone].max(initial=0)))
    magnitude = np.abs(model.operators.with_axis(model.stepper.pressure)) * physical
    remaining, position = nodal_maximum(model, magnitude * np.where(in_exit_zone, _MAX_REMAINING_PRESSURE, 1))
    if remaining > _MAX_REMAINING_PRESSURE * peak:
        reason = f"it is still strong near {format_point(position)}"
    elif sources.last_pulse_end > problem.time.end:
        reason = f"it is sent until {sources.last_pulse_end:.3g} s"
    else:
        return []
    return [
        f"The run ends before the pulse has passed: {reason}, so {affected} may be wrong. Raise time.end and let any "
        "echoes leave through absorbing sides, or set output.maps = false."
    ]


def _has_settled(problem: Problem, sources: SourceTiming, record: Array, peak: float) -> Array:
    """Return whether a pulse has passed, or a continuous wave keeps its amplitude to a small fraction of `peak`.

    The `record` has the shape (times, points). All points are judged against the strongest, so that a null can settle.
    """
    assert sources.frequency
    end = problem.time.end

    def sampled(first: float, last: float, period: float) -> Array:
        """Return the record between two times, which are counted in periods from its end."""
        periods = np.arange(first, last, 1 / _SAMPLES_PER_PERIOD) + 1 / _SAMPLES_PER_PERIOD
        return time_interpolation(end, len(record) - 1, end + periods * period) @ record

    if not sources.continuous:
        return np.ptp(sampled(-0.5, 0, 1 / sources.frequency), axis=0) <= _MAX_TAIL * np.ptp(record)
    frequencies = {source.frequency for source in problem.transducer.values()}
    if len(frequencies) > 1:  # Their beats never settle, so only the times of flight can tell.
        return np.ones(record.shape[1], dtype=bool)
    # For a formula, `sources.frequency` is the top of its band, so the frequency is measured from the trace.
    trace = record[:, np.ptp(record, axis=0).argmax()]
    frequency = next(iter(frequencies), None) or working_frequency(trace, end / (len(trace) - 1)) or sources.frequency
    phases = 2 * np.pi * np.arange(2 * _SAMPLES_PER_PERIOD) / _SAMPLES_PER_PERIOD
    weights = 2 * np.sin(phases / 4) ** 2 * np.exp(1j * phases) / _SAMPLES_PER_PERIOD  # A Hann window of two periods.
    earlier, later = (abs(weights @ sampled(last - 2, last, 1 / frequency)) for last in (-1, 0))
    return abs(later - earlier) <= _MAX_DRIFT * peak


def _remedy(end: float, needed: float) -> str:
    return f"Raise time.end beyond {needed:.3g} s" if needed > end else "Raise time.end"
