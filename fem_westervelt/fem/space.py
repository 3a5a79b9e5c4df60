"""The finite element space, and the nodes on which the steppers work.

A degree of freedom has one *node* for each medium and each rank that touches it. Every medium thus
owns a contiguous run of nodes, and one operation, adding over copies, joins media and ranks alike.
"""

import itertools

import basix.ufl
import numpy as np
from scipy import sparse

from ..arrays import Array
from . import numbering
from .cells import Cells
from .dolfinx_build import dolfinx
from .halo import Halo, neighbours
from .meshing.domain import Domain


class Space(Cells):
    """Continuous Lagrange elements on this rank's cells. Collective.

    Args:
        batch: A number for each cell of the domain's patch; cells with the same one lie together in memory.
        lanes: The cells that the kernel takes at once, if the nodes are to be numbered for it; else 0.

    Attributes:
        cell_nodes: Shape (cells, nodes per cell).
        cell_order: The cells by medium and batch, those beside other ranks first, and then along a space-filling
            curve. The nodes follow it.
        runs: The slice of nodes of each medium.
        dof: The local degree of freedom of each node.
        points: The position of each node.
        shared: The nodes that have other copies.
        slots: The row of each of those in the `halo`.
    """

    def __init__(self, domain: Domain, degree: int, media: int, ranks: Array, batch: Array, lanes: int) -> None:
        super().__init__(domain, degree, ranks)
        comm, self.lanes = self.comm, lanes
        self.functions = dolfinx.fem.functionspace(self.mesh, basix.ufl.wrap_element(self.element))
        self.index_map = self.functions.dofmap.index_map
        self.owned, self.dofs = self.index_map.size_local, self.index_map.size_global
        self.local_dofs = self.owned + self.index_map.num_ghosts

        line = lanes if self.dimension == 3 else 0
        on_curve = numbering.z_order(self.corners(np.arange(len(self.medium))), line)
        others = neighbours(self.index_map, comm) if comm.size > 1 else {}
        on_border = np.zeros(self.local_dofs, dtype=bool)
        for own in () if domain.version_1 else others.values():
            on_border[own] = True
        inner = ~on_border[self.functions.dofmap.list].any(axis=1)
        self.cell_order = np.lexsort([on_curve, inner, self.brought(batch), self.medium])
        if line:
            order = self.cell_order
            self.cell_order = order[
                numbering.in_whole_lines(on_curve[order] // line, self.kinds(with_layers=True)[order], line)
            ]
        self._number_nodes(media)
        self.nodes = len(self.dof)
        self.has_copies = comm.size > 1 or self.nodes > self.dofs
        self._vectors: dict[int, dolfinx.la.Vector] = {}
        copies = self.add_copies(np.ones(self.nodes))
        self.shared, self._copies = np.flatnonzero(copies > 1).astype(np.int32), copies[copies > 1]
        shared_dofs, firsts, places = np.unique(self.dof[self.shared], return_index=True, return_inverse=True)
        slots = np.argsort(np.argsort(firsts)).astype(np.int32)  # in the nodes' order, so packing runs through memory
        self.slots = slots[places]
        self.halo = Halo(
            comm, len(shared_dofs), {rank: slots[np.searchsorted(shared_dofs, own)] for rank, own in others.items()}
        )

        self.points = np.empty((self.nodes, self.dimension))
        for cells in self.chunks(np.arange(len(self.medium))):
            self.points[self.cell_nodes[cells]] = self.positions(cells, self.element.points)

    def _number_nodes(self, media: int) -> None:
        cell_dofs, lanes = self.functions.dofmap.list, self.lanes
        seats = numbering.seats(self.kinds(with_layers=True)[self.cell_order], lanes) if lanes else None
        self.cell_nodes = np.empty_like(cell_dofs)
        dofs_of_media, starts = [], [0]
        for medium in range(media):
            cells = self.cell_order[own := self.medium[self.cell_order] == medium]
            if seats is None:
                dofs = numbering.in_order_of_use(cell_dofs[cells], self.local_dofs, self.domain.version_1)
            else:
                dofs = numbering.in_rows(cell_dofs[cells], self.local_dofs, seats[own], lanes)
            node_of = np.empty(self.local_dofs, dtype=np.int32)
            node_of[dofs] = np.arange(starts[-1], starts[-1] + len(dofs), dtype=np.int32)
            self.cell_nodes[cells] = node_of[cell_dofs[cells]]
            dofs_of_media.append(dofs)
            starts.append(starts[-1] + len(dofs))
        self.dof = np.concatenate(dofs_of_media)
        self.runs = [slice(*ends) for ends in itertools.pairwise(starts)]

    def nodes_on(self, side: str) -> Array:
        """A mask of the nodes on a named side. Collective."""
        facets, marks = self.facets(side), np.zeros(self.nodes)
        on_facet = np.array(self.element.entity_closure_dofs[self.dimension - 1])
        marks[self.cell_nodes[facets[:, :1], on_facet[facets[:, 1]]]] = 1
        return self.add_copies(marks) > 0

    def marks(self, nodes: Array | slice, once: bool = False) -> Array:
        """Weights that depend on position alone. With `once`, a node's copies share its weight."""
        extent = np.ptp(self.bounds, axis=0)
        marks = 1.5 + np.sin(self.points[nodes] @ (97 * np.sqrt([2, 3, 5])[: self.dimension] / extent))
        if once:
            copies = np.ones(self.nodes, dtype=np.float32)
            copies[self.shared] = self._copies
            marks /= copies[nodes]
        return marks

    def by_medium(self, values: list[float]) -> Array:
        """One value for each medium, spread over its nodes."""
        return np.repeat(values, [run.stop - run.start for run in self.runs])

    def vector(self, columns: int = 1) -> dolfinx.la.Vector:
        """Scratch space for one row for each local degree of freedom."""
        if columns not in self._vectors:
            self._vectors[columns] = dolfinx.la.vector(self.index_map, columns, dtype=np.float64)
        return self._vectors[columns]

    def global_numbers(self) -> Array:
        """For each node, its row among the owned values of all ranks."""
        return self.index_map.local_to_global(self.dof) if self.has_copies else np.arange(self.nodes)

    def to_owned(self, values: Array) -> Array:
        """Add node values (a row for each) into the degrees of freedom that this rank owns. Collective."""
        if not self.has_copies:
            return values
        vector = self.vector(int(np.prod(values.shape[1:])))
        rows = vector.array.reshape(self.local_dofs, *values.shape[1:])
        rows[:] = 0
        for run in self.runs:
            rows[self.dof[run]] += values[run]
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return rows[: self.owned].copy()

    def from_owned(self, values: Array) -> Array:
        """The transpose of `to_owned`: copy owned values to every node. Collective."""
        if not self.has_copies:
            return values
        vector = self.vector(int(np.prod(values.shape[1:])))
        rows = vector.array.reshape(self.local_dofs, *values.shape[1:])
        rows[: self.owned] = values
        vector.scatter_forward()
        return rows[self.dof]

    def add_copies(self, values: Array) -> Array:
        """Give every copy of a node the sum over its copies. Collective."""
        return self.from_owned(self.to_owned(values))

    def rows(self, cells: Array, values: Array) -> sparse.csr_array:
        """A matrix with a row for each point, from its cell and the weights of that cell's nodes."""
        keep = np.abs(values) > 1e-13 * np.abs(values).max(axis=1, keepdims=True, initial=0)
        starts = np.r_[0, np.cumsum(keep.sum(axis=1))].astype(np.int32)
        return sparse.csr_array((values[keep], self.cell_nodes[cells][keep], starts), shape=(len(cells), self.nodes))
