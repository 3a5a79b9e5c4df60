"""Warnings about a run, from the pressure along a line through the domain."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..physics.nonlinearity import known_range, pieces_of
from ..planning.directions import limit_of_mesh
from ..planning.fronts import RISE, carried_width
from ..planning.sources import driving_frequency
from ..quantities.functions import AXES
from ..quantities.trace import filtered, padded_size

_MONITORS = 24
_SAMPLES_PER_PERIOD = 64  # at the limit of the mesh; finer steps show nothing more
_THICK_FRONT = 0.05  # of a period
_SHARE_OVER_ACCURACY = 10  # what lies just above the limit is still mostly right


def as_text(point: Iterable[float]) -> str:
    return f"({', '.join(f'{round(coordinate, 15) + 0:.3g}' for coordinate in point)}) m"


class Monitors:
    """Points along the first transducer's beam, or else across the domain. Collective.

    Attributes:
        in_mesh: Whether each of the `points` lies in the mesh. The others record zeros.
        stride: They are sampled at every so many levels.
        front: After `warnings`: if there was a front that the mesh did not resolve, what a `Requirements` needs of it.
        resolved: After `warnings`: False if the harmonics reached the limit of the mesh.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model = model
        self.front: dict[str, float] = {}
        self.resolved = True
        low, high = model.problem.mesh.corners
        fractions = (np.arange(_MONITORS)[:, None] + 0.5) / _MONITORS
        self.points = low + fractions * (high - low)
        for aperture, source in zip(model.operators.apertures[:1], model.problem.transducer.values(), strict=False):
            direction = aperture.normal if source.focus is None else source.focus - aperture.centre
            direction = direction / (np.linalg.norm(direction) or 1)
            self.points = aperture.centre + fractions * direction * (np.abs(direction) @ (high - low))
        self.sampler, self.in_mesh = model.operators.sampler(self.points)
        self._media = model.media_at(self.sampler)
        self.stride = int(
            np.clip(1 / (_SAMPLES_PER_PERIOD * model.carried.max() * model.step), 1, 1 + model.steps // 1000)
        )
        self._interval = self.stride * model.step

    def warnings(self, traces: Array) -> list[str]:
        """`traces` has a column for each monitor."""
        columns = [
            trace[: last // self.stride + 1] for trace, last in zip(traces.T, self._last_right_levels(), strict=True)
        ]
        self._peak = max(np.abs(trace).max() for trace in columns)
        if len(traces) < 16 or not self._peak:
            return []
        if self._model.plan.capturing:
            return [*self._thick_front(), *self._beyond_table(columns)]
        unresolved = self._unresolved(columns)
        self.resolved = not unresolved
        return [*unresolved, *self._shock(columns, bool(unresolved)), *self._beyond_table(columns)]

    def _thick_front(self) -> list[str]:
        problem, plan = self._model.problem, self._model.plan
        periods = RISE * carried_width(problem, plan.degree, plan.cell_counts) * (driving_frequency(problem) or 0)
        if periods < _THICK_FRONT:
            return []
        return [
            f"A captured front takes {periods:.0%} of a period to rise, so peaks and harmonics near one are too low. "
            "Lower mesh.accuracy, or raise mesh.max_frequency or mesh.cells."
        ]

    def _last_right_levels(self) -> Array:
        model, entries = self._model, self.sampler.tocoo()
        levels = np.full(_MONITORS, model.steps)
        if model.stepper.last_right_level is not None:
            np.minimum.at(levels, entries.row, model.stepper.last_right_level[entries.col])
        return np.min(model.comm.allgather(levels), axis=0)

    def _where(self, monitor: int) -> str:
        return as_text(self.points[monitor])

    def _unresolved(self, traces: list[Array]) -> list[str]:
        model = self._model
        axis, carried = limit_of_mesh(model.problem, model.plan.requirements, model.carried)
        limit = min(carried, 0.125 / model.step)
        # A high-pass filter from 0.8 to 1.2 times the limit. Unlike a spectrum, it does not see the record's ends.
        if 10 / (limit * self._interval) >= model.steps // self.stride:
            return []
        lags = np.arange(-int(5 / (limit * self._interval)), int(5 / (limit * self._interval)) + 1)
        taps = np.sinc(2 * limit * self._interval * lags) * np.kaiser(len(lags), 6)
        size = padded_size(model.steps // self.stride + 1)
        spectrum = fft.rfft((lags == 0) - taps / taps.sum(), size)
        high = np.array([np.abs(filtered(trace, spectrum, size)[len(lags) :]).max(initial=0) for trace in traces])
        share = high.max() / self._peak
        if share < max(0.01, _SHARE_OVER_ACCURACY * (model.plan.accuracy or 0)):
            return []
        along = f" along {AXES[axis]}" if model.space.dimension > 1 and limit == carried else ""
        return [
            f"Harmonics reach the limit of the mesh{along}: near {self._where(int(high.argmax()))}, {share:.0%} of "
            f"the amplitude lies above {limit:.3g} Hz. Raise mesh.max_frequency, or mesh.cells and time.steps."
        ]

    def _shock(self, traces: list[Array], unresolved: bool) -> list[str]:
        """A young front is lopsided. An old one rings, but is then steep all along the line."""
        model, steep, lopsided, periods = self._model, [], [], []
        width = carried_width(model.problem, model.plan.degree, model.plan.cell_counts)
        for monitor, trace in enumerate(traces):
            if np.abs(trace).max() < 0.1 * self._peak or np.ptp(trace) == 0:
                continue
            medium = self._media[monitor]
            f, loss = pieces_of(model.functions[medium])(trace)[:, 0], model.stepper.system.relaxations[medium]
            rate, arrival = np.diff(f) / self._interval, np.argmax(np.abs(trace) > 0.1 * np.abs(trace).max())
            travelled = self._interval * (rate.argmax() if model.stepper.has_steady else arrival)
            too_thin = len(loss.rates) == 1 and 4 * loss.viscosity < np.ptp(f) * width
            # A plane wave breaks 2 / (∂f/∂t) later; half of the way behind it is near enough.
            if rate.max() * travelled > 4 and (unresolved or too_thin):
                steep.append(monitor)
                lopsided += [monitor] * bool(unresolved and rate.max() > -3 * rate.min())
            periods.append(
                2 * np.pi * self._interval * np.std(trace / self._peak) / np.std(np.diff(trace / self._peak))
            )
        if not lopsided and len(steep) < _MONITORS / 2:
            return []
        self.front = {"front": float(self._peak), "period": float(np.median(periods[:3]))}
        return [
            f"A shock forms near {self._where((lopsided or steep)[0])}. It is not captured, so the result beyond it is "
            "wrong. Use the explicit stepper with solver.shock_capturing, or add loss, or lower the amplitude."
        ]

    def _beyond_table(self, traces: list[Array]) -> list[str]:
        for medium, f in enumerate(self._model.functions):
            ranges = [(own.min(), own.max()) for own, at in zip(traces, self._media, strict=True) if at == medium]
            (low, high), reached = known_range(f), np.array(ranges)
            slack = 0.02 * (high - low)
            if reached.size and (reached.min() < low - slack or reached.max() > high + slack):
                return [
                    f"The pressure runs from {reached.min():.3g} to {reached.max():.3g} Pa, but the table of f only "
                    f"from {low:.3g} to {high:.3g} Pa; f was continued in a straight line. Extend the table."
                ]
        return []
