"""The measurements as one vector, and the linear map from a run's record to it."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Sparse, length_along
from ..errors import InputError
from ..physics.problem import Problem
from ..quantities.trace import Response, filtered, padded_size
from ..stepping.interpolation import time_interpolation
from ..stepping.model import Model
from ..stepping.sweeps import Record
from .statistics.averaging import Bins, averaged


@dataclass(frozen=True, eq=False)
class Series:
    """One sensor's data.

    Attributes:
        abscissa: Time for a hydrophone, length along it for a curve.
        pressure: The data with any hydrophone response divided out.
        rows: Its place in the vector of all data.
        bins: Where the data are means of a longer record. `noise` is then that of a mean.
    """

    name: str
    in_time: bool
    abscissa: Array
    data: Array
    pressure: Array
    noise: float | None
    rows: slice
    response: Response | None = None
    bins: Bins | None = None

    @property
    def key(self) -> str:
        return f"{'hydrophone' if self.in_time else 'curve'}.{self.name}"


def check_data(problem: Problem) -> None:
    traces = {name: sensor.data for name, sensor in problem.hydrophone.items() if sensor.data is not None}
    for name, trace in traces.items():
        if trace.time[0] < -1e-6 * problem.time.end or trace.time[-1] > (1 + 1e-6) * problem.time.end:
            raise InputError(
                f"hydrophone.{name}.data: runs from {trace.time[0]:g} to {trace.time[-1]:g} s, outside the "
                f"simulated 0 to {problem.time.end:g} s. Raise time.end, cut it with window = [from, to], "
                "or check its time unit."
            )
    data = {f"hydrophone.{name}": trace.values for name, trace in traces.items()}
    data |= {f"curve.{name}": curve.data for name, curve in problem.curve.items() if curve.data is not None}
    if not data:
        raise InputError('there is nothing to fit: add data = "FILE" to a hydrophone or a curve.')
    for key, values in data.items():
        if (largest := np.abs(values).max()) and not 1e-30 < largest < 1e30:
            raise InputError(f"{key}.data: reaches {largest:g} Pa, which cannot be computed with; check its unit.")
    if sum(map(len, data.values())) < 5 or not any(map(np.ptp, data.values())):
        raise InputError(
            f"{next(iter(data))}.data: needs at least 5 samples that vary; check the file and its channel."
        )


def measured(problem: Problem, finest: float) -> list[Series]:
    """The sensors that have data, hydrophones first. A long record is averaged over times up to `finest`."""
    found: list[Series] = []

    def rows(count: int) -> slice:
        first = found[-1].rows.stop if found else 0
        return slice(first, first + count)

    for name, sensor in problem.hydrophone.items():
        if sensor.data is not None:
            trace, bins = averaged(sensor.data, finest)
            noise = bins.noise_of_means(sensor.noise, trace.values) if bins and sensor.noise else sensor.noise
            pressure, own = trace.deconvolved().values, rows(len(trace.time))
            found.append(Series(name, True, trace.time, trace.values, pressure, noise, own, trace.response, bins))
    for name, curve in problem.curve.items():
        if curve.data is not None:
            length = length_along(curve.coordinates)
            found.append(Series(name, False, length, curve.data, curve.data, curve.noise, rows(len(length))))
    return found


class Observer:
    """Takes a record of `model` to the data's times and points, through each hydrophone's response."""

    def __init__(self, model: Model, all_series: list[Series]) -> None:
        self._model, self._series = model, all_series
        self._column = {name: column for column, name in enumerate(model.problem.hydrophone)}
        self._size = padded_size(model.steps + 1)
        self._spectra = {s.name: s.response.on_grid(self._size, model.step) for s in all_series if s.response}

    def _interpolation(self, series: Series, delay: float) -> Sparse:
        """A mean is matched by two values, as far apart as its samples are spread."""
        shifts = [-series.bins.spread, series.bins.spread] if series.bins else [0]
        end, steps = self._model.problem.time.end, self._model.steps
        return sum(time_interpolation(end, steps, series.abscissa - delay + shift) for shift in shifts) / len(shifts)

    def trace(self, record: Record, series: Series) -> Array:
        """What the hydrophone would give at every step."""
        trace = record.traces[:, self._column[series.name]]
        return filtered(trace, self._spectra[series.name], self._size) if series.response else trace

    def __call__(self, record: Record, delay: float = 0.0, gain: float = 1.0) -> Array:
        """The hydrophones' clocks run `delay` ahead, and they read `gain` times too much."""
        return np.concatenate(
            [
                gain * (self._interpolation(series, delay) @ self.trace(record, series))
                if series.in_time
                else record.curves[-1, self._model.curve_rows[series.name]]
                for series in self._series
            ]
        )

    def transposed(self, weights: Array, delay: float = 0.0, gain: float = 1.0) -> Record:
        seeds = Record.zeros(self._model)
        for series in self._series:
            if series.in_time:
                spread = gain * (self._interpolation(series, delay).T @ weights[series.rows])
                if series.response:
                    spread = filtered(spread, self._spectra[series.name].conj(), self._size)
                seeds.traces[:, self._column[series.name]] = spread
            else:
                seeds.curves[-1, self._model.curve_rows[series.name]] = weights[series.rows]
        return seeds
