"""The one-way model as a `ForwardModel`."""

import copy
import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import ComputationError
from ...parallel import Communicator
from ...physics.paths import with_values
from ...physics.problem import Problem
from ...physics.uncertain_numbers import ActsOn
from ...quantities.piecewise import Piecewise
from ..protocol import Directions, ModelInfo, Ticker, Variation, as_failure
from ..records import FINAL_LEVELS, Discretisation, SensorRecord
from .geometry import BeamGeometry, Receiver, beam_geometry
from .marching import Marcher, Stage
from .resolution import Resolution
from .solver import Beam
from .window import PASS_BAND, RecordSampler, add_spectra

log = logging.getLogger("fem_westervelt")

_SINGLE_TOLERANCE = 1e-7  # a tangent that may be this wrong is marched in single precision
_STAGES_PER_STEP = 4
_BYTES_PER_STAGE_VALUE = 100  # of each mode and frequency: the stored stages, and the powers of their pressures


@dataclass(frozen=True, eq=False)
class _Operators:
    """The linear operators of one geometry. `marcher` is None if the media are linear."""

    geometry: BeamGeometry
    transfer: Array
    marcher: Marcher | None
    samplers: list[RecordSampler]
    drive: Array


class OneWayModel:
    """See `ForwardModel`. Every rank solves the whole beam, and the ranks share out the tangent columns.

    Args:
        problem: The problem that variations refer to. `beam` may have been planned for a variation of it.
    """

    def __init__(
        self,
        problem: Problem,
        sought: int | None,
        beam: Beam,
        resolution: Resolution,
        accuracy: float,
        comm: Communicator,
    ) -> None:
        self.problem, self.sought, self.resolution = problem, sought, resolution
        self.beam, self._accuracy, self._comm = beam, accuracy, comm
        self._columns = [list(problem.receivers).index(name) for name in beam.sensors]

    @functools.cached_property
    def info(self) -> ModelInfo:
        beam, resolution, window = self.beam, self.resolution, self.beam.window
        grid, steps = resolution.distortion or resolution.linear, window.run_periods * resolution.samples_per_period
        values = len(beam.modes(grid)) * window.frequency_count(grid.harmonics)
        work = values * (_STAGES_PER_STEP * grid.steps + 1)
        used = Discretisation(
            scheme="one_way",
            dofs=values,
            steps=steps,
            step=self.problem.time.end / steps,
            degree=0,
            cells=[],
            ranks=self._comm.size,
            integrator="lawson_runge_kutta",
            accuracy=self._accuracy,
        )
        return ModelInfo(
            discretisation=used,
            highest_frequency=resolution.harmonics / window.period,
            valid_bandwidth=None,
            work=work,
            has_sought_medium=any(layer.index == self.sought for layer in beam.geometry.layers),
            bytes=_BYTES_PER_STAGE_VALUE * work,
            bytes_per_direction=16 * steps * len(self.problem.receivers),
            tangent_effects=frozenset({ActsOn.DRIVE}),
        )

    def predict(
        self, variation: Variation, ticker: Ticker, moved_sensors: Sequence[Variation] = ()
    ) -> tuple[SensorRecord, Array]:
        operators, pressure_range = self._operators(variation, moved_sensors), np.zeros(2)

        def note(stage: Stage) -> None:
            if stage.medium == self.sought and operators.marcher:
                pressure = stage.pressure[:, : operators.marcher.valid_times]
                pressure_range[:] = min(pressure_range[0], pressure.min()), max(pressure_range[1], pressure.max())

        record = self._record(operators.samplers, self._solve(operators, variation, note))
        ticker(1)(1)
        return record, pressure_range

    def tangent(self, variation: Variation, directions: Directions, tolerance: float, ticker: Ticker) -> SensorRecord:
        operators, stages, comm = self._operators(variation), list[Stage](), self._comm
        assert operators.marcher is not None
        self._solve(operators, variation, stages.append)

        # This rank takes a run of the columns of f, and a run of those of the drive.
        count = directions.f_count
        f_columns = np.array_split(np.arange(count), comm.size)[comm.rank]
        sources = np.array_split(np.arange(len(directions.source_perturbations)), comm.size)[comm.rank]
        f_directions = (
            directions.f_directions.combined(np.eye(count)[:, f_columns])
            if directions.f_directions and len(f_columns)
            else None
        )
        of_drive = self._drive_derivatives(
            operators, variation, [directions.source_perturbations[place] for place in sources]
        )

        single = tolerance >= _SINGLE_TOLERANCE and self.beam.suits_single
        marcher = operators.marcher.in_single_precision() if single else operators.marcher
        marched = marcher.tangent(stages, self.sought, f_directions, of_drive, ticker(len(f_columns) + len(sources)))
        parts = [marched[:, : len(f_columns)], marched[:, len(f_columns) :]]
        parts[1] = add_spectra([parts[1], operators.transfer[:, None] * of_drive])
        gathered = comm.allgather(parts) if comm.size > 1 else [parts]
        by_kind = [np.concatenate(kind, axis=1) for kind in zip(*gathered, strict=True)]
        by_kind[0] = np.pad(by_kind[0], [(0, 0), (0, 0), (0, by_kind[1].shape[2] - by_kind[0].shape[2])])
        return self._record(operators.samplers, np.concatenate(by_kind, axis=1))

    def adjoint(
        self,
        variation: Variation,
        f_directions: Piecewise,
        seeds_for: Callable[[SensorRecord], SensorRecord],
        tolerance: float,
        ticker: Ticker,
    ) -> Array:
        operators, stages = self._operators(variation), list[Stage]()
        assert operators.marcher is not None
        seeds = seeds_for(self._record(operators.samplers, self._solve(operators, variation, stages.append)))
        weights = [
            sampler.transpose(seeds.traces[:, column], operators.marcher.frequencies)
            for sampler, column in zip(operators.samplers, self._columns, strict=True)
        ]
        gradient = operators.marcher.adjoint(stages, self.sought, f_directions, np.array(weights))
        ticker(1)(1)
        return gradient

    def predict_finer(self, variation: Variation, ticker: Ticker) -> SensorRecord:
        finer = copy.copy(self)
        finer.resolution = self.resolution.refined()
        return finer.predict(variation, ticker)[0]

    def sensor_media(self, name: str) -> Array:
        geometry = self.beam.geometry
        return np.array([next(layer.index for layer in geometry.layers if geometry.receivers[name].depth <= layer.end)])

    def announce(self, extra_bytes: float, verbose: bool) -> None:
        grid = self.resolution.distortion or self.resolution.linear
        if verbose and self._comm.rank == 0:
            log.info(
                f"The one-way model: {len(self.beam.modes(grid))} transverse mode(s), frequencies up to "
                f"{PASS_BAND * self.info.highest_frequency:.3g} Hz, and {max(grid.steps, 1)} step(s) along the beam."
            )

    def record_of(self, spectra: Array) -> SensorRecord:
        """Return the record of the planned geometry, given the spectrum at each of its hydrophones."""
        return self._record(self._samplers(self.beam.geometry, self.beam.receivers), spectra)

    def _solve(self, operators: _Operators, variation: Variation, note: Callable[[Stage], None]) -> Array:
        parts = [operators.transfer * operators.drive]
        if operators.marcher is not None:
            functions = variation.functions(operators.geometry.problem, self.sought)
            parts.append(operators.marcher.solve(operators.drive, functions, note))
        return add_spectra(parts)

    def _operators(self, variation: Variation, moved_sensors: Sequence[Variation] = ()) -> _Operators:
        beam, linear, distortion = self.beam, self.resolution.linear, self.resolution.distortion
        with as_failure():
            geometries = [beam_geometry(each.applied_to(self.problem)) for each in (variation, *moved_sensors)]
            geometry = geometries[0]
            drive = beam.drive_spectrum(beam.drive_signal(geometry), linear)
        if [layer.index for layer in geometry.layers] != [layer.index for layer in beam.geometry.layers]:
            raise ComputationError("the fit left the physical range: a layer has vanished.")
        sought = [layer for layer in geometry.layers if layer.index == self.sought]
        if variation.f and any(abs(variation.f(0.0) - layer.f_at_rest) > 1e-12 for layer in sought):
            raise ComputationError("the one-way model cannot change f(0). Give a first guess of f that is 0 at p = 0.")
        receivers = [each.receivers[name] for each in geometries for name in beam.sensors]
        marcher = beam.marcher(geometry, receivers, distortion, linear) if distortion else None
        transfer = beam.linear_transfer(geometry, receivers, linear)
        return _Operators(geometry, transfer, marcher, self._samplers(geometry, receivers), drive)

    def _drive_derivatives(
        self, operators: _Operators, variation: Variation, sources: Sequence[tuple[Variation, float]]
    ) -> Array:
        """Return the derivative of the drive's spectrum along each direction, with a row for each."""
        beam, geometry = self.beam, operators.geometry
        derivatives, prefix = (
            np.zeros((len(sources), len(operators.drive)), complex),
            f"transducer.{geometry.transducer}.",
        )
        signal = beam.drive_signal(geometry)
        for row, (moved, step) in zip(derivatives, sources, strict=True):
            changes = {
                path.removeprefix(prefix): value
                for path, value in moved.changes.items()
                if value is not variation.changes.get(path) and path.startswith(prefix)
            }
            with as_failure():
                transducer = with_values(geometry.problem.transducer[str(geometry.transducer)], changes)
            change = (beam.drive_signal(geometry, transducer) - signal) / step
            row[:] = beam.drive_spectrum(change, self.resolution.linear)
        return derivatives

    def _samplers(self, geometry: BeamGeometry, receivers: Sequence[Receiver]) -> list[RecordSampler]:
        window, samples = self.beam.window, self.resolution.samples_per_period
        return [RecordSampler(window, samples, geometry.travel_time(receiver.depth)) for receiver in receivers]

    def _record(self, samplers: Sequence[RecordSampler], spectra: Array) -> SensorRecord:
        """A hydrophone that is not wanted records 0. Moved copies of the hydrophones follow the originals."""
        sampled = np.stack([sampler(spectrum) for sampler, spectrum in zip(samplers, spectra, strict=True)], axis=1)
        copies, stride = len(samplers) // len(self._columns), len(self.problem.receivers)
        traces = np.zeros((len(sampled), copies * stride, *sampled.shape[2:]))
        traces[:, np.add.outer(stride * np.arange(copies), self._columns).ravel()] = sampled
        return SensorRecord(traces, np.zeros((FINAL_LEVELS, 0, *sampled.shape[2:])))
