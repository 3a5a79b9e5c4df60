"""The values that a hydrophone measured along a scan, with an `Observation` for each quantity."""

import copy
import functools
import math
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...models.interpolation import LowPass
from ...models.records import SensorRecord
from ...physics.averaging import first_settled_level, fundamental_frequency
from ...physics.beam_quantities import (
    BeamQuantities,
    harmonic_number,
    impedances_at,
    intensity_noise,
    peak,
    peak_gradient,
)
from ...physics.paths import with_values
from ...physics.problem import Problem
from ...physics.response_uncertainty import response_error_factor
from ...planning.sources import SAMPLES_PER_RUN, receiver_columns, scan_positions, source_signals
from ...quantities.hydrophone_scan import pressure_power
from ...quantities.scan_layout import coordinate_along
from ...quantities.trace import Conversion
from .protocol import Changes, ModelLimits, Observation

_SIGNAL_KEYS = ("frequency", "cycles", "ramp", "drive")  # These keys of a transducer enter the averages over time,
_IMPEDANCE_KEYS = ("sound_speed", "density", "temperature")  # and these of a medium enter the intensity.


class ScanObservation(Observation):
    """Takes the traces at the points of a scan through the recorder, and then to one quantity at each point.

    Its `sensor` is a name like "needle.intensity". An amplitude A with a phase φ is fitted as a complex number, so that
    nothing wraps: the data are A cos φ at every point, followed by A sin φ. The negative peak keeps the data's sign.

    Attributes:
        hydrophone, quantity: The two parts of `sensor`.
        has_phase: Whether the data are the two parts of a complex amplitude.
        columns: The position of the scan's points in a record.
        points: The coordinates of the scan as they were given, shape (points, 3).
    """

    table, in_time, is_linear = "hydrophone", False, False

    def __init__(self, problem: Problem, shot: str, sensor: str, limits: ModelLimits) -> None:
        self.shot, self.sensor, self._problem = shot, sensor, problem
        self.hydrophone, _, self.quantity = sensor.rpartition(".")
        hydrophone = problem.hydrophone[self.hydrophone]
        assert hydrophone.scan is not None
        self.points, values = hydrophone.scan.points, hydrophone.scan.values
        self._conversion, self._bandwidth = hydrophone.scan.conversion or Conversion(), hydrophone.bandwidth
        self.columns = receiver_columns(problem)[self.hydrophone]
        self._positions = scan_positions(problem, self.hydrophone)
        self._harmonic = harmonic_number(self.quantity)

        self.data, self.noise = values[self.quantity], hydrophone.noise
        _, self.abscissa = coordinate_along(self.points)
        self.pressure = pressure_range(problem, self.hydrophone)
        self.has_phase = self.quantity == "amplitude" and "phase" in values
        self._sign = -1 if self.quantity == "peak_negative" and self.data.sum() < 0 else 1
        if self.has_phase:
            self.data = np.r_[self.data * np.cos(values["phase"]), self.data * np.sin(values["phase"])]
            self.abscissa = np.tile(self.abscissa, 2)
        if self.quantity == "intensity":
            self.unit = "W/m²"
            self.noise = self.noise and intensity_noise(self.noise, self.data, impedances_at(problem, self._positions))

        self._defining_paths = (
            *(f"transducer.{name}.{key}" for name in problem.transducer for key in _SIGNAL_KEYS),
            *(
                f"{medium}.{key}"
                for medium in ("medium", *(f"region.{name}" for name in problem.region))
                for key in _IMPEDANCE_KEYS
                if self.quantity == "intensity"
            ),
        )
        # A fit alternates between a few models, each with its own number of steps.
        self._low_pass = functools.lru_cache(4)(functools.partial(LowPass, problem.time.end))
        self._cached_definitions = functools.lru_cache(4)(self._definitions_for)
        self._gradient: Array | None = None  # It has the shape (1 or 2 parts, time levels, points).

    @staticmethod
    def measurements(problem: Problem) -> dict[str, Array]:
        measurements = {}
        for name, sensor in problem.hydrophone.items():
            for quantity, values in sensor.scan.values.items() if sensor.scan else ():
                if harmonic_number(quantity) and not fundamental_frequency(problem):
                    raise InputError(
                        f"hydrophone.{name}.scan: holds {quantity}, but no fundamental is stated; add output.frequency."
                    )
                if quantity == "intensity" and problem.medium.density is None:
                    raise InputError(f"medium.density: is missing. The intensity of hydrophone.{name}.scan needs it.")
                if quantity != "phase":
                    measurements[f"{name}.{quantity}"] = values
        return measurements

    def gain(self, changes: Changes) -> float:
        old = self._conversion
        factors = (
            changes.get(f"hydrophone.{self.hydrophone}.{key}", value) / value
            for key, value in (("gain", old.gain), ("sensitivity", old.sensitivity), ("calibration", old.calibration))
        )
        return math.prod(factors)

    def predict(self, record: SensorRecord, changes: Changes) -> Array:
        pressure = self._recorded(record, changes)
        beam, impedances = self._definitions(len(pressure) - 1, changes)
        if self._harmonic:
            amplitude = beam.harmonic(pressure, self._harmonic)
            amplitude = amplitude * np.exp(1j * np.angle(self._response_error(changes)))
            values = np.concatenate([amplitude.real, amplitude.imag]) if self.has_phase else np.abs(amplitude)
        elif self.quantity == "intensity":
            values = beam.mean_square(pressure) / impedances
        else:
            settled = pressure[first_settled_level(self._problem, len(pressure) - 1) :]
            values = peak(settled if self.quantity == "peak_positive" else -settled)
        return self._scale(changes) * values

    def linearised(self, record: SensorRecord, changes: Changes) -> Self:
        pressure = self._recorded(record, changes)
        beam, impedances = self._definitions(len(pressure) - 1, changes)
        if self.has_phase:
            kernel = [1, 1j] @ beam.harmonic_kernel(1) * np.exp(1j * np.angle(self._response_error(changes)))
            parts = [kernel.real[:, None], kernel.imag[:, None]]
        elif self._harmonic:
            parts = [beam.amplitude_gradient(pressure, self._harmonic)]
        elif self.quantity == "intensity":
            parts = [beam.mean_square_gradient(pressure) / impedances]
        else:
            first = first_settled_level(self._problem, len(pressure) - 1)
            sign = 1 if self.quantity == "peak_positive" else -1
            parts = [np.pad(sign * peak_gradient(sign * pressure[first:]), [(first, 0), (0, 0)])]
        if recorder := self._recorder(len(pressure) - 1, changes):
            parts = [recorder.transposed(part) for part in parts]
        linearised = copy.copy(self)
        linearised._gradient = np.broadcast_to(self._scale(changes) * np.array(parts), (len(parts), *pressure.shape))
        return linearised

    def sample(self, record: SensorRecord, changes: Changes) -> Array:
        assert self._gradient is not None, "Call linearised first."
        return np.concatenate(
            [np.einsum("tp,tp...->p...", part, record.traces[:, self.columns]) for part in self._gradient]
        )

    def add_transpose(self, weights: Array, changes: Changes, seeds: SensorRecord) -> None:
        assert self._gradient is not None, "Call linearised first."
        seeds.traces[:, self.columns] += np.einsum("ktp,kp->tp", self._gradient, weights.reshape(-1, len(self.points)))

    def _scale(self, changes: Changes) -> float:
        return self._sign * (self.gain(changes) * abs(self._response_error(changes))) ** pressure_power(self.quantity)

    def _response_error(self, changes: Changes) -> complex:
        """Return the fitted error of the response at this harmonic. Peaks and intensities take the fundamental's."""
        frequency = (self._harmonic or 1) * (fundamental_frequency(self._problem) or 0)
        factor = response_error_factor(changes, self.hydrophone, frequency)
        return 1 if factor is None else complex(factor)

    def _recorded(self, record: SensorRecord, changes: Changes) -> Array:
        pressure = record.traces[:, self.columns]
        recorder = self._recorder(len(pressure) - 1, changes)
        return recorder(pressure) if recorder else pressure

    def _recorder(self, steps: int, changes: Changes) -> LowPass | None:
        bandwidth = changes.get(f"hydrophone.{self.hydrophone}.bandwidth", self._bandwidth)
        return self._low_pass(steps, bandwidth) if bandwidth else None

    def _definitions(self, steps: int, changes: Changes) -> tuple[BeamQuantities, Array]:
        """Return the averages over time and ρc at each point. They are rebuilt only for changes that enter them."""
        entering = tuple((path, value) for path, value in changes.items() if path.startswith(self._defining_paths))
        return self._cached_definitions(steps, entering)

    def _definitions_for(self, steps: int, changes: tuple[tuple[str, Any], ...]) -> tuple[BeamQuantities, Array]:
        problem = with_values(self._problem, dict(changes))
        beam = BeamQuantities(problem, steps)
        if (self._harmonic or 0) > beam.highest_harmonic:
            raise InputError(
                f"hydrophone.{self.hydrophone}.scan: the steps cannot resolve its {self.quantity}; remove that "
                "column, or raise mesh.max_frequency."
            )
        return beam, impedances_at(problem, self._positions)


def pressure_range(problem: Problem, name: str) -> Array:
    """Return an estimate of the lowest and the highest pressure in Pa, from the values of a hydrophone's scan."""
    scan = problem.hydrophone[name].scan
    assert scan is not None
    values = {quantity: np.abs(column) for quantity, column in scan.values.items()}
    if "amplitude" in values:
        amplitude = np.sum([column for quantity, column in values.items() if harmonic_number(quantity)], axis=0)
    elif "intensity" in values:
        amplitude = np.sqrt(2 * values["intensity"] * impedances_at(problem, scan_positions(problem, name)))
    elif peaks := [column for quantity, column in values.items() if quantity.startswith("peak")]:
        amplitude = peaks[0]
    else:  # Higher harmonics say little of the wave that made them, so the sources have to.
        signals = source_signals(problem, np.linspace(0, problem.time.end, SAMPLES_PER_RUN)).values()
        amplitude = np.array([np.abs(column).max() for column in (*signals, *values.values())])
    return np.array([-values.get("peak_negative", amplitude).max(), values.get("peak_positive", amplitude).max()])
