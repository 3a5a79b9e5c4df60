"""Resuming checkpoints of format version 1. Nothing here may change what it computes.

Such a checkpoint holds no plan, and holds each rank's state as a plain vector. So this module makes the plan of that
release, and builds a model with its partition of the cells and its order of the nodes. A run that is resumed and saved
again keeps both. Its further solves, like the error estimate, share only the plan.
"""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import numbering
from ...fem.meshing.domain import domain_around, physical_partition
from ...fem.meshing.local_partition import LocalPartition, local_partition_of
from ...fem.space import Space
from ...models.finite_element.discrete import DiscreteModel, SpatialDiscretisation
from ...models.finite_element.preparation import build, with_stable_step
from ...models.stepping.redistribution import AT_NODES
from ...parallel import MPI, Communicator
from ...physics.mesh import Geometry
from ...physics.problem import Problem
from ...planning.plan import Absorber, Plan, Requirements
from ...planning.planner import by_frequency, first_scheme
from ...planning.sources import driving_frequency
from ...recorders.monitors import Monitors

log = logging.getLogger("fem_westervelt")

_LAYER_CELL_COST = 4  # The partition counts a cell of an absorbing layer as so many others.


def check_ranks(identity: dict[str, Any], folder: Path, comm: Communicator) -> None:
    """Refuse a checkpoint of this version that was made on another number of ranks."""
    if identity["format_version"] == 1 and identity.get("ranks") != comm.size:
        raise InputError(f"{folder}: the checkpoint was made on {identity.get('ranks')} rank(s); resume on as many.")


def prepared_model(
    problem: Problem, requirements: Requirements, comm: Communicator, state: dict[str, Array] | None
) -> DiscreteModel:
    """Return the model that version 1 made of a problem, and migrate a simulation's `state` in place. Collective."""
    if comm.rank == 0 and problem.functions:
        log.warning("A checkpoint of this age knows formulas at 64 points only. If you changed one, start afresh.")
    plan = _plan(problem, requirements, first_scheme(problem, splits=False))
    model = with_stable_step(problem, plan, comm, lambda: _plan(problem, requirements, "implicit"), _discretise)
    if state:
        _migrate(state, model)
    return model


def rebuilt_model(problem: Problem, plan: Plan, comm: Communicator) -> DiscreteModel:
    """Return the model of a plan that was stored when a checkpoint of version 1 was resumed. Collective."""
    if not plan.simple_approximations:  # The run has been planned anew since, to capture a shock.
        return build(problem, plan, comm)
    return build(problem, plan, comm, _discretise)


def _plan(problem: Problem, requirements: Requirements, scheme: str) -> Plan:
    resolution = by_frequency(problem, requirements, driving_frequency(problem))
    absorbers = {
        name: Absorber(side.cells or max(3, math.ceil(16 / resolution.degree)), nepers=9.0, power=2)
        for name, side in problem.boundary.items()
        if side.type == "absorbing"
    }
    return Plan(
        requirements=replace(requirements, whole_field=True),
        integrator="runge_kutta" if scheme == "explicit" else "crank_nicolson",
        degree=resolution.degree,
        cell_counts=resolution.cell_counts,
        steps=problem.time.steps or resolution.steps(problem.time.end, scheme),
        single_precision=False,
        absorbers=absorbers,
        highest_frequency=resolution.highest_frequency,
        accuracy=None,
        peak_pressure=0.0,
        safety_factor=0.8,
        has_active_region=False,
        compiled_layers=False,
        simple_approximations=True,
        real_density=False,
    )


def _migrate(state: dict[str, Array], model: DiscreteModel) -> None:
    """Give a simulation's state today's keys. The monitors were stored at every step, beside the hydrophones."""
    state["traces"], monitors = np.hsplit(state["traces"], [model.hydrophones.shape[0]])
    state["monitors"] = monitors[:: Monitors(model).stride]
    state["haste"] = np.array(np.inf)  # That is the speed margin of a run without an active region.
    for recorder in state.keys() & {"maps", "snapshots"}:
        state[AT_NODES + recorder] = state.pop(recorder)


def _discretise(problem: Problem, plan: Plan, comm: Communicator) -> SpatialDiscretisation:
    """Build the whole mesh on every rank, and keep this rank's cells of it."""
    serial = physical_partition(problem, plan, MPI.COMM_SELF)
    serial = _SerialPartition(serial.comm, serial.geometry, serial.cell_numbers, serial.point_numbers)
    whole = domain_around(serial, problem, plan)
    cells = _cells_of_rank(whole.partition.geometry, whole.first_layer_cell, comm.rank, comm.size)
    domain = replace(
        whole, partition=local_partition_of(whole.partition.geometry, comm, cells), medium=whole.medium[cells]
    )
    ranks, groups = np.full(len(cells), comm.rank), np.zeros(len(cells))
    space = _Space(domain, plan.degree, len(problem.media), ranks, groups, lanes=0)
    return SpatialDiscretisation(problem, plan, domain, None, space)


def _cells_of_rank(whole: Geometry, first_layer_cell: int, rank: int, ranks: int) -> Array:
    """Return a rank's sorted cells, by recursive bisection across the longest axis."""
    cells = np.arange(len(whole.cells))
    while ranks > 1 and len(cells):
        centres = whole.points[whole.cells[cells]].mean(axis=1)
        cells = cells[np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")]
        costs = np.cumsum(np.where(cells >= first_layer_cell, _LAYER_CELL_COST, 1))
        lower_ranks = ranks // 2
        cut = np.searchsorted(costs, costs[-1] * lower_ranks / ranks, side="right")
        if rank < lower_ranks:
            cells, ranks = cells[:cut], lower_ranks
        else:
            cells, rank, ranks = cells[cut:], rank - lower_ranks, ranks - lower_ranks
    return np.sort(cells)


class _SerialPartition(LocalPartition):
    """A whole mesh on one rank, whose absorbing layers are numbered in the order in which a side lists its facets."""

    def facet_keys(self, facets: Array) -> Array:
        return np.arange(len(facets))


class _Space(Space):
    """A space in which the cells beside other ranks do not come first, and dofs are sorted by their first cell."""

    def order_cells(self, groups: Array, common_dofs: dict[int, Array]) -> Array:
        return super().order_cells(groups, {})

    def order_dofs(self, cell_dofs: Array) -> Array:
        dofs, first, last = numbering.first_and_last_cells(cell_dofs, self.local_dofs)
        return numbering.sorted_by_cells(dofs, major=first, minor=last)
