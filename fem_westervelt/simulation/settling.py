"""The measurement that tells when a continuous wave has settled, for `time.end = "steady"`.

A period holds a whole number of steps. So in a steady state, every window of `STEADY_PERIODS` periods gives exactly the
same mean waveform at every node. The changes from window to window that are still to come add up to the distance from
that state, and their decay so far bounds that sum. A faint mode that rings on at another frequency makes that bound far
too large, since its changes cancel. So the drift over the last quarter of the run is measured too, and either will do.

The whole field is watched, so an echo counts long before it reaches a sensor.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, rms
from ..errors import ComputationError
from ..models.finite_element.discrete import DiscreteModel
from ..models.spectral.explicit.active_region import LocalActiveRegion
from ..models.stepping.redistribution import AT_NODES
from ..parallel import global_sum
from ..physics.local import speed_range
from ..physics.problem import Problem
from ..physics.steady import STEADY_PERIODS, ending_at, fundamental_frequency
from ..planning.emission import SourceTiming
from ..planning.planner import DEFAULT_ACCURACY
from ..planning.sources import receiver_columns
from ..recorders.averaging import physical_nodes

# All of these constants are heuristics.
SETTLED_FRACTION = 0.5  # of the accuracy is allowed to the distance from the steady state
_MAX_LENGTH = 100  # A run may last so many times as long as its forecast.
_PATIENCE = 8  # After so many forecasts, a run ends if its decay shows that it cannot settle within that length.
_DRIFT_SPAN = 4 / 3  # The drift is measured from one time to this multiple of it, and over a round trip at least.
_WEAK_SENSOR = 0.01  # The change at a sensor below this fraction of the field is taken relative to that level.
_WEAK_SENSOR_FOR_ECHOES = 0.1  # The same, for the change elsewhere in the field that may yet reach the sensor.

_CHANGE, _DRIFT, _SIZE = range(3)
_WAVEFORMS_KEY, _HISTORY_KEY = f"{AT_NODES}settling", "settling"


def with_whole_periods(model: DiscreteModel) -> DiscreteModel:
    """Return a steady problem's model with a whole number of steps in a period, and a stepper that has no last step."""
    problem, spatial = model.problem, copy.copy(model.spatial)
    if (region := spatial.domain_active_region) is not None:  # No cell may leave it.
        spatial.active_region = LocalActiveRegion(replace(region, end=10 * _MAX_LENGTH * region.end), spatial.space)
    periods = _periods(problem)
    return DiscreteModel(problem, replace(model.plan, steps=math.ceil(model.steps / periods) * periods), spatial)


def with_steps(model: DiscreteModel, steps: int) -> DiscreteModel:
    """Return a model that shares the stepper of one from `with_whole_periods`, and ends after so many of its steps."""
    _ = model.stepper
    moved, end = copy.copy(model), steps * model.step
    requirements = replace(model.plan.requirements, deadlines=dict.fromkeys(model.plan.requirements.deadlines, end))
    moved.problem, moved.steps = ending_at(model.problem, end), steps
    moved.plan = replace(model.plan, steps=steps, requirements=requirements)
    return moved


def _periods(problem: Problem) -> int:
    return round(problem.time.end * (fundamental_frequency(problem) or 0))


class Settling:
    """Follows a model from `with_whole_periods` until its wave has settled. All methods are collective.

    Attributes:
        window: The number of steps in `STEADY_PERIODS` periods.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model, problem, space = model, model.problem, model.space
        frequency, period_steps = fundamental_frequency(problem) or 0.0, model.steps // _periods(problem)
        self.window = STEADY_PERIODS * period_steps
        self._tolerance = SETTLED_FRACTION * (model.plan.accuracy or problem.mesh.accuracy or DEFAULT_ACCURACY)

        # The waveform is sampled at an odd number of phases, which shows every source and its second harmonic.
        highest = max((source.frequency or 0 for source in problem.transducer.values()), default=frequency)
        self._phases = min(2 * round(highest / frequency) + 3, period_steps)
        samples = STEADY_PERIODS * self._phases
        self._offsets = np.rint(np.arange(1, samples + 1) * self.window / samples).astype(int)
        self._weights = 2 / STEADY_PERIODS * np.sin(np.pi * self._offsets / self.window) ** 2  # This is Hann's window.
        # These are the waveforms of the current window, of the one before it, and of the start of the drift.
        self._waveforms = np.zeros((3, self._phases, space.nodes), model.stepper.pressure.dtype)
        # For each window, this holds the rms change and drift of the field and of each record, and the size against
        # which they are judged. The drift is infinite where it is not due.
        self._history = np.zeros((0, 3, 1 + len(problem.hydrophone)))

        counts = (space.add_copies(physical_nodes(space).astype(float)) > 0) / space.add_copies(np.ones(space.nodes))
        counts[model.operators.fixed] = 0
        self._node_weights = counts / (self._phases * global_sum(model.comm, np.array([counts.sum()]))[0] or 1)
        corners = problem.mesh.corners
        crossing_time = float(np.linalg.norm(np.ptp(corners, axis=0))) / speed_range(problem)[0]
        self._crossing_windows = max(2, math.ceil(crossing_time * frequency / STEADY_PERIODS))
        sources, points = SourceTiming(problem), [*corners, *(sensor.position for sensor in problem.receivers.values())]
        self._least_level = max(sources.settling_time(np.array(point)) for point in points) / model.step

    @property
    def level(self) -> int:
        """The time level at which the latest window ended."""
        return len(self._history) * self.window

    @property
    def is_settled(self) -> bool:
        return self.level >= self._least_level and self.remaining_change <= self._tolerance

    @property
    def remaining_change(self) -> float:
        """The relative L2 distance from the steady state of the field or of a sensor's record, whichever is more."""
        if len(self._history) < 3:
            return math.inf
        # Two windows are taken together, since a beat between two modes may hide the change in one.
        changes = np.maximum(self._history[1:, _CHANGE], self._history[:-1, _CHANGE])
        _, drifts, sizes = self._history[-1]
        change, drift = (float((values / np.where(sizes > 0, sizes, 1)).max()) for values in (changes[-1], drifts))
        spans = self._crossing_windows, max(2, self._crossing_windows // 4)
        decay = max(_decay_per_window(changes[:, 0], span) for span in spans)
        geometric_sum = change * decay / (1 - decay) if decay < 1 else math.inf
        # A front that is crossing the domain has changed only the part of it that it passed in one window.
        return max(change * math.sqrt(self._crossing_windows), min(geometric_sum, drift))

    def next_sample(self, level: int) -> int:
        """Return the first time level after this one at which `record` has to be called."""
        return self.level + int(self._offsets[np.searchsorted(self._offsets, level - self.level, side="right")])

    def record(self, level: int) -> None:
        """Take the sample that is due at a time level, if any.

        Raises:
            ComputationError: If the wave will not settle in a reasonable time.
        """
        for sample in np.flatnonzero(self._offsets == level - self.level):
            self._waveforms[0, sample % self._phases] += float(self._weights[sample]) * self._model.stepper.pressure
        if level == self.level + self.window:
            self._close_window()
            self._refuse_if_hopeless()

    def state(self) -> dict[str, Array]:
        """Return what a checkpoint has to keep."""
        return {
            _WAVEFORMS_KEY: self._waveforms.reshape(3 * self._phases, self._model.space.nodes),
            _HISTORY_KEY: self._history,
        }

    def restore(self, state: dict[str, Array]) -> None:
        self._waveforms[:] = state[_WAVEFORMS_KEY].reshape(self._waveforms.shape)
        self._history = state[_HISTORY_KEY]

    def _close_window(self) -> None:
        current, previous, anchor = self._waveforms
        current -= current.mean(axis=0)  # A mean pressure is no part of any amplitude.
        changes, sizes = self._norms(current - previous), self._norms(current)
        field = sizes[0]
        sizes[0] = max(sizes.min(), _WEAK_SENSOR_FOR_ECHOES * field)
        sizes = np.maximum(sizes, _WEAK_SENSOR * field)
        drifts, number = np.full(len(sizes), np.inf), len(self._history) + 1
        anchored = np.flatnonzero(np.isfinite(self._history[:, _DRIFT, 0])).max(initial=-1) + 1
        if number >= max(_DRIFT_SPAN * anchored, anchored + 2 * self._crossing_windows):
            drifts, anchor[:] = self._norms(current - anchor), current
        self._history = np.r_[self._history, [[changes, drifts, sizes]]]
        previous[:], current[:] = current, 0

    def _norms(self, waveforms: Array) -> Array:
        """Return the rms of waveforms of shape (phases, nodes): over the field, and then at each hydrophone or scan."""
        model = self._model
        squares = np.einsum("pn,pn,n->", waveforms, waveforms, self._node_weights)
        at_receivers = global_sum(model.comm, np.array([model.hydrophones @ row for row in waveforms]))
        of_sensors = [rms(at_receivers[:, columns]) for columns in receiver_columns(model.problem).values()]
        return np.array([math.sqrt(global_sum(model.comm, np.array([squares]))[0]), *of_sensors])

    def _refuse_if_hopeless(self) -> None:
        model, history = self._model, self._history
        if self.level < _PATIENCE * model.steps or self.is_settled:
            return
        quarter = len(history) // 4
        earlier, later = (rms(history[first:][:quarter, _CHANGE, 0]) for first in (-2 * quarter, -quarter))
        # The decay gets the benefit of the doubt, and is taken to be twice as fast.
        decay = min(later / (earlier or 1), 1) ** (2 / quarter)
        change = later / (history[-1, _SIZE].max() or 1)
        windows_left = (_MAX_LENGTH * model.steps - self.level) / self.window
        if windows_left > 0 and change * decay**windows_left <= self._tolerance:
            return
        raise ComputationError(
            f'time.end: the wave is not "steady" after {self.level * model.step:.3g} s, and will not be for long: '
            f"its amplitudes still change by {100 * change:.2g} % in {STEADY_PERIODS} periods. Either "
            "too little absorbs it, or a source does not repeat at the fundamental frequency. Let it leave through "
            "absorbing sides, raise mesh.accuracy, or give time.end in seconds."
        )


def _decay_per_window(changes: Array, span: int) -> float:
    """Return the mean factor by which the changes fell in each of the last `span` windows; 1 if they did not fall."""
    span = min(span, len(changes) - 1)
    if changes[-1] >= changes[-1 - span]:
        return 1.0
    return float((changes[-1] / changes[-1 - span]) ** (1 / span))
