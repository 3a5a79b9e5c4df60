"""The finite-element steppers as a `ForwardModel`."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...fem.meshing.domain import build_domain
from ...fem.meshing.shape_error import swollen
from ...parallel import on_any
from ...physics.nonlinearity import pieces_of, straight_line
from ...physics.uncertain_numbers import Acts, kind_of, solver_changes
from ...planning.fronts import carried_width, faithful_band
from ...planning.memory import expected_bytes
from ...planning.rescaling import rescaled
from ...quantities.piecewise import Piecewise
from ..protocol import Directions, ModelInfo, Ticker, Variation, as_failure
from ..records import SensorRecord
from ..stepping.tables import nodal
from . import sweeps
from .discrete import DiscreteModel, SpatialDiscretisation, samplers
from .forecast import announce
from .preparation import with_stable_step

_THINNER_FRONTS = 1.5
_BYTES_PER_NODE, _BYTES_PER_LOSS_TERM = 70, 24  # of a tangent column


class FiniteElementModel:
    """See `ForwardModel`. The cells and the steps are those of `planned`, stretched where a variation moves them.

    Args:
        limits: For some paths, the range of values within which the planned window of active cells holds.
    """

    def __init__(self, planned: DiscreteModel, sought: int | None, limits: Mapping[str, tuple[float, float]]) -> None:
        self.planned, self.problem, self.sought, self._limits = planned, planned.problem, sought, limits
        self._latest: tuple[dict[str, Any], DiscreteModel] = {}, planned
        self._meshed: tuple[dict[str, Any], SpatialDiscretisation] = {}, planned.spatial

    @functools.cached_property
    def info(self) -> ModelInfo:
        model, plan = self.planned, self.planned.plan
        terms, dofs = max(len(loss.rates) for loss in model.stepper.system.relaxations), model.space.dofs
        of_nodes = dofs / model.comm.size * (_BYTES_PER_NODE + _BYTES_PER_LOSS_TERM * terms)
        return ModelInfo(
            discretisation=model.discretisation,
            highest_frequency=plan.highest_frequency,
            faithful_band=faithful_band(carried_width(self.problem, plan.degree, plan.cell_counts))
            if plan.capturing
            else None,
            work=dofs * model.steps * model.spatial.active_fraction,
            has_sought=self.sought is not None and on_any(model.comm, (model.space.medium == self.sought).any()),
            bytes=expected_bytes(self.problem, plan, 0),
            bytes_of_a_direction=of_nodes + 8 * model.steps * len(self.problem.hydrophone),
            swept=frozenset({Acts.DRIVE, Acts.LOAD} if model.scheme == "explicit" else ()),
        )

    def predict(
        self, variation: Variation, ticker: Ticker, moved_sensors: Sequence[Variation] = ()
    ) -> tuple[SensorRecord, Array]:
        model = copy.copy(self._model_at(variation))
        with as_failure():
            others = [samplers(model.operators, moved.applied_to(self.problem)) for moved in moved_sensors]
        if others:
            stacks = zip((model.hydrophones, model.curves), *others, strict=True)
            model.hydrophones, model.curves = (sparse.vstack(stack, format="csr") for stack in stacks)
        functions = variation.functions(model.problem, self.sought)
        return sweeps.run(model, model.stepper, functions, self.sought, ticker(model.steps))

    def tangent(self, variation: Variation, directions: Directions, tolerance: float, ticker: Ticker) -> SensorRecord:
        model = self._model_at(variation)
        with as_failure():
            loads = [(moved.applied_to(self.problem), step) for moved, step in directions.of_source]
        # The columns of the source leave f as it is.
        of_f, count = directions.of_f or pieces_of(straight_line(0.0)), directions.count_of_f
        padded = of_f.combined(np.eye(of_f.flat.shape[1], count + len(loads)))
        functions = variation.functions(model.problem, self.sought)
        columns = nodal.NodalDirections(padded, self.sought or 0, loads)
        return sweeps.run_tangent(model, model.stepper, functions, columns, tolerance, ticker(model.steps))

    def adjoint(
        self,
        variation: Variation,
        of_f: Piecewise,
        seeds_for: Callable[[SensorRecord], SensorRecord],
        tolerance: float,
        ticker: Ticker,
    ) -> Array:
        model, columns = self._model_at(variation), nodal.NodalDirections(of_f, self.sought or 0)
        functions, tick = variation.functions(model.problem, self.sought), ticker(model.steps)
        gradient = sweeps.run_adjoint(model, model.stepper, functions, columns, seeds_for, tolerance, tick)
        return gradient * (self.sought is not None)

    def predict_finer(self, variation: Variation, ticker: Ticker) -> SensorRecord:
        """Solve with one degree more, twice the steps, and curved walls moved by their likely error."""
        with as_failure():
            problem = variation.applied_to(self.problem)
        plan, comm, mesh = self.planned.plan, self.planned.comm, problem.mesh
        finer = replace(plan, degree=plan.degree + 1, steps=2 * plan.steps)
        if plan.capturing and plan.cell_counts:  # A degree more would hardly thin a front.
            finer = rescaled(plan, _THINNER_FRONTS)
        if mesh.geometry is not None:
            mesh = mesh.replace(geometry=swollen(mesh, comm))
        model = with_stable_step(problem.replace(mesh=mesh), finer, comm)
        functions = variation.functions(problem, self.sought)
        return sweeps.run(model, model.stepper, functions, None, ticker(model.steps))[0]

    def sensor_media(self, name: str) -> Array:
        model = self.planned
        if name in self.problem.hydrophone:
            return model.media_at(model.hydrophones[[list(self.problem.hydrophone).index(name)]])
        return model.media_at(model.curves[model.curve_rows[name]])

    def announce(self, more_bytes: float, speaks: bool) -> None:
        announce(self.planned, more_bytes, speaks)

    def _model_at(self, variation: Variation) -> DiscreteModel:
        planned, changes = self.planned, solver_changes(self.problem, variation.changes)
        if changes != self._latest[0]:
            with as_failure():
                problem = variation.applied_to(self.problem)
                pairs = zip(problem.media, self.problem.media, strict=True)
                faster = max(medium.sound_speed / before.sound_speed for medium, before in pairs)
                model = DiscreteModel(problem, planned.plan, self._meshed_at(changes), faster)
                _ = model.stepper
            self._latest = changes, model
        return self._latest[1]

    def _meshed_at(self, changes: dict[str, Any]) -> SpatialDiscretisation:
        planned, plan = self.planned, self.planned.plan
        changes = {path: value for path, value in changes.items() if kind_of(self.problem, path).rebuilds}
        if changes != self._meshed[0]:
            problem = Variation(changes=changes).applied_to(self.problem)
            holds = all(low <= changes.get(path, low) <= high for path, (low, high) in self._limits.items())
            domain = build_domain(problem, plan, planned.comm, like=self.problem)
            window = planned.spatial.domain_active_region if holds else None
            self._meshed = changes, SpatialDiscretisation(problem, plan, domain, window)
        return self._meshed[1]
