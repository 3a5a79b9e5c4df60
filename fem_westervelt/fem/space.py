"""The finite element space, and the nodes on which the steppers work.

A degree of freedom has one *node* for each medium and each rank that touches it. Every medium thus
owns a contiguous slice of nodes, and one operation, adding over copies, joins media and ranks alike.
"""

import basix.ufl
import numpy as np
from scipy import sparse

from ..arrays import Array
from . import numbering
from .cells import Cells
from .dolfinx_build import dolfinx
from .halo import Halo, dofs_shared_by_rank
from .meshing.domain import Domain


class Space(Cells):
    """Continuous Lagrange elements on this rank's cells. Construction is collective.

    Args:
        groups: A number for each cell of `domain.partition`. Cells with the same number lie together in memory.
        lanes: The number of cells that the kernel takes at once, if the nodes are to be numbered for it, or else 0.

    Attributes:
        dofs: The number of degrees of freedom on all ranks, of which this one has `owned_dofs`.
        nodes: The number of this rank's nodes.
        cell_nodes: The nodes of each cell, shape (cells, nodes per cell).
        cell_order: The cells in the order that the nodes follow.
        medium_slices: The nodes of each medium.
        dof: The local degree of freedom of each node.
        points: The position of each node.
        shared: The nodes that have other copies.
        halo_rows: The row in the `halo` of each shared node.
    """

    def __init__(self, domain: Domain, degree: int, media: int, ranks: Array, groups: Array, lanes: int) -> None:
        super().__init__(domain, degree, ranks)
        self.lanes = lanes
        self.function_space = dolfinx.fem.functionspace(self.mesh, basix.ufl.wrap_element(self.element))
        self.index_map = self.function_space.dofmap.index_map
        self.owned_dofs, self.dofs = self.index_map.size_local, self.index_map.size_global
        self.local_dofs = self.owned_dofs + self.index_map.num_ghosts
        self._scratch_vectors: dict[int, dolfinx.la.Vector] = {}

        common_dofs = dofs_shared_by_rank(self.index_map, self.comm) if self.comm.size > 1 else {}
        self.cell_order = self.order_cells(self.redistribute(groups), common_dofs)
        self._number_nodes(media)
        self._has_copies = self.comm.size > 1 or self.nodes > self.dofs
        self._build_halo(common_dofs)
        self.points = np.empty((self.nodes, self.dimension))
        for cells in self.chunks(np.arange(len(self.medium))):
            self.points[self.cell_nodes[cells]] = self.positions(cells, self.element.points)

    def order_cells(self, groups: Array, common_dofs: dict[int, Array]) -> Array:
        """Sort the cells by medium and group, with those beside other ranks first, and then along a Morton curve.

        `common_dofs` holds the local dofs that each neighbouring rank has too.
        """
        on_border = np.zeros(self.local_dofs, dtype=bool)
        for dofs in common_dofs.values():
            on_border[dofs] = True
        is_interior = ~on_border[self.function_space.dofmap.list].any(axis=1)
        line_length = self.lanes if self.dimension == 3 else 0
        keys = numbering.morton_keys(self.geometry_nodes(np.arange(len(self.medium))), line_length)
        order = np.lexsort([keys, is_interior, groups, self.medium])
        if not line_length:
            return order
        kinds = self.kinds(with_layers=True)[order]
        return order[numbering.in_whole_lines(keys[order] // line_length, kinds, line_length)]

    def order_dofs(self, cell_dofs: Array) -> Array:
        """Return the dofs of one medium's sorted cells in the order of their nodes, for a space without `lanes`."""
        dofs, first, last = numbering.first_and_last_cells(cell_dofs, self.local_dofs)
        return numbering.sorted_by_cells(dofs, major=last, minor=first)

    def _number_nodes(self, media: int) -> None:
        cell_dofs, lanes = self.function_space.dofmap.list, self.lanes
        lane_keys = numbering.lane_keys(self.kinds(with_layers=True)[self.cell_order], lanes) if lanes else None
        self.cell_nodes = np.empty_like(cell_dofs)
        self.medium_slices: list[slice] = []
        self.nodes = 0
        dofs_of_media = []
        for medium in range(media):
            in_medium = self.medium[self.cell_order] == medium
            cells = self.cell_order[in_medium]
            if lane_keys is None:
                dofs = self.order_dofs(cell_dofs[cells])
            else:
                dofs = numbering.dofs_by_batch(cell_dofs[cells], self.local_dofs, lane_keys[in_medium], lanes)
            node_of_dof = np.empty(self.local_dofs, dtype=np.int32)
            node_of_dof[dofs] = np.arange(self.nodes, self.nodes + len(dofs), dtype=np.int32)
            self.cell_nodes[cells] = node_of_dof[cell_dofs[cells]]
            self.medium_slices.append(slice(self.nodes, self.nodes + len(dofs)))
            self.nodes += len(dofs)
            dofs_of_media.append(dofs)
        self.dof = np.concatenate(dofs_of_media)

    def _build_halo(self, common_dofs: dict[int, Array]) -> None:
        copies = self.add_copies(np.ones(self.nodes))
        self.shared = np.flatnonzero(copies > 1).astype(np.int32)
        self._copy_counts = copies[self.shared]
        shared_dofs, first_nodes, indices = np.unique(self.dof[self.shared], return_index=True, return_inverse=True)
        # The halo's rows follow the order of the nodes, so that packing it runs forwards through memory.
        rows = np.argsort(np.argsort(first_nodes)).astype(np.int32)
        self.halo_rows = rows[indices]
        rows_by_rank = {rank: rows[np.searchsorted(shared_dofs, dofs)] for rank, dofs in common_dofs.items()}
        self.halo = Halo(self.comm, len(shared_dofs), rows_by_rank)

    def nodes_on(self, side: str) -> Array:
        """Return a mask of the nodes on a named side. Collective."""
        facets = self.facets(side)
        closures = np.array(self.element.entity_closure_dofs[self.dimension - 1])
        indicator = np.zeros(self.nodes)
        indicator[self.cell_nodes[facets[:, :1], closures[facets[:, 1]]]] = 1
        return self.add_copies(indicator) > 0

    def checksum_weights(self, nodes: Array | slice, divided_by_copies: bool = False) -> Array:
        """Return irregular weights that depend on position alone, for checksums that do not depend on the ranks.

        For values that every copy of a node holds in full, set `divided_by_copies`, so that each counts once.
        """
        extent = np.ptp(self.bounds, axis=0)
        weights = 1.5 + np.sin(self.points[nodes] @ (97 * np.sqrt([2, 3, 5])[: self.dimension] / extent))
        if divided_by_copies:
            copies = np.ones(self.nodes, dtype=np.float32)
            copies[self.shared] = self._copy_counts
            weights /= copies[nodes]
        return weights

    def by_medium(self, values: list[float]) -> Array:
        """Spread one value for each medium over its nodes."""
        return np.repeat(values, [nodes.stop - nodes.start for nodes in self.medium_slices])

    def global_numbers(self) -> Array:
        """Return for each node its row among the owned values of all ranks."""
        return self.index_map.local_to_global(self.dof) if self._has_copies else np.arange(self.nodes)

    def to_owned(self, values: Array) -> Array:
        """Add node values (a row for each) into the degrees of freedom that this rank owns. Collective."""
        if not self._has_copies:
            return values
        vector, rows = self._scratch(values.shape[1:])
        rows[:] = 0
        for nodes in self.medium_slices:
            rows[self.dof[nodes]] += values[nodes]
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return rows[: self.owned_dofs].copy()

    def from_owned(self, values: Array) -> Array:
        """Copy owned values to every node, which is the transpose of `to_owned`. Collective."""
        if not self._has_copies:
            return values
        vector, rows = self._scratch(values.shape[1:])
        rows[: self.owned_dofs] = values
        vector.scatter_forward()
        return rows[self.dof]

    def add_copies(self, values: Array) -> Array:
        """Give every copy of a node the sum over its copies. Collective."""
        return self.from_owned(self.to_owned(values))

    def _scratch(self, row_shape: tuple[int, ...]) -> tuple[dolfinx.la.Vector, Array]:
        """Return a reusable ghosted vector, and a view of it with a row for each local degree of freedom."""
        columns = int(np.prod(row_shape))
        if columns not in self._scratch_vectors:
            self._scratch_vectors[columns] = dolfinx.la.vector(self.index_map, columns, dtype=np.float64)
        vector = self._scratch_vectors[columns]
        return vector, vector.array.reshape(self.local_dofs, *row_shape)

    def point_matrix(self, cells: Array, weights: Array) -> sparse.csr_array:
        """Return the matrix whose row i has `weights[i]` at the nodes of `cells[i]`, without rounding errors of 0."""
        kept = np.abs(weights) > 1e-13 * np.abs(weights).max(axis=1, keepdims=True, initial=0)
        starts = np.r_[0, np.cumsum(kept.sum(axis=1))].astype(np.int32)
        return sparse.csr_array((weights[kept], self.cell_nodes[cells][kept], starts), shape=(len(cells), self.nodes))
