"""The exact discrete tangent and adjoint of the explicit stepper, which drive tangent.c and adjoint.c."""

import math
from collections.abc import Callable

import numpy as np

from ....arrays import Array
from ....fem.compiling.product import SparseProduct
from ....fem.compiling.structs import Pointer, aligned_zeros, pointer, real_pointer, struct
from ....planning.plan import Plan
from ...stepping.changes import ChangesOfF
from ...stepping.drive import Drive
from ...stepping.stepper import Stepper
from ...stepping.tables.nodal import NodalDirections
from .layout import Layout, Workspace, step_library


class GroupedTangent:
    """The part of a `Tangent` that arranges its directions.

    They are advanced in groups, with one in each SIMD lane. If they would fill no more than half of the lanes, each
    makes a group by itself. A subclass adds the `Workspace` of each group.
    """

    def __init__(self, layout: Layout, plan: Plan, count: int, by_maps: bool) -> None:
        self._layout, self._count, lanes = layout, count, layout.kernel.lanes
        self._group_size = lanes if count > lanes // 2 else 1
        domain = layout.system.space.domain
        self._library = step_library(domain, plan, "tangent", layout.variant, self._group_size > 1, by_maps)
        self._workspaces: list[Workspace] = []
        self._readers: dict[SparseProduct, list[Callable[[], Array]]] = {}

    def _in_groups(self, columns: Array) -> Array:
        """Rearrange (rows, directions) as (groups, rows, group size), padded with zeros."""
        count, size = self._count, self._group_size
        groups = aligned_zeros(math.ceil(count / size), len(columns), size)
        for column in range(count):
            groups[column // size, :, column % size] = columns[:, column]
        return groups

    def _real_pointer(self, values: Array) -> Pointer:
        return real_pointer(values, self._layout.kernel.real)

    def sample(self, sampler: SparseProduct) -> Array:
        if sampler not in self._readers:
            self._readers[sampler] = [sampler.reader(workspace.pressure) for workspace in self._workspaces]
        return np.concatenate([read() for read in self._readers[sampler]], axis=1)[:, : self._count]


class ExplicitTangent(GroupedTangent):
    """The `Tangent` of an explicit run by f and by the sources, made at t = 0."""

    def __init__(self, stepper: Stepper, layout: Layout, plan: Plan, directions: NodalDirections) -> None:
        super().__init__(layout, plan, directions.count, by_maps=False)
        self._directions, self._drive, nodes = directions, stepper.drive, stepper.space.nodes
        mass_share = layout.mass_share(directions.medium)
        self._mass_share = pointer(mass_share)
        taped = layout.stages * nodes
        self._lookups = struct(
            "TableLookups", piece=np.zeros(taped, dtype=np.int32), offset=np.zeros(taped), weight=np.zeros(taped)
        )
        steady_loads = stepper.steady_load_tangent(ChangesOfF(directions, stepper.system.coefficients))
        self._workspaces = [Workspace(layout, load) for load in self._in_groups(steady_loads)]

        coefficients = self._in_groups(directions.pieces.flat_coefficients)
        self._coefficients = [self._real_pointer(group) for group in coefficients]
        if len(stepper.steady_load):  # The initial pressure is given, so u = p - F(p) changes by -dF(p).
            powers = directions.pieces.evaluation_matrix(stepper.pressure, 0)
            for workspace, group in zip(self._workspaces, coefficients, strict=True):
                workspace.y[:nodes] = -mass_share[:, None] * (powers @ group)

        self._perturbed_drives = [
            (Drive(stepper.system, problem, stepper.drive.nodes), difference_step)
            for problem, difference_step in directions.source_tangents
        ]
        self._load_pointers = [pointer(None)] * len(self._workspaces)
        if self._perturbed_drives:
            self._loads = aligned_zeros(len(self._workspaces), 3, len(stepper.drive.nodes), self._group_size)
            self._load_pointers = [self._real_pointer(group) for group in self._loads]

    def advance(self, step: int, tape: Array) -> None:
        library, layout, taped = self._library, self._layout.struct, pointer(tape)
        library.look_up_tape(layout, step, self._directions.table, self._mass_share, taped, self._lookups)
        if self._perturbed_drives:
            self._differentiate_loads(step)
        for workspace, coefficients, load in zip(
            self._workspaces, self._coefficients, self._load_pointers, strict=True
        ):
            library.tangent_step(
                layout, workspace.struct, step, self._lookups, coefficients, taped, load, pointer(None)
            )

    def _differentiate_loads(self, step: int) -> None:
        """Set the load of each source tangent in this step, by a forward difference."""
        inputs, index = self._drive.block_at(step)
        first_column = self._directions.count - len(self._perturbed_drives)
        for column, (drive, difference_step) in enumerate(self._perturbed_drives, start=first_column):
            group, lane = divmod(column, self._group_size)
            self._loads[group, :, :, lane] = (
                drive.block_at(step)[0].load[index] - inputs.load[index]
            ) / difference_step


class ExplicitAdjoint:
    """The `Adjoint` of an explicit run, which is the transpose of `ExplicitTangent` without source tangents."""

    def __init__(self, stepper: Stepper, layout: Layout, plan: Plan, directions: NodalDirections) -> None:
        self._stepper, self._layout, self._directions = stepper, layout, directions
        self._mass_share = layout.mass_share(directions.medium)
        self._library = step_library(stepper.space.domain, plan, "adjoint", layout.variant)
        self._workspace = Workspace(layout, np.zeros(len(stepper.steady_load)))
        self._next_stage = np.zeros(stepper.space.nodes + stepper.system.states)
        self._changes = ChangesOfF(directions, stepper.system.coefficients)
        self.pressure = self._workspace.pressure

    def step_back(self, step: int, tape: Array) -> None:
        arrays = map(pointer, (self._mass_share, tape, self._next_stage, self._changes.moments, None, None))
        self._library.adjoint_step(self._layout.struct, self._workspace.struct, step, self._directions.table, *arrays)

    def gradient(self) -> Array:
        stepper, directions, nodes = self._stepper, self._directions, self._stepper.space.nodes
        # The steady load and the initial u = p - F(p) depend on f as well.
        stepper.steady_load_adjoint(self._changes, self._workspace.steady_load)
        weights = -self._mass_share * self._workspace.y[:nodes]
        directions.add_moments(slice(0, nodes), stepper.initial_data()[0], weights, self._changes.moments)
        return self._changes.gradient()
