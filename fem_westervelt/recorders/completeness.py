"""Whether a run was long enough for the figures that are taken from it.

The figures of a pulse assume that all of it has passed, and those of a continuous wave that it has become steady.
"""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.interpolation import time_interpolation
from ..parallel import largest
from ..physics.problem import Problem
from ..planning.emission import Sources
from ..planning.sources import faces
from .averaging import STEADY_PERIODS, is_steady
from .diagnostics import as_text
from .maps import Maps
from .spectrum import working_frequency

_TAIL = 0.1  # of a record's swing; a pulse that swings more in the last half period has not passed
_DRIFT = 0.02  # of the peak; an amplitude that changes by more in a period is not steady
_LEFT_IN_FIELD = 0.25  # of the greatest pressure; a stronger wave can still move the focus or its -6 dB points
_MARGIN = 0.1  # of the distance from the first source to the far side
_SAMPLES_PER_PERIOD = 64
_MOST_NAMES = 4


def has_arrived(problem: Problem, sources: Sources, name: str, trace: Array) -> bool:
    """Before the wave arrives, a hydrophone's record holds zeros or the numerical forerunner of the wave."""
    return bool(trace.any()) and sources.first_arrival(np.array(problem.hydrophone[name].position)) < problem.time.end


def sensor_warnings(problem: Problem, sources: Sources, traces: dict[str, Array], resolved: bool = True) -> list[str]:
    """Judge the sensors of either forward model. Each trace is sampled evenly over the whole run.

    A wave that the mesh has not `resolved` rings on however long the run is, so only the times of flight can judge it.
    """
    end, unreached, unfinished = problem.time.end, {}, {}
    for name, trace in traces.items():
        point = np.array(problem.hydrophone[name].position)
        arrival, settled = sources.first_arrival(point), sources.settling_time(point)
        if arrival >= end or (sources.frequency and not trace.any()):
            unreached[f"hydrophone.{name}"] = arrival
        elif sources.frequency and (
            settled > end or (resolved and not _has_settled(problem, sources, trace, np.abs(trace).max()))
        ):
            unfinished[f"hydrophone.{name}"] = settled
    for name, curve in problem.curve.items():
        if not any(sources.first_arrival(point) < end for point in curve.coordinates):
            unreached[f"curve.{name}"] = min(map(sources.first_arrival, curve.coordinates))
    warnings = []
    if unreached:
        arrival = max(unreached.values())
        when = f", and cannot arrive before {arrival:.3g} s" if arrival >= end else ""
        warnings.append(f"{_listed(unreached)}: the wave has not reached this far by time.end{when}. Raise time.end.")
    if unfinished:
        state = "is not steady" if sources.continuous else "or an echo is still passing"
        warnings.append(
            f"{_listed(unfinished)}: the wave {state} at time.end, so the peak pressures and other figures of exposure "
            f"may be too low. {_remedy(end, max(unfinished.values()))}."
        )
    return warnings


def map_warnings(
    model: DiscreteModel, sources: Sources, maps: dict[str, Array], points: Array, traces: Array
) -> list[str]:
    """Judge the maps and the focus. `traces` has a row for each of `points`, which lie along the beam. Collective."""
    if not sources.frequency:
        return []
    affected = "the maps" + ", the focus and its exposure" * (model.space.dimension > 1)
    fundamental = Maps.fundamental(model.problem)
    if fundamental and is_steady(model, fundamental) != sources.continuous:
        if sources.continuous:
            return [
                f"transducer: the first sends a pulse and another source does not stop, so {affected} are averaged "
                "wrongly. Give each transducer cycles, or list a continuous one first."
            ]
        return [
            f"output.frequency: without a transducer, {affected} are taken from the last {STEADY_PERIODS} periods, "
            "but the source is a pulse. Remove the key, or drive a transducer with the pulse."
        ]
    if sources.continuous:
        return _unsteady_maps(model.problem, sources, points, traces, affected)
    return _unfinished_maps(model, sources, maps, affected)


def _unsteady_maps(problem: Problem, sources: Sources, points: Array, traces: Array, affected: str) -> list[str]:
    assert sources.frequency
    needed = np.array([sources.settling_time(point) for point in points]) + STEADY_PERIODS / sources.frequency
    end, peak = problem.time.end, np.abs(traces).max(initial=0)
    for point, trace, time in zip(points, traces, needed, strict=True):
        if time > end or not _has_settled(problem, sources, trace, peak):
            return [
                f"The wave is not steady near {as_text(point)} at time.end, so {affected} may be wrong. "
                f"{_remedy(end, needed.max())}, or set output.maps = false."
            ]
    return []


def _unfinished_maps(model: DiscreteModel, sources: Sources, maps: dict[str, Array], affected: str) -> list[str]:
    """A run usually ends once the pulse has passed the farthest hydrophone, while it is still leaving the mesh.

    So a pulse in the margin at the far side counts only if it is stronger there than it has been anywhere else.
    """
    problem, space = model.problem, model.space
    stated = np.zeros(space.nodes, dtype=bool)
    stated[space.cell_nodes[~space.in_layer]] = True
    margin = np.zeros(space.nodes, dtype=bool)
    for face in faces(problem)[:1]:
        length = np.abs(problem.mesh.corners[:, face.axis] - face.centre[face.axis]).max()
        margin = np.abs(space.points[:, face.axis] - face.centre[face.axis]) > (1 - _MARGIN) * length
    peaks = np.maximum(maps["peak_positive"], -maps["peak_negative"])
    peak = largest(model.comm, float(peaks[stated & ~margin].max(initial=0)))
    left = np.abs(model.operators.with_axis(model.stepper.pressure)) * stated * np.where(margin, _LEFT_IN_FIELD, 1)
    strongest = (float(left.max()), tuple(space.points[left.argmax()])) if space.nodes else (0.0, ())
    pressure, place = largest(model.comm, strongest)
    if pressure > _LEFT_IN_FIELD * peak:
        reason = f"it is still strong near {as_text(place)}"
    elif sources.last_sound > problem.time.end:
        reason = f"it is sent until {sources.last_sound:.3g} s"
    else:
        return []
    return [
        f"The run ends before the pulse has passed: {reason}, so {affected} may be wrong. Raise time.end and let any "
        "echoes leave through absorbing sides, or set output.maps = false."
    ]


def _has_settled(problem: Problem, sources: Sources, trace: Array, peak: float) -> bool:
    """Return whether a pulse has passed, or a continuous wave keeps its amplitude to a small part of `peak`."""
    assert sources.frequency
    end = problem.time.end

    def sampled(first: float, last: float, period: float) -> Array:
        periods = np.arange(first, last, 1 / _SAMPLES_PER_PERIOD) + 1 / _SAMPLES_PER_PERIOD
        return time_interpolation(end, len(trace) - 1, end + periods * period) @ trace

    if not sources.continuous:
        return bool(np.ptp(sampled(-0.5, 0, 1 / sources.frequency)) <= _TAIL * np.ptp(trace))
    tones = {source.frequency for source in problem.transducer.values()}
    if len(tones) > 1:  # Their beats never settle, so only the times of flight can tell.
        return True
    # The driving frequency of a formula is the top of its band, and its tone is found in the record.
    tone = next(iter(tones), None) or working_frequency(trace, end / (len(trace) - 1)) or sources.frequency
    phases = 2 * np.pi * np.arange(2 * _SAMPLES_PER_PERIOD) / _SAMPLES_PER_PERIOD
    weights = 2 * np.sin(phases / 4) ** 2 * np.exp(1j * phases) / _SAMPLES_PER_PERIOD  # A Hann window of two periods.
    earlier, later = (abs(weights @ sampled(last - 2, last, 1 / tone)) for last in (-1, 0))
    return bool(abs(later - earlier) <= _DRIFT * peak)


def _remedy(end: float, needed: float) -> str:
    return "Raise time.end" + f" beyond {needed:.3g} s" * bool(needed > end)


def _listed(keys: Iterable[str]) -> str:
    names = list(keys)
    return ", ".join(names[:_MOST_NAMES]) + f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
