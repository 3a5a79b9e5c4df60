"""The finite-element steppers as a `ForwardModel`."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...errors import InputError
from ...fem.meshing.domain import build_domain
from ...fem.meshing.shape_error import enlarged_by_shape_error
from ...parallel import any_rank, global_sum
from ...physics.local import medium_paths
from ...physics.nonlinearity import pieces_of, straight_line
from ...physics.paths import value_at, with_values
from ...physics.problem import Problem
from ...physics.uncertain_numbers import ActsOn, influence_of, without_readout_changes
from ...planning.fronts import captured_front_width, front_bandwidth
from ...planning.memory import expected_bytes
from ...planning.rescaling import rescaled
from ...quantities.coefficient import varies
from ...quantities.piecewise import Piecewise
from ..protocol import Directions, ModelInfo, Ticker, Variation, as_failure
from ..records import SensorRecord
from ..stepping.maps import Map, MapDirections
from ..stepping.tables import nodal
from . import sweeps
from .discrete import DiscreteModel, SpatialDiscretisation, samplers
from .forecast import log_resolution
from .preparation import with_stable_step

_FRONT_REFINEMENT = 1.5  # With shock capturing, the finer solve has this many times the cells along each axis.
_MAP_KEYS = ("b_over_a", "sound_speed")
_BYTES_PER_NODE, _BYTES_PER_LOSS_TERM = 70, 24  # This is the memory of one tangent column.


class FiniteElementModel:
    """The finite elements as a `ForwardModel` and a `MapModel`.

    The cells and the steps are always those of the model `nominal`. Where a variation moves a layer, a bowl or a
    hydrophone, the cells are stretched to follow it, so that the record changes smoothly.

    Args:
        sought: The index of the medium whose f is unknown, or None if this shot lacks it.
        limits: For settings like "hydrophone.far.position.0", the range within which the planned active region (the
            cells that need stepping) stays valid. Beyond it every cell is stepped.
    """

    def __init__(self, nominal: DiscreteModel, sought: int | None, limits: Mapping[str, tuple[float, float]]) -> None:
        self.nominal, self.problem, self.sought, self._limits = nominal, nominal.problem, sought, limits
        # The latest model and mesh are cached, each with the changes that it was built for.
        self._latest: tuple[dict[str, Any], DiscreteModel] = {}, nominal
        self._latest_spatial: tuple[dict[str, Any], SpatialDiscretisation] = {}, nominal.spatial

    @functools.cached_property
    def info(self) -> ModelInfo:
        model, plan = self.nominal, self.nominal.plan
        system, dofs = model.stepper.system, model.space.dofs
        terms = max(len(loss.rates) for loss in (*system.relaxations, system.loss_model) if loss)
        node_bytes = dofs / model.comm.size * (_BYTES_PER_NODE + _BYTES_PER_LOSS_TERM * terms)
        return ModelInfo(
            discretisation=model.discretisation,
            highest_frequency=plan.highest_frequency,
            valid_bandwidth=front_bandwidth(captured_front_width(self.problem, plan.degree, plan.cell_counts))
            if plan.capturing
            else None,
            work=dofs * model.steps * model.spatial.active_fraction,
            has_sought_medium=self.sought is not None
            and any_rank(model.comm, (model.space.medium == self.sought).any()),
            bytes=expected_bytes(self.problem, plan, 0),
            bytes_per_direction=node_bytes + 8 * model.steps * len(self.problem.receivers),
            tangent_effects=frozenset(
                {ActsOn.DRIVE, ActsOn.EXCITATION, ActsOn.LOAD} if model.scheme == "explicit" else ()
            ),
        )

    def predict(
        self, variation: Variation, ticker: Ticker, moved_sensors: Sequence[Variation] = ()
    ) -> tuple[SensorRecord, Array]:
        model = copy.copy(self._model_at(variation))
        with as_failure():
            others = [samplers(model.operators, self._without_maps(moved)) for moved in moved_sensors]
        if others:
            stacks = zip((model.hydrophones, model.curves), *others, strict=True)
            model.hydrophones, model.curves = (sparse.vstack(stack, format="csr") for stack in stacks)
        functions = variation.functions(model.mapped, self.sought)
        return sweeps.run_forward(model, model.stepper, functions, self.sought, ticker(model.steps))

    def tangent(self, variation: Variation, directions: Directions, tolerance: float, ticker: Ticker) -> SensorRecord:
        model = self._model_at(variation)
        with as_failure():
            perturbed_problems = [(self._without_maps(moved), step) for moved, step in directions.source_perturbations]
        # Each source parameter gets a column too, in which f does not change.
        f_directions, count = directions.f_directions or pieces_of(straight_line(0.0)), directions.f_count
        padded = f_directions.combined(np.eye(f_directions.flat_coefficients.shape[1], count + len(perturbed_problems)))
        functions = variation.functions(model.mapped, self.sought)
        columns = nodal.NodalDirections(padded, self.sought or 0, perturbed_problems)
        return sweeps.run_tangent(model, model.stepper, functions, columns, tolerance, ticker(model.steps))

    def adjoint(
        self,
        variation: Variation,
        f_directions: Piecewise,
        seeds_for: Callable[[SensorRecord], SensorRecord],
        tolerance: float,
        ticker: Ticker,
    ) -> Array:
        model, columns = self._model_at(variation), nodal.NodalDirections(f_directions, self.sought or 0)
        functions, tick = variation.functions(model.mapped, self.sought), ticker(model.steps)
        gradient = sweeps.run_adjoint(model, model.stepper, functions, columns, seeds_for, tolerance, tick)
        # A shot without the sought medium still runs, since `seeds_for` has to see its record.
        return global_sum(model.comm, gradient) * (self.sought is not None)

    def coefficient_points(self, path: str) -> Array:
        """Return the points of the latest solve, since they move with a mesh that a variation stretches."""
        return self._latest[1].stepper.coefficient_points(self._map(path))

    def coefficient_tangent(
        self, variation: Variation, directions: Mapping[str, Array], tolerance: float, ticker: Ticker
    ) -> SensorRecord:
        model = self._model_at(variation)
        columns = MapDirections(self._varying_maps(model, list(directions)), list(directions.values()))
        functions = variation.functions(model.mapped, self.sought)
        return sweeps.run_tangent(model, model.stepper, functions, columns, tolerance, ticker(model.steps))

    def coefficient_adjoint(
        self,
        variation: Variation,
        paths: Sequence[str],
        seeds_for: Callable[[SensorRecord], SensorRecord],
        tolerance: float,
        ticker: Ticker,
    ) -> dict[str, Array]:
        model = self._model_at(variation)
        directions = MapDirections(self._varying_maps(model, paths), [])
        functions, tick = variation.functions(model.mapped, self.sought), ticker(model.steps)
        gradient = sweeps.run_adjoint(model, model.stepper, functions, directions, seeds_for, tolerance, tick)
        ends = np.cumsum([len(model.stepper.coefficient_points(changed)) for changed in directions.maps])
        return dict(zip(paths, np.split(gradient, ends[:-1]), strict=True))

    def _map(self, path: str) -> Map:
        medium, _, key = path.rpartition(".")
        if key not in _MAP_KEYS or medium not in medium_paths(self.problem):
            raise InputError(f"{path}: is no b_over_a or sound_speed of a medium, so it cannot be a map.")
        return Map(medium_paths(self.problem).index(medium), key)

    def _varying_maps(self, model: DiscreteModel, paths: Sequence[str]) -> list[Map]:
        maps = [self._map(path) for path in paths]
        for path, (medium, key) in zip(paths, maps, strict=True):
            if key not in model.mapped.media[medium].varying_keys:
                raise InputError(
                    f"{path}: is no map, or a fitted f replaces it. Give it as an unknown map, and use "
                    'reconstruction.model = "stated".'
                )
        return maps

    def predict_finer(self, variation: Variation, ticker: Ticker) -> SensorRecord:
        """Solve with one degree more, twice the steps, and curved walls moved by their likely error."""
        mapped, problem = self._model_at(variation).mapped, self._model_at(variation).problem
        plan, comm, mesh = self.nominal.plan, self.nominal.comm, problem.mesh
        finer = replace(plan, degree=plan.degree + 1, steps=2 * plan.steps)
        if plan.capturing and plan.cell_counts:  # A degree more would hardly thin a front.
            finer = rescaled(plan, _FRONT_REFINEMENT)
        if mesh.geometry is not None:
            mesh = mesh.replace(geometry=enlarged_by_shape_error(mesh, comm))
        model = with_stable_step(problem.replace(mesh=mesh), finer, comm)
        if mapped is not problem:
            model = DiscreteModel(model.problem, model.plan, model.spatial, mapped=mapped)
        functions = variation.functions(mapped, self.sought)
        return sweeps.run_forward(model, model.stepper, functions, None, ticker(model.steps))[0]

    def sensor_media(self, name: str) -> Array:
        model = self.nominal
        if name in self.problem.receivers:
            return model.media_at(model.hydrophones[[list(self.problem.receivers).index(name)]])
        return model.media_at(model.curves[model.curve_rows[name]])

    def announce(self, extra_bytes: float, verbose: bool) -> None:
        log_resolution(self.nominal, verbose)

    def _is_map(self, path: str, value: Any) -> bool:
        return path.rpartition(".")[2] in _MAP_KEYS and (varies(value) or varies(value_at(self.problem, path)))

    def _without_maps(self, variation: Variation) -> Problem:
        changes = {path: value for path, value in variation.changes.items() if not self._is_map(path, value)}
        return Variation(changes=changes).applied_to(self.problem)

    def _model_at(self, variation: Variation) -> DiscreteModel:
        nominal, changes = self.nominal, without_readout_changes(self.problem, variation.changes)
        maps = {path: value for path, value in changes.items() if self._is_map(path, value)}
        if variation.f and self.sought is not None:
            # The fitted f is the same everywhere, so it takes the place of a B/A that would scale it.
            medium, path = self.problem.media[self.sought], medium_paths(self.problem)[self.sought]
            if medium.f_varies or (medium.b_over_a is not None and any(key.startswith(f"{path}.") for key in maps)):
                maps[f"{path}.b_over_a"] = None
        if changes | maps != self._latest[0]:
            with as_failure():
                problem = self._without_maps(variation)
                pairs = zip(problem.media, self.problem.media, strict=True)
                speeds = [(medium.sound_speed, before.sound_speed) for medium, before in pairs]
                speed_ratio = max(1.0 if varies(before) else speed / before for speed, before in speeds)
                mapped = with_values(problem, maps, keep_uncertainty=False)
                model = DiscreteModel(problem, nominal.plan, self._spatial_at(changes), speed_ratio, mapped)
                _ = model.stepper  # It is built here, so that `as_failure` catches what it refuses.
            self._latest = changes | maps, model
        return self._latest[1]

    def _spatial_at(self, changes: dict[str, Any]) -> SpatialDiscretisation:
        nominal, plan = self.nominal, self.nominal.plan
        changes = {path: value for path, value in changes.items() if influence_of(self.problem, path).needs_reassembly}
        if changes != self._latest_spatial[0]:
            problem = Variation(changes=changes).applied_to(self.problem)
            is_within_limits = all(low <= changes.get(path, low) <= high for path, (low, high) in self._limits.items())
            domain = build_domain(problem, plan, nominal.comm, like=self.problem)
            active_region = nominal.spatial.domain_active_region if is_within_limits else None
            self._latest_spatial = changes, SpatialDiscretisation(problem, plan, domain, active_region)
        return self._latest_spatial[1]
