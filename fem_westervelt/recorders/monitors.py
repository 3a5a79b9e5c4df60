"""Monitor points along a line through the domain, whose traces show whether the mesh resolved the wave."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..physics.medium import Medium
from ..physics.nonlinearity import known_range, pieces_of
from ..planning.directions import mesh_frequency_limit
from ..planning.fronts import RISE_TIME_IN_WIDTHS, captured_front_width
from ..planning.sources import driving_frequency
from ..quantities.functions import AXES
from ..quantities.trace import apply_filter, padded_size

_MONITOR_COUNT = 24
_SAMPLES_PER_PERIOD = 64  # This refers to the highest frequency that the mesh resolves; more would show nothing new.
_MIN_SAMPLES = 16  # Shorter traces are not judged.
_MIN_STEPS_PER_PERIOD = 8  # A frequency with fewer time steps in a period counts as unresolved.
# The amplitude above the mesh's limit may be this fraction of the peak, or this multiple of the accuracy if that is
# more, because what lies just above the limit is still mostly right.
_UNRESOLVED_FRACTION, _UNRESOLVED_PER_ACCURACY = 0.01, 10
_SIGNIFICANT_FRACTION = 0.1  # A trace or a sample below this fraction of the peak is ignored in the search for shocks.
_SHOCK_ASYMMETRY = 3  # At a shock front, f rises at least this many times as fast as it falls anywhere.
_MAX_RISE_PERIODS = 0.05  # A captured shock front that takes longer to rise is warned of.
_TABLE_OVERSHOOT = 0.02  # The pressure may leave the table of f by this fraction of its range without a warning.


def format_point(point: Iterable[float]) -> str:
    # Rounding and adding 0 turn round-off and -0.0 into 0.
    return f"({', '.join(f'{round(coordinate, 15) + 0:.3g}' for coordinate in point)}) m"


class UncapturedFront(NamedTuple):
    """The peak pressure in Pa and the period in s of a wave that formed a shock front without shock capturing."""

    peak: float
    period: float


class Diagnosis(NamedTuple):
    """What the monitors show of a run. `resolved` is False if the harmonics reached the limit of the mesh."""

    warnings: list[str]
    resolved: bool = True
    front: UncapturedFront | None = None


class Monitors:
    """Evenly spaced points along the first transducer's beam, or else along the domain's diagonal. Collective.

    Attributes:
        in_mesh: Whether each of the `points` lies in the mesh. The others record zeros.
        stride: The number of time steps between samples.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model = model
        low, high = model.problem.mesh.corners
        fractions = (np.arange(_MONITOR_COUNT)[:, None] + 0.5) / _MONITOR_COUNT
        self.points = low + fractions * (high - low)
        if model.operators.apertures:
            aperture, source = model.operators.apertures[0], next(iter(model.problem.transducer.values()))
            direction = aperture.normal if source.focus is None else source.focus - aperture.centre
            direction = direction / (np.linalg.norm(direction) or 1)
            self.points = aperture.centre + fractions * direction * (np.abs(direction) @ (high - low))
        self.sampler, self.in_mesh = model.operators.sampler(self.points)
        self._media = model.media_at(self.sampler)
        steps_per_sample = 1 / (_SAMPLES_PER_PERIOD * model.cutoff_frequencies.max() * model.step)
        # The samples of a steady run have to stay valid as its end moves.
        longest_stride = 1 if model.problem.time.is_steady else 1 + model.steps // 1000
        self.stride = int(np.clip(steps_per_sample, 1, longest_stride))
        self._interval = self.stride * model.step

    def diagnose(self, samples: Array) -> Diagnosis:
        """Judge the run from the monitors' `samples`, of shape (times, monitors)."""
        last_samples = self._last_valid_levels() // self.stride
        traces = [trace[: last + 1] for trace, last in zip(samples.T, last_samples, strict=True)]
        peak = max(np.abs(trace).max() for trace in traces)
        if len(samples) < _MIN_SAMPLES or not peak:
            return Diagnosis([])
        beyond_table = self._warn_if_beyond_table(traces)
        if self._model.plan.capturing:
            return Diagnosis(self._warn_if_front_is_thick() + beyond_table)

        warnings = self._warn_if_unresolved(traces, peak)
        resolved, front = not warnings, None
        if (monitor := self._first_shock(traces, peak, resolved)) is not None:
            front = UncapturedFront(float(peak), self._period(traces, peak))
            warnings.append(
                f"A shock forms near {format_point(self.points[monitor])}. It is not captured, so the result beyond it "
                "is wrong. Use the explicit stepper with solver.shock_capturing, or add loss, or lower the amplitude."
            )
        return Diagnosis(warnings + beyond_table, resolved, front)

    def _last_valid_levels(self) -> Array:
        """Return for each monitor the last time level that the edge of the active region cannot have affected."""
        model, entries = self._model, self.sampler.tocoo()
        levels = np.full(_MONITOR_COUNT, model.steps)
        if model.stepper.last_valid_level is not None:
            np.minimum.at(levels, entries.row, model.stepper.last_valid_level[entries.col])
        return np.min(model.comm.allgather(levels), axis=0)

    def _warn_if_front_is_thick(self) -> list[str]:
        problem, plan = self._model.problem, self._model.plan
        periods = (
            RISE_TIME_IN_WIDTHS
            * captured_front_width(problem, plan.degree, plan.cell_counts)
            * (driving_frequency(problem) or 0)
        )
        if periods < _MAX_RISE_PERIODS:
            return []
        return [
            f"A captured front takes {periods:.0%} of a period to rise, so peaks and harmonics near one are too low. "
            "Lower mesh.accuracy, or raise mesh.max_frequency or mesh.cells."
        ]

    def _warn_if_unresolved(self, traces: list[Array], peak: float) -> list[str]:
        model = self._model
        axis, mesh_limit = mesh_frequency_limit(model.problem, model.plan.requirements, model.cutoff_frequencies)
        limit = min(mesh_limit, 1 / _MIN_STEPS_PER_PERIOD / model.step)
        # This Kaiser-windowed high-pass filter is ten periods long, and opens between 0.8 and 1.2 times the limit.
        # Unlike a spectrum, it is not disturbed by the ends of the trace.
        half_length = 5 / (limit * self._interval)
        if 2 * half_length >= model.steps // self.stride:
            return []
        lags = np.arange(-int(half_length), int(half_length) + 1)
        low_pass = np.sinc(2 * limit * self._interval * lags) * np.kaiser(len(lags), 6)
        size = padded_size(model.steps // self.stride + 1)
        high_pass = fft.rfft((lags == 0) - low_pass / low_pass.sum(), size)
        above = np.array([np.abs(apply_filter(trace, high_pass, size)[len(lags) :]).max(initial=0) for trace in traces])
        fraction = above.max() / peak
        if fraction < max(_UNRESOLVED_FRACTION, _UNRESOLVED_PER_ACCURACY * (model.plan.accuracy or 0)):
            return []
        along = f" along {AXES[axis]}" if model.space.dimension > 1 and limit == mesh_limit else ""
        return [
            f"Harmonics reach the limit of the mesh{along}: near {format_point(self.points[above.argmax()])}, "
            f"{fraction:.0%} of the amplitude lies above {limit:.3g} Hz. "
            "Raise mesh.max_frequency, or mesh.cells and time.steps."
        ]

    def _first_shock(self, traces: list[Array], peak: float, resolved: bool) -> int | None:
        """Return the first monitor that shows a shock front, or None.

        A front that has just formed rises much faster than it falls. An older one rings, which hides that asymmetry,
        but it is then steep all along the line.
        """
        model = self._model
        mesh_width = captured_front_width(model.problem, model.plan.degree, model.plan.cell_counts)
        steep = []
        for monitor, trace in _significant(traces, peak):
            medium = self._medium_at(monitor)
            f = pieces_of(medium.f)(trace)[:, 0]
            rate = np.diff(f) / self._interval
            arrival = np.argmax(np.abs(trace) > _SIGNIFICANT_FRACTION * np.abs(trace).max())
            travel_time = self._interval * (rate.argmax() if model.stepper.has_steady_load else arrival)
            loss = model.plan.loss(medium, model.problem.time.end)
            thinner_than_mesh = len(loss.rates) == 1 and 4 * loss.viscosity < np.ptp(f) * mesh_width
            # A plane wave breaks after a further 2 / (∂f/∂t). It counts as steep once that is under half the time
            # for which it has travelled.
            if rate.max() * travel_time > 4 and (not resolved or thinner_than_mesh):
                if not resolved and rate.max() > -_SHOCK_ASYMMETRY * rate.min():
                    return monitor
                steep.append(monitor)
        return steep[0] if len(steep) >= _MONITOR_COUNT / 2 else None

    def _medium_at(self, monitor: int) -> Medium:
        """Return the uniform medium that has the properties at a monitor."""
        problem = self._model.problem
        return problem.media[self._media[monitor]].local(np.clip(self.points[monitor], *problem.mesh.corners))

    def _period(self, traces: list[Array], peak: float) -> float:
        """Estimate the wave's period as 2π std(p) / std(∂p/∂t), at the first three monitors that it reaches."""
        first_traces = [trace / peak for _, trace in _significant(traces, peak)[:3]]
        return float(np.median([2 * np.pi * self._interval * np.std(p) / np.std(np.diff(p)) for p in first_traces]))

    def _warn_if_beyond_table(self, traces: list[Array]) -> list[str]:
        for medium, f in enumerate(self._model.functions):
            in_medium = [trace for trace, index in zip(traces, self._media, strict=True) if index == medium]
            reached = np.array([(trace.min(), trace.max()) for trace in in_medium])
            low, high = known_range(f)
            overshoot = _TABLE_OVERSHOOT * (high - low)
            if reached.size and (reached.min() < low - overshoot or reached.max() > high + overshoot):
                return [
                    f"The pressure runs from {reached.min():.3g} to {reached.max():.3g} Pa, but the table of f only "
                    f"from {low:.3g} to {high:.3g} Pa; f was continued in a straight line. Extend the table."
                ]
        return []


def _significant(traces: list[Array], peak: float) -> list[tuple[int, Array]]:
    """Return the index and the trace of each monitor whose pressure varies, and is not small against `peak`."""
    return [
        (monitor, trace)
        for monitor, trace in enumerate(traces)
        if np.abs(trace).max() >= _SIGNIFICANT_FRACTION * peak and np.ptp(trace) != 0
    ]
