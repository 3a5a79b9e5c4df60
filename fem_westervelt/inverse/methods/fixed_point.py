"""The paper's formulas that give f at the measured pressures from one forward solve."""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ...arrays import Array
from ...errors import InputError
from ...models.finite_element.discrete import curve_rows
from ...models.interpolation import time_interpolation
from ...models.records import SensorRecord
from ...physics.nonlinearity import Nonlinearity, pieces_of
from ..basis import Basis
from ..experiment import Experiment
from ..state import Search
from .monotone import Monotone, monotone, well_apart

_DEGREE = 7  # of the splines that differentiate
_NO_KNOTS = 0.25  # of the range

type Bounds = tuple[float, float] | None
type Estimate = tuple[Array, Array]  # increasing pressures, and f there


def start(
    search: Search, rate_bounds: Bounds = None, inverse_rate_bounds: Bounds = None, linearised: bool = False
) -> "Scheme":
    """Accept the first guess."""
    experiment = search.experiment
    scheme = Scheme(experiment, search.basis, rate_bounds, inverse_rate_bounds, linearised)
    search.findings.noise = {
        one.name: level for one, level in zip(experiment.observations, scheme.noise, strict=True) if level
    }
    search.accept(search.evaluate(search.parameters.start))
    return scheme


def image_of(search: Search, scheme: "Scheme") -> Array:
    """The coefficients that the scheme makes of the latest iterate."""
    latest = search.latest
    return search.admissible.project(search.basis.fit(scheme(latest.f, latest.outcome.records[""]) - latest.f(0.0)))


class Scheme:
    """The map from one f to the next, from all sensors with data.

    Attributes:
        noise: Of each sensor; None where the data are exact.
    """

    def __init__(
        self, experiment: Experiment, basis: Basis, rate_bounds: Bounds, inverse_rate_bounds: Bounds, linearised: bool
    ) -> None:
        self._experiment, self._basis, self._linearised = experiment, basis, linearised
        self._rate_bounds, self._inverse_rate_bounds = rate_bounds, inverse_rate_bounds
        self._model = experiment.models.held[""]
        self._medium = experiment.parameters.nonlinearity.medium
        self._data = [monotone(observation) for observation in experiment.observations]
        self.noise = [data.noise for data in self._data]
        self._check()

    def _check(self) -> None:
        experiment, model, medium = self._experiment, self._model, self._medium
        in_time = {observation.in_time for observation in experiment.observations}
        for key, needs in (("rate_bounds", True), ("inverse_rate_bounds", False)):
            if (self._rate_bounds if needs else self._inverse_rate_bounds) and needs not in in_time:
                raise InputError(
                    f"reconstruction.{key}: applies only to {'time traces' if needs else 'curves'}; remove it."
                )
        for observation in experiment.observations:
            if observation.in_time:
                if model.problem.hydrophone[observation.name].bandwidth:
                    raise InputError(f'{observation.key}.bandwidth: only method = "newton" can honour it; use that.')
            else:
                if self._linearised:
                    raise InputError(
                        f'{observation.key}: the linearised formula takes time traces only; use method = "newton".'
                    )
                if not medium.diffusivity or medium.fractional_order < 1:
                    raise InputError(
                        f"{observation.key}: the final-time fixed point exists only with diffusivity > 0 and "
                        'fractional_order = 1. Use method = "newton".'
                    )
            if (model.sensor_media(observation.sensor) != model.sought).any():
                raise InputError(
                    f"{observation.key}: a fixed-point method needs the sensor inside the medium that is sought; "
                    'use method = "newton".'
                )

    def __call__(self, f: Nonlinearity, record: SensorRecord) -> Array:
        """The next f on the basis's grid. Where sensors overlap, their noise weighs them."""
        grid = self._basis.grid
        total, weight = np.zeros(len(grid)), np.zeros(len(grid))
        for data in self._data:
            pressure, values = (self._from_trace if data.observation.in_time else self._from_curve)(data, f, record)
            # Beyond its own pressures a sensor counts for less and less.
            beyond = np.abs(grid - np.clip(grid, pressure[0], pressure[-1]))
            share = 1 / ((data.noise or 1e-6 * np.ptp(grid)) ** 2 + (0.01 * beyond) ** 2)
            total += share * _continued(pressure, values, float(f(0.0)), grid)
            weight += share
        return total / weight

    def _from_trace(self, data: Monotone, f: Nonlinearity, record: SensorRecord) -> Estimate:
        """f(h) = 1 - (1 - f(p)) p_t / h', taken in its integrated form Φ_new(h) = Φ(p)."""
        model = self._model
        trace = record.traces[:, list(model.problem.hydrophone).index(data.observation.name)]
        times, measured = data.abscissa, data.values
        if (
            data.noise is None
            and 0 < times[0] < 1.5 * (times[1] - times[0])
            and (measured[0] - trace[0]) / (measured[1] - measured[0]) > 0.1
        ):
            times, measured = (
                np.r_[0, times],
                np.r_[trace[0], measured],
            )  # the initial pressure is a sample too
        computed = time_interpolation(model.problem.time.end, len(trace) - 1, times) @ trace
        if self._linearised:
            # The linearised formula: dF(η) = h - η, for the computed η.
            if (np.diff(computed) * np.diff(measured) <= 0).any():
                raise InputError(
                    f"{data.observation.key}: the first guess gives a trace that is not monotone; "
                    'use method = "newton".'
                )
            pressure, change = _derivative(computed, measured - computed)
            return pressure, f(pressure) + change
        gained = np.diff(computed - pieces_of(f)(computed, derivative=0)[:, 0])
        if self._rate_bounds is not None:
            rate = np.diff(computed) / np.diff(times)
            one_minus_f = np.divide(gained, np.diff(computed), out=1 - f(computed[1:]), where=rate != 0)
            gained = one_minus_f * np.clip(rate, *self._rate_bounds) * np.diff(times)
        return _derivative(measured, measured - np.r_[0, np.cumsum(gained)])

    def _from_curve(self, data: Monotone, f: Nonlinearity, record: SensorRecord) -> Estimate:
        """f(g) = f(p) - b Δ(g - p) / p_t, with the second derivative along the curve for Δ."""
        problem, step = self._model.problem, self._model.info.discretisation.step
        earlier, before, final = record.curves[:, curve_rows(problem.curve)[data.observation.name]][:, data.kept]
        rate = (3 * final - 4 * before + earlier) / (2 * step)
        # On a Dirichlet wall p_t vanishes, and the scheme says nothing.
        moving = np.abs(rate) > 1e-6 * np.abs(rate).max()
        if moving.sum() < 4:
            raise InputError(
                f'{data.observation.key}: the pressure stands still at the final time; use method = "newton".'
            )
        inverse_rate = np.clip(1 / rate[moving], *(self._inverse_rate_bounds or (-np.inf, np.inf)))
        curvature = make_interp_spline(data.abscissa, data.values - final, k=_DEGREE)(data.abscissa[moving], 2)
        values = f(final[moving]) - self._medium.diffusivity * curvature * inverse_rate
        return _evened(data.values[moving], values, rate[moving], float(f(0.0)))


def _evened(pressure: Array, values: Array, rate: Array, at_zero: float) -> Estimate:
    """The paper's smoothing operator for the final-time scheme: a least-squares quintic spline through f(0).

    Final-time data cannot tell a sharp rise of f just above p = 0 from a shift of all of it, and the iteration
    would keep whatever of that it once picked up. So the spline has no knots near 0, and points count
    for less where a small p_t magnifies their error.
    """
    order = np.argsort(pressure)
    pressure, values, weights = pressure[order], values[order], rate[order] ** 2
    low, high = min(pressure[0], 0), max(pressure[-1], 0)
    apart = pressure[well_apart(pressure, (high - low) / len(pressure))]
    inner = apart[2:-2:2]
    inner = inner[np.abs(inner) > _NO_KNOTS * (high - low)]
    knots = np.r_[[low] * 6, inner, [high] * 6]
    design = BSpline.design_matrix(np.r_[0.0, pressure], knots, 5).toarray()
    weights = np.r_[1e4, weights / weights.max()]
    coefficients = np.linalg.lstsq(weights[:, None] * design, weights * np.r_[at_zero, values])[0]
    finer = np.linspace(low, high, 400)
    return finer, BSpline(knots, coefficients, 5)(finer)


def _continued(pressure: Array, values: Array, at_zero: float, grid: Array) -> Array:
    """A spline through the values, bridged to the known f(0), and straight beyond."""
    gap, span = np.abs(np.clip(0, pressure[0], pressure[-1])), np.ptp(grid)
    if gap > 1e-3 * span:
        # A curve would swing over a long gap, so that one gets points on a line.
        nearest = np.abs(pressure).argmin()
        along = np.linspace(0, 1, 1 if gap < 0.05 * span else 20, endpoint=False)
        pressure = np.r_[pressure, along * pressure[nearest]]
        values = np.r_[values, at_zero + along * (values[nearest] - at_zero)]
    return Nonlinearity.table(pressure, values, "spline")(grid)


def _derivative(pressure: Array, integral: Array) -> Estimate:
    order = np.argsort(pressure)
    spline = make_interp_spline(pressure[order], integral[order], k=_DEGREE)
    finer = np.interp(np.arange(4 * len(order) - 3) / 4, np.arange(len(order)), pressure[order])
    return finer, spline(finer, 1)
