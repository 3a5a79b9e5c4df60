"""The one-way model as a `ForwardModel`."""

import copy
import functools
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Sparse
from ...errors import ComputationError, InputError
from ...parallel import Communicator
from ...physics.local import medium_paths
from ...physics.paths import with_values
from ...physics.problem import Problem
from ...physics.transducer import Transducer
from ...physics.uncertain_numbers import ActsOn, influence_of
from ...quantities.coefficient import UnknownMap, varies
from ...quantities.piecewise import Piecewise
from ..protocol import Directions, ModelInfo, Ticker, Variation, as_failure
from ..records import FINAL_LEVELS, Discretisation, SensorRecord
from . import derivatives
from .excitation import Excitation
from .geometry import BeamGeometry, beam_geometry
from .marching import Marcher, Stage
from .parts import Element, Receiver
from .resolution import Resolution, require_resolved
from .screens import MAP_KEYS, Map
from .sensitivity import TraceJacobian, born_weights
from .solver import Beam
from .window import PASS_BAND, RecordSampler, add_spectra

log = logging.getLogger("fem_westervelt")

_SINGLE_TOLERANCE = 1e-7  # a tangent that may be this wrong is marched in single precision
_STAGES_PER_STEP = 4
_FACES_AT_ONCE = 16  # The linear fields of so many changes to the excitation are held at a time.
_BYTES_PER_STAGE_VALUE = 100  # of each mode and frequency: the stored stages, and the powers of their pressures

type PerturbedSource = tuple[Transducer, float]  # The number is the finite-difference step that gave it.


@dataclass(frozen=True, eq=False)
class _Operators:
    """The linear operators of one geometry. `marcher` is None if the media are linear."""

    geometry: BeamGeometry
    receivers: list[Receiver]
    transfer: Array
    marcher: Marcher | None
    samplers: list[RecordSampler]
    drive: Array


def varied_problem(problem: Problem, variation: Variation, sought: int | None) -> Problem:
    """Return the problem with a variation applied. An f that the variation gives is the same everywhere."""
    varied = variation.applied_to(problem)
    if variation.f and sought is not None and varied.media[sought].f_varies:
        path = medium_paths(varied)[sought]
        return with_values(varied, {f"{path}.b_over_a": None, f"{path}.nonlinearity": variation.f})
    return varied


class OneWayModel:
    """See `ForwardModel` and `MapModel`. Every rank solves the whole beam, and the ranks share out the tangent columns.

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
        # The cosine that a phase brings in does not follow a change of the sine's frequency or envelope. With a stated
        # power, the velocity does not follow a change of the excitation.
        source = beam.geometry.source
        follows = {ActsOn.DRIVE: not (source and source.phases), ActsOn.EXCITATION: not (source and source.power)}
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
            tangent_effects=frozenset(effect for effect, is_exact in follows.items() if is_exact),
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
        operators, comm, f_count = self._operators(variation), self._comm, directions.f_count
        # Each rank takes every `comm.size`th column.
        columns = np.arange(comm.rank, f_count + len(directions.source_perturbations), comm.size)
        f_columns, f_directions = columns[columns < f_count], None
        if directions.f_directions and len(f_columns):
            f_directions = directions.f_directions.combined(np.eye(f_count)[:, f_columns])
        of_drive: dict[int, PerturbedSource] = {}
        of_face: dict[int, PerturbedSource] = {}
        for column in columns[columns >= f_count]:
            perturbed, step = directions.source_perturbations[column - f_count]
            source, moves_face = self._perturbed_source(operators.geometry, variation, perturbed)
            (of_face if moves_face else of_drive)[column] = source, step

        with self._ticks(ticker, len(columns)) as tick:
            local = self._tangent_spectra(
                operators, variation, f_directions, [*of_drive.values()], [*of_face.values()], tolerance, tick
            )
        order = np.r_[f_columns, [*of_drive], [*of_face]]
        orders, parts = zip(*(comm.allgather((order, local)) if comm.size > 1 else [(order, local)]), strict=True)
        return self._record(operators.samplers, np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(orders))])

    @contextmanager
    def _ticks(self, ticker: Ticker, columns: int) -> Iterator[Callable[[int], None]]:
        """Yield what reports the progress of this rank's columns.

        A tick may be collective, and the ranks differ in their batches. So several ranks tick only once, at the end.
        """
        tick = ticker(max(columns, 1))
        yield tick if self._comm.size == 1 else lambda done: None
        if self._comm.size > 1:
            tick(max(columns, 1))

    def _tangent_spectra(
        self,
        operators: _Operators,
        variation: Variation,
        f_directions: Piecewise | None,
        of_drive: list[PerturbedSource],
        of_face: list[PerturbedSource],
        tolerance: float,
        tick: Callable[[int], None],
    ) -> Array:
        """Return the derivatives of the spectra at the hydrophones: along f, by the signal, and by the excitation."""
        beam, geometry, linear = self.beam, operators.geometry, self.resolution.linear
        signal, drives = beam.drive_signal(geometry), np.zeros((len(of_drive), len(operators.drive)), dtype=complex)
        for row, (source, step) in zip(drives, of_drive, strict=True):
            row[:] = beam.drive_spectrum((beam.drive_signal(geometry, source) - signal) / step, linear)

        f_count = f_directions.flat_coefficients.shape[1] if f_directions else 0
        parts = [
            np.zeros((len(operators.transfer), f_count, len(operators.drive))),
            operators.transfer[:, None] * drives,
        ]
        propagator = beam.propagator(geometry, linear, linear)
        for first in range(0, len(of_face), _FACES_AT_ONCE):
            excitation = self._excitation_derivatives(
                geometry, of_face[first : first + _FACES_AT_ONCE], len(operators.drive)
            )
            radiated = propagator.radiated_to(geometry.rim_depth, excitation)
            parts.append(propagator.to_receivers(radiated, operators.receivers) * operators.drive)
        spectra = np.concatenate(parts, axis=1)
        if operators.marcher is None:
            return spectra

        stages: list[Stage] = []
        self._solve(operators, variation, stages.append)
        marcher = operators.marcher.in_single_precision() if self._allows_single(tolerance) else operators.marcher
        driven = min(marcher.frequency_count, len(operators.drive))

        def excitations(batch: slice) -> Excitation:
            return self._excitation_derivatives(geometry, of_face[batch], driven)

        marched = derivatives.tangent(
            marcher, stages, self.sought, operators.drive, f_directions, drives, excitations, len(of_face), tick
        )
        return add_spectra([spectra, marched])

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
        weights = self._transposed(operators.samplers, seeds, operators.marcher.frequency_count)
        gradient = derivatives.adjoint(operators.marcher, stages, self.sought, f_directions, weights)
        ticker(1)(1)
        return gradient

    def coefficient_points(self, path: str, variation: Variation | None = None) -> Array:
        """The points are the same on every rank. They move with the face, if a `variation` moves that."""
        with as_failure():
            geometry = self._geometry(variation) if variation else self.beam.geometry
        (medium, _), grid = self._map(path), self.resolution.distortion
        assert grid
        return self.beam.lattice(grid).points(geometry, medium).reshape(-1, self.problem.mesh.dimension)

    def coefficient_tangent(
        self, variation: Variation, directions: Mapping[str, Array], tolerance: float, ticker: Ticker
    ) -> SensorRecord:
        operators, marcher, stages, _ = self._solve_for_maps(variation, directions)
        count, comm = next(iter(directions.values())).shape[1], self._comm
        columns = np.array_split(np.arange(count), comm.size)[comm.rank]
        marcher = marcher.in_single_precision() if self._allows_single(tolerance) else marcher
        of_maps = {self._map(path): direction[:, columns] for path, direction in directions.items()}
        with self._ticks(ticker, len(columns)) as tick:
            spectra = derivatives.map_tangent(marcher, stages, of_maps, tick)
        return self._record(operators.samplers, np.concatenate(comm.allgather(spectra), axis=1))

    def coefficient_adjoint(
        self,
        variation: Variation,
        paths: Sequence[str],
        seeds_for: Callable[[SensorRecord], SensorRecord],
        tolerance: float,
        ticker: Ticker,
    ) -> dict[str, Array]:
        operators, marcher, stages, spectra = self._solve_for_maps(variation, paths)
        seeds = seeds_for(self._record(operators.samplers, spectra))
        weights = self._transposed(operators.samplers, seeds, marcher.frequency_count)
        gradients = derivatives.map_adjoint(marcher, stages, [self._map(path) for path in paths], weights)
        ticker(1)(1)
        return {path: gradient / self._comm.size for path, gradient in zip(paths, gradients, strict=True)}

    def coefficient_jacobian(
        self, variation: Variation, pixels: Mapping[str, Sparse], tolerance: float, ticker: Ticker
    ) -> TraceJacobian:
        """Return an approximation to the derivatives of all traces with respect to all pixels; see `sensitivity`.

        Args:
            pixels: For each path, the matrix from its pixels to its `coefficient_points`.
            tolerance: The part of the sensitivity that may be left out with the highest frequencies.
        """
        operators, marcher, stages, _ = self._solve_for_maps(variation, pixels)
        of_maps = {self._map(path): matrix for path, matrix in pixels.items()}
        spectra, of_sensors = born_weights(marcher, self.beam.window, stages, of_maps, tolerance)
        weights = of_sensors
        if self._columns != list(range(len(self.problem.receivers))):
            weights = np.zeros((len(self.problem.receivers), *of_sensors.shape[1:]), dtype=of_sensors.dtype)
            weights[self._columns] = of_sensors
        ticker(1)(1)
        return TraceJacobian(self._record(operators.samplers, np.array([spectra] * len(of_sensors))), weights)

    def _map(self, path: str) -> Map:
        owner, _, key = path.rpartition(".")
        if key not in MAP_KEYS or owner not in medium_paths(self.problem) or not self.beam.geometry.varies:
            raise InputError(f"{path}: is no map of b_over_a or sound_speed that the one-way model was planned for.")
        return medium_paths(self.problem).index(owner), key

    def _solve_for_maps(
        self, variation: Variation, paths: Iterable[str]
    ) -> tuple[_Operators, Marcher, list[Stage], Array]:
        """Solve with each of these coefficients as a map, even if it is one number. Return the stages and spectra."""
        for path in paths:
            medium, key = self._map(path)
            if not varies(value := variation.changes.get(path, getattr(self.problem.media[medium], key))):
                variation = variation.with_changes({path: UnknownMap(mean=-2 if value is None else value, std=1)})
        operators, stages = self._operators(variation), list[Stage]()
        assert operators.marcher
        return operators, operators.marcher, stages, self._solve(operators, variation, stages.append)

    def _allows_single(self, tolerance: float) -> bool:
        return tolerance >= _SINGLE_TOLERANCE and self.beam.suits_single

    def _transposed(self, samplers: Sequence[RecordSampler], seeds: SensorRecord, count: int) -> Array:
        """Return the transpose of `_record` at the first `count` frequencies."""
        pairs = zip(samplers, self._columns, strict=True)
        return np.array([sampler.transpose(seeds.traces[:, column], count) for sampler, column in pairs])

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
            log.debug(
                f"The one-way model: {len(self.beam.modes(grid))} transverse mode(s), frequencies up to "
                f"{PASS_BAND * self.info.highest_frequency:.3g} Hz, and {max(grid.steps, 1)} step(s) along the beam."
            )

    def record_of(self, spectra: Array) -> SensorRecord:
        """Return the record of the planned geometry, given the spectrum at each of its hydrophones."""
        return self._record(self._samplers(self.beam.geometry, self.beam.receivers), spectra)

    def _solve(self, operators: _Operators, variation: Variation, note: Callable[[Stage], None]) -> Array:
        linear = operators.transfer * operators.drive
        if operators.marcher is None:
            return linear
        functions = variation.functions(operators.geometry.problem, self.sought)
        distortion = operators.marcher.solve(operators.drive, functions, note)
        require_resolved(self.beam, distortion, total := add_spectra([linear, distortion]), self._accuracy)
        return total

    def _geometry(self, variation: Variation) -> BeamGeometry:
        return beam_geometry(varied_problem(self.problem, variation, self.sought), self.beam.geometry)

    def _operators(self, variation: Variation, moved_sensors: Sequence[Variation] = ()) -> _Operators:
        beam, linear, distortion = self.beam, self.resolution.linear, self.resolution.distortion
        with as_failure():
            geometries = [self._geometry(each) for each in (variation, *moved_sensors)]
            geometry = geometries[0]
            drive = beam.drive_spectrum(beam.drive_signal(geometry), linear)
        if geometry.varies and not beam.geometry.varies:
            raise InputError("the one-way model was planned for uniform media; state the map in the problem itself.")
        sought = [layer for layer in geometry.layers if layer.index == self.sought]
        if variation.f and any(abs(variation.f(0.0) - layer.f_at_rest) > 1e-12 for layer in sought):
            raise ComputationError("the one-way model cannot change f(0). Give a first guess of f that is 0 at p = 0.")
        receivers = [each.receivers[name] for each in geometries for name in beam.sensors]
        marcher = beam.marcher(geometry, receivers, distortion, linear) if distortion else None
        transfer = beam.linear_transfer(geometry, receivers, linear)
        return _Operators(geometry, receivers, transfer, marcher, self._samplers(geometry, receivers), drive)

    def _perturbed_source(
        self, geometry: BeamGeometry, variation: Variation, perturbed: Variation
    ) -> tuple[Transducer, bool]:
        """Return the transducer of a perturbed variation, and whether it differs in its excitation or in its signal."""
        changes = {path: value for path, value in perturbed.changes.items() if value is not variation.changes.get(path)}
        moves_face = any(influence_of(self.problem, path).acts_on == ActsOn.EXCITATION for path in changes)
        prefix = f"transducer.{geometry.transducer}."
        with as_failure():
            source = with_values(geometry.source, {path.removeprefix(prefix): value for path, value in changes.items()})
        return source, moves_face

    def _excitation_derivatives(self, geometry: BeamGeometry, sources: list[PerturbedSource], count: int) -> Excitation:
        """Return the finite differences of the excitation at `count` frequencies, stacked along a first axis."""
        nominal, steps = self.beam.excitation(geometry, count), np.array([step for _, step in sources])
        perturbed = [self.beam.excitation(geometry, count, source) for source, _ in sources]

        def differences(element: Element, lateral: Array) -> Array:
            values = np.array([excitation(element, lateral) for excitation in (nominal, *perturbed) if excitation])
            return (values[1:] - values[0]) / steps[:, None, None]

        return differences

    def _samplers(self, geometry: BeamGeometry, receivers: Sequence[Receiver]) -> list[RecordSampler]:
        window, samples = self.beam.window, self.resolution.samples_per_period
        # Moved copies of the hydrophones follow the originals, and have their deadlines.
        pairs = zip(receivers, itertools.cycle(self.beam.last_times))
        return [RecordSampler(window, samples, geometry.travel_time(each.depth), last) for each, last in pairs]

    def _record(self, samplers: Sequence[RecordSampler], spectra: Array) -> SensorRecord:
        """A hydrophone that is not wanted records 0. Moved copies of the hydrophones follow the originals."""
        sampled = np.stack([sampler(spectrum) for sampler, spectrum in zip(samplers, spectra, strict=True)], axis=1)
        copies, stride = len(samplers) // len(self._columns), len(self.problem.receivers)
        traces = np.zeros((len(sampled), copies * stride, *sampled.shape[2:]))
        traces[:, np.add.outer(stride * np.arange(copies), self._columns).ravel()] = sampled
        return SensorRecord(traces, np.zeros((FINAL_LEVELS, 0, *sampled.shape[2:])))
