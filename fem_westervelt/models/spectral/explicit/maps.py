"""The tangent and the adjoint of the explicit stepper by maps of B/A and of the sound speed.

The compiled derivatives know only the `MapTerms` of system.h. Each of those, like the initial state and the loads,
belongs to one node and depends on the coefficient there alone. The chain rule is therefore a product at each node.
"""

import numpy as np

from ....arrays import Array
from ....fem.compiling.structs import Pointer, aligned_zeros, pointer, struct
from ....fem.system import System
from ....planning.plan import Plan
from ...stepping.drive import Drive
from ...stepping.maps import Map, MapDirections
from ...stepping.stepper import Stepper
from .derivatives import GroupedTangent
from .layout import Layout, Workspace, initial_u, inverse_mass, mixed_shares, step_library


class _ChainRule:
    """The derivatives of a step's terms by some maps. Construction and all methods are collective.

    The terms make one vector: the three arrays of `MapTerms`, and then the initial u and the steady load.

    Attributes:
        nodes: The node to which each term belongs.
        derivatives: For each map, the derivative of every term by the coefficient at the term's node.
        changes_loads: Whether the loads depend on a map, as a forcing's and a lossy face's do on the sound speed.
    """

    def __init__(self, stepper: Stepper, layout: Layout, directions: MapDirections) -> None:
        self._stepper, self._layout, self._maps = stepper, layout, directions.maps
        system, every_node = stepper.system, np.arange(stepper.space.nodes)
        self._force_rows = (1 + layout.variant.loss_parts) * directions.has_speed
        at_start = np.tile(every_node, stepper.has_steady_load)
        mixed = np.repeat(layout.mixed, len(system.problem.media))
        parts = [every_node, mixed, np.tile(every_node, self._force_rows), at_start, at_start]
        self.nodes, self._ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])[:-1]

        self.changes_loads = directions.has_speed and bool(system.problem.source.forcing or system.loss_model)
        self.derivatives: list[Array] = []
        self._drives: dict[Map, list[Drive]] = {}
        for changed in self._maps:
            step = changed.difference_step(system)
            above, below = (system.shifted(*changed, change) for change in (step, -step))
            self.derivatives.append((self._terms(above) - self._terms(below)) / (2 * step))
            if self.changes_loads and changed.is_speed:
                self._drives[changed] = [Drive(shifted, nodes=stepper.drive.nodes) for shifted in (above, below)]

    def _terms(self, system: System) -> Array:
        stepper, layout, scale = self._stepper, self._layout, system.coefficients.f_scale
        inverse = inverse_mass(system)
        scales = np.ones(system.space.nodes) if scale is None else scale.copy()
        scales[layout.mixed] = 0
        terms = [scales, mixed_shares(system, inverse, layout.mixed).ravel()]
        if self._force_rows:
            terms.append(np.divide(inverse, layout.inverse_mass, out=np.zeros(len(inverse)), where=inverse > 0))
            terms += list(system.varying_loss.fields) if system.varying_loss else []
        if stepper.has_steady_load:
            pressure, rate = stepper.initial_data()
            integral, f = stepper.nonlinearity.scaled(scale)(pressure)
            terms.append(initial_u(system, inverse, pressure, integral))
            terms.append(system.steady_load(pressure, rate, f, stepper.stiffness))
        return np.concatenate(terms)

    def split(self, terms: Array) -> tuple[Pointer, Array, Array]:
        """Return the `MapTerms` that lie within a vector of terms, and views of its initial u and its steady load."""
        scales, shares, of_forces, u, steady_load = np.split(terms, self._ends)
        maps = struct(
            "MapTerms",
            np.float64,
            tables=self._stepper.nonlinearity.tables,
            f_scales=scales,
            mass_shares=shares,
            of_forces=of_forces if self._force_rows else None,
        )
        return maps, u, steady_load

    def load_derivatives(self, step: int) -> list[tuple[int, Array, Array | None]]:
        """Return the index of each map that changes the loads, with the derivatives of a step's `DriveBlock`."""
        result = []
        for changed, drives in self._drives.items():
            (above, row), (below, _) = (drive.block_at(step) for drive in drives)
            width, integral = 2 * changed.difference_step(self._stepper.system), None
            if above.forcing_integral is not None and below.forcing_integral is not None:
                integral = (above.forcing_integral[row] - below.forcing_integral[row]) / width
            result.append((self._maps.index(changed), (above.load[row] - below.load[row]) / width, integral))
        return result

    def to_all_copies(self, changed: Map, columns: Array) -> Array:
        """Return a change at all nodes from that at a medium's nodes. The copies in other media get it too."""
        space, nodes = self._stepper.space, self._stepper.space.medium_slices[changed.medium]
        result = np.zeros((space.nodes, columns.shape[1]))
        result[nodes] = columns / self._copies_within(nodes)[:, None]
        return space.add_copies(result)

    def from_all_copies(self, changed: Map, gradient: Array) -> Array:
        """Apply the transpose of `to_all_copies`."""
        space, nodes = self._stepper.space, self._stepper.space.medium_slices[changed.medium]
        return space.add_copies(gradient)[nodes] / self._copies_within(nodes)

    def _copies_within(self, nodes: slice) -> Array:
        inside = np.zeros(self._stepper.space.nodes)
        inside[nodes] = 1
        return self._stepper.space.add_copies(inside)[nodes]


class ExplicitMapTangent(GroupedTangent):
    """The `Tangent` of an explicit run by maps, made at t = 0."""

    def __init__(self, stepper: Stepper, layout: Layout, plan: Plan, directions: MapDirections) -> None:
        super().__init__(layout, plan, directions.count, by_maps=True)
        self._chain = chain = _ChainRule(stepper, layout, directions)
        self._loaded = stepper.drive.nodes
        self._changes = [
            self._in_groups(chain.to_all_copies(changed, columns))
            for changed, columns in zip(directions.maps, directions.columns, strict=True)
        ]
        self._maps = []
        for group in range(len(self._changes[0])):
            terms = aligned_zeros(len(chain.nodes), self._group_size)
            for derivative, change in zip(chain.derivatives, self._changes, strict=True):
                terms += derivative[:, None] * change[group, chain.nodes]
            maps, u, steady_load = chain.split(terms)
            self._maps.append(maps)
            self._workspaces.append(Workspace(layout, steady_load))
            self._workspaces[-1].y[: len(u)] = u

    def advance(self, step: int, tape: Array) -> None:
        derivatives, nothing = self._chain.load_derivatives(step), pointer(None)
        for group, (workspace, maps) in enumerate(zip(self._workspaces, self._maps, strict=True)):
            loads = [load[..., None] * self._changes[index][group, self._loaded] for index, load, _ in derivatives]
            load = self._real_pointer(np.ascontiguousarray(sum(loads))) if loads else nothing
            self._library.tangent_step(
                self._layout.struct, workspace.struct, step, nothing, nothing, pointer(tape), load, maps
            )
            for index, _, integral in derivatives:
                if integral is not None:
                    workspace.steady_load += integral[:, None] * self._changes[index][group]
                    workspace.reset_force()


class ExplicitMapAdjoint:
    """The transpose of `ExplicitMapTangent`."""

    def __init__(self, stepper: Stepper, layout: Layout, plan: Plan, directions: MapDirections) -> None:
        self._layout, self._maps, self._loaded = layout, directions.maps, stepper.drive.nodes
        self._chain = chain = _ChainRule(stepper, layout, directions)
        self._library = step_library(stepper.space.domain, plan, "adjoint", layout.variant, by_maps=True)
        self._terms = np.zeros(len(chain.nodes))
        self._map_terms, self._u, steady_load = chain.split(self._terms)
        self._workspace = Workspace(layout, steady_load)
        self._next_stage = np.zeros(stepper.space.nodes + stepper.system.states)
        self._through_loads = np.zeros((len(self._maps), stepper.space.nodes))
        self.pressure = self._workspace.pressure

    def step_back(self, step: int, tape: Array) -> None:
        derivatives, nothing = self._chain.load_derivatives(step), pointer(None)
        for index, _, integral in derivatives:
            if integral is not None:  # It has joined the steady load of all later steps.
                self._through_loads[index] += integral * self._workspace.steady_load
        by_load = np.zeros((3, len(self._loaded))) if derivatives else None
        arguments = pointer(tape), pointer(self._next_stage), nothing, self._map_terms, pointer(by_load)
        self._library.adjoint_step(self._layout.struct, self._workspace.struct, step, nothing, nothing, *arguments)
        for index, load, _ in derivatives:
            self._through_loads[index, self._loaded] += (load * by_load).sum(axis=0)

    def gradient(self) -> Array:
        chain = self._chain
        self._u[:] = self._workspace.y[: len(self._u)]
        gradients = [
            chain.from_all_copies(changed, by_loads + np.bincount(chain.nodes, by * self._terms, len(by_loads)))
            for changed, by, by_loads in zip(self._maps, chain.derivatives, self._through_loads, strict=True)
        ]
        return np.concatenate(gradients)
