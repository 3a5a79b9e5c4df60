"""The fixed-point map of Kaltenbacher and Rundell, which gives f at the measured pressures from one forward solve.

In the formulas, p is the pressure computed with the present f, h is a measured trace, g is the measured final pressure
along a curve, b is the diffusivity, and Φ(p) = p - ∫₀ᵖ f.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ...arrays import Array
from ...errors import InputError
from ...models.finite_element.discrete import curve_rows
from ...models.interpolation import time_interpolation
from ...models.records import SensorRecord
from ...physics.nonlinearity import Nonlinearity, pieces_of
from ..experiment import Experiment
from ..state import Findings, FitState, Iterate
from .monotone import MonotoneData, monotone_data, well_separated

_SPLINE_DEGREE = 7  # The data are differentiated by interpolating splines of this degree.
_KNOT_FREE_RANGE = 0.25  # The final-time smoother has no knots within this part of the range from p = 0.

type Bounds = tuple[float, float] | None
type Samples = tuple[Array, Array]  # They are increasing pressures, and f there.


class FixedPointMap:
    """The map from one iterate to the coefficients of the next f, from all sensors with data.

    Args:
        rate_bounds, inverse_rate_bounds: See `Picard`.
        linearised: Use the formula that holds to first order in f for a field that is uniform in space.

    Attributes:
        noise: The noise level of each observation, or None where its data are exact.
    """

    def __init__(
        self,
        experiment: Experiment,
        rate_bounds: Bounds = None,
        inverse_rate_bounds: Bounds = None,
        linearised: bool = False,
    ) -> None:
        self._f, self._model, self._linearised = (
            experiment.parameters.nonlinearity,
            experiment.models.local[""],
            linearised,
        )
        self._rate_bounds, self._inverse_rate_bounds = rate_bounds, inverse_rate_bounds
        self._data = [monotone_data(observation) for observation in experiment.observations]
        self.noise = [data.noise for data in self._data]
        self._check()

    def initial_state(self, state: FitState) -> FitState:
        """Return the state with the first guess as its iterate, and the noise as its findings."""
        findings = Findings(noise={data.observation.name: data.noise for data in self._data if data.noise})
        return replace(state, findings=findings).with_iterate(state.evaluate(state.parameters.start))

    def __call__(self, iterate: Iterate) -> Array:
        """Return the admissible coefficients of the next f. Where sensors overlap, their noise weights them."""
        f, record, grid = iterate.f, iterate.solution.records[""], self._f.basis.grid
        weighted_sum, total_weight = np.zeros(len(grid)), np.zeros(len(grid))
        for data in self._data:
            pressure, values = (self._from_trace if data.observation.in_time else self._from_curve)(data, f, record)
            # Beyond its own pressures a sensor counts for less and less.
            distance = np.abs(grid - np.clip(grid, pressure[0], pressure[-1]))
            weight = 1 / ((data.noise or 1e-6 * np.ptp(grid)) ** 2 + (0.01 * distance) ** 2)
            weighted_sum += weight * _extended_to_grid(pressure, values, float(f(0.0)), grid)
            total_weight += weight
        return self._f.admissible.project(self._f.basis.fit(weighted_sum / total_weight - f(0.0)))

    def _check(self) -> None:
        observations, model, medium = [data.observation for data in self._data], self._model, self._f.medium
        if self._rate_bounds and not any(observation.in_time for observation in observations):
            raise InputError("reconstruction.rate_bounds: applies only to time traces; remove it.")
        if self._inverse_rate_bounds and all(observation.in_time for observation in observations):
            raise InputError("reconstruction.inverse_rate_bounds: applies only to curves; remove it.")
        for observation in observations:
            if observation.in_time:
                if model.problem.receivers[observation.name].bandwidth:
                    raise InputError(f'{observation.key}.bandwidth: only method = "newton" can honour it; use that.')
            elif self._linearised:
                raise InputError(
                    f'{observation.key}: the linearised formula takes time traces only; use method = "newton".'
                )
            elif not medium.diffusivity or medium.fractional_order < 1:
                raise InputError(
                    f"{observation.key}: the final-time fixed point exists only with diffusivity > 0 and "
                    'fractional_order = 1. Use method = "newton".'
                )
            if (model.sensor_media(observation.sensor) != model.sought).any():
                raise InputError(
                    f"{observation.key}: a fixed-point method needs the sensor inside the medium that is sought; "
                    'use method = "newton".'
                )

    def _from_trace(self, data: MonotoneData, f: Nonlinearity, record: SensorRecord) -> Samples:
        """Apply f_new(h) = 1 - (1 - f(p)) p_t / h_t in its integrated form, Φ_new(h) = Φ(p)."""
        problem = self._model.problem
        trace = record.traces[:, list(problem.receivers).index(data.observation.name)]
        times, measured = data.abscissa, data.values
        # If exact data begin one sample after t = 0, the known initial pressure serves as a further sample.
        begins_one_sample_late = 0 < times[0] < 1.5 * (times[1] - times[0])
        if (
            data.noise is None
            and begins_one_sample_late
            and (measured[0] - trace[0]) / (measured[1] - measured[0]) > 0.1
        ):
            times, measured = np.r_[0, times], np.r_[trace[0], measured]
        computed = time_interpolation(problem.time.end, len(trace) - 1, times) @ trace
        if self._linearised:
            if (np.diff(computed) * np.diff(measured) <= 0).any():
                raise InputError(
                    f"{data.observation.key}: the first guess gives a trace that is not monotone; "
                    'use method = "newton".'
                )
            # To first order, the change of ∫f at the computed pressure is h - p.
            pressure, change = _differentiated(computed, measured - computed)
            return pressure, f(pressure) + change
        phi_increments = np.diff(computed - pieces_of(f)(computed, derivative=0)[:, 0])
        if self._rate_bounds is not None:
            rate = np.diff(computed) / np.diff(times)
            one_minus_f = np.divide(phi_increments, np.diff(computed), out=1 - f(computed[1:]), where=rate != 0)
            phi_increments = one_minus_f * np.clip(rate, *self._rate_bounds) * np.diff(times)
        return _differentiated(measured, measured - np.r_[0, np.cumsum(phi_increments)])

    def _from_curve(self, data: MonotoneData, f: Nonlinearity, record: SensorRecord) -> Samples:
        """Apply f_new(g) = f(p) - b Δ(g - p) / p_t, with the second derivative along the curve for Δ."""
        problem, step = self._model.problem, self._model.info.discretisation.step
        third_last, second_last, final = record.curves[:, curve_rows(problem.curve)[data.observation.name]][
            :, data.indices
        ]
        rate = (3 * final - 4 * second_last + third_last) / (2 * step)
        # On a Dirichlet wall p_t vanishes, and the formula says nothing.
        moving = np.abs(rate) > 1e-6 * np.abs(rate).max()
        if moving.sum() < 4:
            raise InputError(
                f'{data.observation.key}: the pressure stands still at the final time; use method = "newton".'
            )
        inverse_rate = np.clip(1 / rate[moving], *(self._inverse_rate_bounds or (-np.inf, np.inf)))
        curvature = make_interp_spline(data.abscissa, data.values - final, k=_SPLINE_DEGREE)(data.abscissa[moving], 2)
        values = f(final[moving]) - self._f.medium.diffusivity * curvature * inverse_rate
        return _smoothed(data.values[moving], values, rate[moving], float(f(0.0)))


def _smoothed(pressure: Array, values: Array, rate: Array, f_at_zero: float) -> Samples:
    """Apply the paper's smoothing operator for final-time data: a least-squares quintic spline through f(0).

    Such data cannot tell a sharp rise of f just above p = 0 from a shift of all of it, and the iteration would keep
    any such rise that it once picked up. So the spline has no knots near 0. Points count for less where a small
    `rate` p_t magnifies their error.
    """
    order = np.argsort(pressure)
    pressure, values, weights = pressure[order], values[order], rate[order] ** 2
    low, high = min(pressure[0], 0), max(pressure[-1], 0)
    inner_knots = pressure[well_separated(pressure, (high - low) / len(pressure))][2:-2:2]
    inner_knots = inner_knots[np.abs(inner_knots) > _KNOT_FREE_RANGE * (high - low)]
    knots = np.r_[[low] * 6, inner_knots, [high] * 6]
    design = BSpline.design_matrix(np.r_[0.0, pressure], knots, 5).toarray()
    weights = np.r_[1e4, weights / weights.max()]
    coefficients = np.linalg.lstsq(weights[:, None] * design, weights * np.r_[f_at_zero, values])[0]
    grid = np.linspace(low, high, 400)
    return grid, BSpline(knots, coefficients, 5)(grid)


def _extended_to_grid(pressure: Array, values: Array, f_at_zero: float, grid: Array) -> Array:
    """Evaluate on `grid` a spline through the samples, which is bridged to the known f(0) and is straight beyond."""
    gap, span = np.abs(np.clip(0, pressure[0], pressure[-1])), np.ptp(grid)
    if gap > 1e-3 * span:
        # A spline would swing over a long gap, so such a gap is filled with points on a line.
        nearest = np.abs(pressure).argmin()
        fractions = np.linspace(0, 1, 1 if gap < 0.05 * span else 20, endpoint=False)
        pressure = np.r_[pressure, fractions * pressure[nearest]]
        values = np.r_[values, f_at_zero + fractions * (values[nearest] - f_at_zero)]
    return Nonlinearity.table(pressure, values, "spline")(grid)


def _differentiated(pressure: Array, integral: Array) -> Samples:
    """Return the derivative of `integral` with respect to the pressure, on a grid four times as fine."""
    order = np.argsort(pressure)
    spline = make_interp_spline(pressure[order], integral[order], k=_SPLINE_DEGREE)
    grid = np.interp(np.arange(4 * len(order) - 3) / 4, np.arange(len(order)), pressure[order])
    return grid, spline(grid, 1)
