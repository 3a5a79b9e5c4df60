"""The measurements as one vector, and the linear map from a run's record to it."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Sparse, length_along
from ..errors import InputError
from ..physics.problem import Problem
from ..quantities.trace import Conversion, Response, Trace, filtered, padded_size
from ..stepping.interpolation import LowPass, time_interpolation
from ..stepping.model import curve_rows
from ..stepping.sweeps import FINAL_LEVELS, Record
from .statistics.averaging import Bins, averaged
from .statistics.banding import Band
from .statistics.noise import roughness


@dataclass(frozen=True, eq=False)
class Series:
    """One sensor's data.

    Attributes:
        abscissa: Time for a hydrophone, length along it for a curve.
        pressure: The data with any hydrophone response divided out.
        rows: Its place in the vector of all data.
        drive_noise: Where a recording drives the model, about how much of its noise shows in the residual.
        bins: Where the data are means of a longer record. `noise` is then that of a mean.
        band: Where the data, or those means, were cut to a band. `noise` is then that of what is left.
    """

    shot: str
    sensor: str
    in_time: bool
    abscissa: Array
    data: Array
    pressure: Array
    noise: float | None
    rows: slice
    drive_noise: float | None = None
    response: Response | None = None
    bins: Bins | None = None
    band: Band | None = None

    @property
    def key(self) -> str:
        return f"{f'shot.{self.shot}.' * bool(self.shot)}{'hydrophone' if self.in_time else 'curve'}.{self.sensor}"

    @property
    def name(self) -> str:
        return f"{self.shot}.{self.sensor}" if self.shot else self.sensor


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


def measured(problem: Problem, shot: str, finest: float, highest: float | None, first_row: int) -> list[Series]:
    """A shot's sensors that have data, hydrophones first.

    A long record is averaged over times up to `finest`, and any is cut to the frequencies below `highest`.
    """
    found: list[Series] = []

    def rows(count: int) -> slice:
        first = found[-1].rows.stop if found else first_row
        return slice(first, first + count)

    relative = [roughness(own.values) / (np.abs(own.values).max() or 1) for own in recorded_drives(problem)]
    for name, sensor in problem.hydrophone.items():
        if sensor.data is not None:
            trace, bins = averaged(sensor.data, finest)
            noise = bins.noise_of_means(sensor.noise, trace.values) if bins and sensor.noise else sensor.noise
            time, values, band = (
                trace.time,
                trace.values,
                Band.up_to(highest, trace.time, trace.values) if highest else None,
            )
            if band is not None:
                time, values = band.abscissa, band(values)
                noise = noise and float(np.hypot(noise * band.noise_factor, band.aliasing))
            arrays = time, values, trace.deconvolved().values
            noisy = float(max(relative) * np.abs(trace.values).max()) if relative else None
            found.append(Series(shot, name, True, *arrays, noise, rows(len(time)), noisy, trace.response, bins, band))
    for name, curve in problem.curve.items():
        if curve.data is not None:
            length = length_along(curve.coordinates)
            found.append(Series(shot, name, False, length, curve.data, curve.data, curve.noise, rows(len(length))))
    return found


def recorded_drives(problem: Problem) -> list[Trace]:
    drives = [
        *(own.evaluate for own in problem.functions.values()),
        *(own.drive for own in problem.transducer.values()),
    ]
    return [drive for drive in drives if isinstance(drive, Trace)]


class Readout(NamedTuple):
    """How data differ from the pressure: their clock runs `delay` ahead, and they read gain · p + offset."""

    delay: float
    gain: float
    offset: float


class Observer:
    """Takes a shot's record to its data's times and points, through each hydrophone's response and recorder.

    `changes` are what the unknowns have made of some of the problem's paths.
    """

    def __init__(self, problem: Problem, steps: int, all_series: list[Series]) -> None:
        self._problem, self._steps, self._series = problem, steps, all_series
        self.step, self.rows = problem.time.end / steps, slice(all_series[0].rows.start, all_series[-1].rows.stop)
        self._column = {name: column for column, name in enumerate(problem.hydrophone)}
        self._size, self._curve_rows = padded_size(steps + 1), curve_rows(problem.curve)
        self._spectra = {s.sensor: s.response.on_grid(self._size, self.step) for s in all_series if s.response}
        self._low_pass = functools.lru_cache(len(all_series))(functools.partial(LowPass, problem.time.end, steps))

    def readout(self, series: Series, changes: dict[str, float]) -> Readout:
        data = self._problem.hydrophone[series.sensor].data
        old = (data and data.conversion) or Conversion()
        new = replace(
            old, **{key: changes.get(f"hydrophone.{series.sensor}.{key}", own) for key, own in old.adjustable().items()}
        )
        return Readout(new.delay - old.delay, old.scale / new.scale, (new.offset - old.offset) * old.scale)

    def _recorder(self, series: Series, changes: dict[str, float]) -> LowPass | None:
        bandwidth = changes.get(
            f"hydrophone.{series.sensor}.bandwidth", self._problem.hydrophone[series.sensor].bandwidth
        )
        return self._low_pass(bandwidth) if bandwidth else None

    def _to_data(self, series: Series, changes: dict[str, float]) -> Sparse:
        """A mean is matched by two values, as far apart as its samples are spread."""
        (delay, gain, _), end = self.readout(series, changes), self._problem.time.end
        shifts = [-series.bins.spread, series.bins.spread] if series.bins else [0]
        times = series.band.times if series.band else series.abscissa
        return sum(time_interpolation(end, self._steps, times - delay + own) for own in shifts) * (gain / len(shifts))

    def _as_data(self, record: Record, series: Series, changes: dict[str, float]) -> Array:
        samples = self._to_data(series, changes) @ self.trace(record, series, changes)
        return series.band(samples) if series.band else samples

    def trace(self, record: Record, series: Series, changes: dict[str, float]) -> Array:
        """What the hydrophone and its recorder would give at every step."""
        trace, recorder = record.traces[:, self._column[series.sensor]], self._recorder(series, changes)
        trace = filtered(trace, self._spectra[series.sensor], self._size) if series.response else trace
        return recorder(trace) if recorder else trace

    def linear(self, record: Record, changes: dict[str, float]) -> Array:
        """Without the offsets, as a tangent needs it."""
        return np.concatenate(
            [
                self._as_data(record, series, changes)
                if series.in_time
                else record.curves[-1, self._curve_rows[series.sensor]]
                for series in self._series
            ]
        )

    def __call__(self, record: Record, changes: dict[str, float]) -> Array:
        offsets = [self.readout(series, changes).offset if series.in_time else 0.0 for series in self._series]
        return self.linear(record, changes) + np.repeat(offsets, [len(series.data) for series in self._series])

    def transposed(self, weights: Array, changes: dict[str, float]) -> Record:
        """Of `linear`."""
        points = sum(len(curve.coordinates) for curve in self._problem.curve.values())
        seeds = Record(np.zeros((self._steps + 1, len(self._column))), np.zeros((FINAL_LEVELS, points)))
        for series in self._series:
            own = weights[series.rows.start - self.rows.start : series.rows.stop - self.rows.start]
            if series.in_time:
                own = series.band.transposed(own) if series.band else own
                spread, recorder = self._to_data(series, changes).T @ own, self._recorder(series, changes)
                spread = recorder.transposed(spread) if recorder else spread
                if series.response:
                    spread = filtered(spread, self._spectra[series.sensor].conj(), self._size)
                seeds.traces[:, self._column[series.sensor]] = spread
            else:
                seeds.curves[-1, self._curve_rows[series.sensor]] = own
        return seeds
