"""A hydrophone's time trace as an `Observation`."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Sparse
from ...models.interpolation import LowPass, time_interpolation
from ...models.records import SensorRecord
from ...physics.problem import Problem
from ...quantities.trace import Conversion, Trace, filtered, padded_size
from ..statistics.band_limit import Band
from ..statistics.binning import averaged
from ..statistics.noise import roughness
from .protocol import Changes, Observation


class Readout(NamedTuple):
    """How data differ from the pressure: their clock runs `delay` ahead, and they read gain · p + offset."""

    delay: float
    gain: float
    offset: float


class TraceObservation(Observation):
    """Takes a record through the hydrophone's response and its recorder, and then to the times of the data.

    Args:
        finest: A long record is averaged over times up to this.
        highest: The data and the model are compared only below this frequency; None compares all of them.

    Attributes:
        end: The time at which a model's record ends.
        column: Of this hydrophone in a record.
    """

    table, in_time = "hydrophone", True

    def __init__(
        self, problem: Problem, shot: str, sensor: str, first_row: int, finest: float, highest: float | None
    ) -> None:
        self.shot, self.sensor, self.end = shot, sensor, problem.time.end
        self._hydrophone, self.column = problem.hydrophone[sensor], list(problem.hydrophone).index(sensor)
        assert self._hydrophone.data is not None
        trace, self._bins = averaged(self._hydrophone.data, finest)
        self._conversion, self._response = trace.conversion or Conversion(), trace.response
        self.abscissa, self.data, self.pressure = trace.time, trace.values, trace.deconvolved().values
        self.noise = self._hydrophone.noise
        if self._bins:
            self.noise = self.noise and self._bins.noise_of_means(self.noise, trace.values)
            self.samples_per_datum = self._bins.count
        self._band = Band.up_to(highest, trace.time, trace.values) if highest else None
        if self._band:
            self.abscissa, self.data, self.aliasing = self._band.abscissa, self._band(self.data), self._band.aliasing
            self.noise = self.noise and float(np.hypot(self.noise * self._band.noise_factor, self.aliasing))
            self.is_band_limited = True
            self.samples_per_datum /= self._band.noise_factor**2
        if drives := _recorded_drives(problem):
            relative = max(roughness(drive.values) / (np.abs(drive.values).max() or 1) for drive in drives)
            self.drive_noise = float(relative * np.abs(trace.values).max())
        self.rows = slice(first_row, first_row + len(self.data))
        # A fit alternates between a few models, each with its own number of steps.
        self._low_pass = functools.lru_cache(4)(functools.partial(LowPass, self.end))
        self._response_on = functools.lru_cache(4)(self._response_on_grid)

    def readout(self, changes: Changes) -> Readout:
        old, prefix = self._conversion, f"hydrophone.{self.sensor}"
        new = replace(old, **{key: changes.get(f"{prefix}.{key}", value) for key, value in old.adjustable().items()})
        return Readout(new.delay - old.delay, old.scale / new.scale, (new.offset - old.offset) * old.scale)

    def gain(self, changes: Changes) -> float:
        return self.readout(changes).gain

    def recorded(self, record: SensorRecord, changes: Changes) -> Array:
        """Return what the hydrophone and its recorder would give at every time of the record."""
        trace, steps = record.traces[:, self.column], len(record.traces) - 1
        if self._response:
            trace = filtered(trace, self._response_on(steps), padded_size(steps + 1))
        recorder = self._recorder(steps, changes)
        return recorder(trace) if recorder else trace

    def sample(self, record: SensorRecord, changes: Changes) -> Array:
        samples = self._interpolation(len(record.traces) - 1, changes) @ self.recorded(record, changes)
        return self._band(samples) if self._band else samples

    def predict(self, record: SensorRecord, changes: Changes) -> Array:
        return self.sample(record, changes) + self.readout(changes).offset

    def add_transpose(self, weights: Array, changes: Changes, seeds: SensorRecord) -> None:
        steps = len(seeds.traces) - 1
        spread = self._interpolation(steps, changes).T @ (self._band.transposed(weights) if self._band else weights)
        if recorder := self._recorder(steps, changes):
            spread = recorder.transposed(spread)
        if self._response:
            spread = filtered(spread, self._response_on(steps).conj(), padded_size(steps + 1))
        seeds.traces[:, self.column] += spread

    def noise_of_a_sample(self, of_a_datum: float) -> float:
        of_a_mean = of_a_datum / (self._band.noise_factor if self._band else 1)
        return self._hydrophone.noise or (self._bins.noise_of_samples(of_a_mean) if self._bins else of_a_mean)

    def _response_on_grid(self, steps: int) -> Array:
        assert self._response
        return self._response.on_grid(padded_size(steps + 1), self.end / steps)

    def _recorder(self, steps: int, changes: Changes) -> LowPass | None:
        bandwidth = changes.get(f"hydrophone.{self.sensor}.bandwidth", self._hydrophone.bandwidth)
        return self._low_pass(steps, bandwidth) if bandwidth else None

    def _interpolation(self, steps: int, changes: Changes) -> Sparse:
        """A mean of samples is matched by two values, as far apart as those samples are spread."""
        delay, gain, _ = self.readout(changes)
        shifts = [-self._bins.spread, self._bins.spread] if self._bins else [0]
        times = self._band.times if self._band else self.abscissa
        return sum(time_interpolation(self.end, steps, times - delay + shift) for shift in shifts) * (
            gain / len(shifts)
        )


def _recorded_drives(problem: Problem) -> list[Trace]:
    drives = [
        *(function.evaluate for function in problem.functions.values()),
        *(source.drive for source in problem.transducer.values()),
    ]
    return [drive for drive in drives if isinstance(drive, Trace)]
