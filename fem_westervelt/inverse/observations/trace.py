"""A hydrophone's time trace as an `Observation`."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...arrays import Array, Sparse
from ...errors import InputError
from ...models.interpolation import LowPass, time_interpolation
from ...models.records import SensorRecord
from ...physics.calibrations import recorded_drives
from ...physics.problem import Problem
from ...physics.receivers import hydrophone_name
from ...physics.response_uncertainty import response_error_factor
from ...quantities.trace import Conversion, apply_filter, padded_size
from ..statistics.band_limit import BandLimit
from ..statistics.binning import binned
from ..statistics.noise import white_noise_level
from .protocol import Changes, ModelLimits, Observation


class Readout(NamedTuple):
    """How data differ from the pressure: their clock runs `delay` ahead, and they read gain · p + offset."""

    delay: float
    gain: float
    offset: float


class TraceObservation(Observation):
    """Takes a record through the hydrophone's response and its recorder, and then to the times of the data.

    Attributes:
        end: The time at which a model's record ends.
        column: The index of this hydrophone in a record.
    """

    table, in_time = "hydrophone", True

    def __init__(self, problem: Problem, shot: str, sensor: str, limits: ModelLimits) -> None:
        self.shot, self.sensor, self.end = shot, sensor, problem.time.end
        self._hydrophone, self.column = problem.receivers[sensor], list(problem.receivers).index(sensor)
        assert self._hydrophone.data is not None
        trace, self._bins = binned(self._hydrophone.data, limits.time_resolution)
        self._conversion, self._response = trace.conversion or Conversion(), trace.response
        self.abscissa, self.data, self.pressure = trace.time, trace.values, trace.deconvolved().values
        self.noise = self._hydrophone.noise
        if self._bins:
            self.noise = self.noise and self._bins.noise_of_means(self.noise, trace.values)
            self.samples_per_datum = self._bins.count
        self._band = BandLimit.up_to(limits.bandwidth, trace.time, trace.values) if limits.bandwidth else None
        if self._band:
            self.abscissa, self.data, self.aliasing = self._band.abscissa, self._band(self.data), self._band.aliasing
            self.noise = self.noise and float(np.hypot(self.noise * self._band.noise_factor, self.aliasing))
            self.is_band_limited = True
            self.samples_per_datum /= self._band.noise_factor**2
        if drives := recorded_drives(problem).values():
            relative = max(white_noise_level(drive.values) / (np.abs(drive.values).max() or 1) for drive in drives)
            self.drive_noise = float(relative * np.abs(trace.values).max())
        # A fit alternates between a few models, each with its own number of steps.
        self._low_pass = functools.lru_cache(4)(functools.partial(LowPass, self.end))
        self._response_on = functools.lru_cache(4)(self._response_on_grid)

    @staticmethod
    def measurements(problem: Problem) -> dict[str, Array]:
        traces, end = (
            {name: sensor.data for name, sensor in problem.receivers.items() if sensor.data},
            problem.time.end,
        )
        for name, trace in traces.items():
            if trace.time[0] < -1e-6 * end or trace.time[-1] > (1 + 1e-6) * end:
                raise InputError(
                    f"hydrophone.{name}.data: runs from {trace.time[0]:g} to {trace.time[-1]:g} s, outside the "
                    f"simulated 0 to {end:g} s. Raise time.end, cut it with window = [from, to], "
                    "or check its time unit."
                )
        return {name: trace.values for name, trace in traces.items()}

    def readout(self, changes: Changes) -> Readout:
        old, prefix = self._conversion, f"hydrophone.{hydrophone_name(self.sensor)}"
        new = replace(old, **{key: changes.get(f"{prefix}.{key}", value) for key, value in old.adjustable().items()})
        return Readout(new.delay - old.delay, old.scale / new.scale, (new.offset - old.offset) * old.scale)

    def gain(self, changes: Changes) -> float:
        return self.readout(changes).gain

    def recorded(self, record: SensorRecord, changes: Changes) -> Array:
        """Return what the hydrophone and its recorder would give at every time of the record."""
        trace, steps = record.traces[:, self.column], len(record.traces) - 1
        if (response := self._true_response(steps, changes)) is not None:
            trace = apply_filter(trace, response, padded_size(steps + 1))
        recorder = self._recorder(steps, changes)
        return recorder(trace) if recorder else trace

    def sample(self, record: SensorRecord, changes: Changes) -> Array:
        samples = self._interpolation(len(record.traces) - 1, changes) @ self.recorded(record, changes)
        return self._band(samples) if self._band else samples

    def predict(self, record: SensorRecord, changes: Changes) -> Array:
        return self.sample(record, changes) + self.readout(changes).offset

    def add_transpose(self, weights: Array, changes: Changes, seeds: SensorRecord) -> None:
        steps = len(seeds.traces) - 1
        at_levels = self._interpolation(steps, changes).T @ (self._band.transposed(weights) if self._band else weights)
        if recorder := self._recorder(steps, changes):
            at_levels = recorder.transposed(at_levels)
        if (response := self._true_response(steps, changes)) is not None:
            at_levels = apply_filter(at_levels, response.conj(), padded_size(steps + 1))
        seeds.traces[:, self.column] += at_levels

    def noise_of_a_sample(self, of_a_datum: float) -> float:
        of_a_mean = of_a_datum / (self._band.noise_factor if self._band else 1)
        return self._hydrophone.noise or (self._bins.noise_of_samples(of_a_mean) if self._bins else of_a_mean)

    def _true_response(self, steps: int, changes: Changes) -> Array | None:
        """Return the stated response times its fitted error on the grid of a record, or None if there is neither."""
        stated = self._response_on(steps) if self._response else None
        if self._hydrophone.response_uncertainty is None:
            return stated
        frequency = fft.rfftfreq(padded_size(steps + 1), self.end / steps)
        error = response_error_factor(changes, hydrophone_name(self.sensor), frequency)
        return stated if error is None else error if stated is None else stated * error

    def _response_on_grid(self, steps: int) -> Array:
        assert self._response
        return self._response.on_grid(padded_size(steps + 1), self.end / steps)

    def _recorder(self, steps: int, changes: Changes) -> LowPass | None:
        bandwidth = changes.get(f"hydrophone.{hydrophone_name(self.sensor)}.bandwidth", self._hydrophone.bandwidth)
        return self._low_pass(steps, bandwidth) if bandwidth else None

    def _interpolation(self, steps: int, changes: Changes) -> Sparse:
        """Return the matrix from the time levels of a record to the data, including the gain.

        The mean over a bin is matched by the mean of two values, one standard deviation of its times to each side.
        """
        delay, gain, _ = self.readout(changes)
        shifts = [-self._bins.time_std, self._bins.time_std] if self._bins else [0]
        times = self._band.times if self._band else self.abscissa
        total = sum(time_interpolation(self.end, steps, times - delay + shift) for shift in shifts)
        return total * (gain / len(shifts))
