"""The finite element space, and the nodes on which the steppers work.

A degree of freedom has one *node* for each medium and each rank that touches it. Every medium thus
owns a contiguous run of nodes, and one operation, adding over copies, joins media and ranks alike.
"""

import itertools

import basix.ufl
import numpy as np
from scipy import sparse

from ..arrays import Array
from . import reference
from .halo import Halo, neighbours  # starts MPI, before DOLFINx loads
from .meshing.domain import Domain
from .meshing.partition import distributed

import dolfinx  # isort: skip

CHUNK_NODES = 2**17  # bounds the temporary arrays of work that is done cell by cell


class Space:
    """Continuous Lagrange elements on this rank's cells. Collective.

    Args:
        ranks: For each cell of the domain's patch, the rank that is to step it.
        batch: A number for each of those; cells with the same one lie together in memory.

    Attributes:
        brought: Takes a row for each of those to one for each of this rank's cells. Collective.
        cell_numbers: In the whole mesh.
        order: The degree of the cells' shape.
        in_layer: Whether each cell belongs to an absorbing layer.
        cell_nodes: Shape (cells, nodes per cell).
        cell_order: The cells by medium and batch, those beside other ranks first, and then along a space-filling
            curve. The nodes follow it.
        runs: The slice of nodes of each medium.
        dof: The local degree of freedom of each node.
        points: The position of each node.
        shared: The nodes that have other copies.
        slots: The row of each of those in the `halo`.
    """

    def __init__(self, domain: Domain, degree: int, media: int, ranks: Array, batch: Array) -> None:
        comm, geometry = domain.patch.comm, domain.patch.geometry
        self.domain, self.degree, self.comm = domain, degree, comm
        self.bounds, self.cells_in_all = domain.patch.bounds, domain.patch.cells_in_all
        self.cell_type, self.dimension, self.order = geometry.cell_type, geometry.dimension, geometry.order
        self.element = reference.lagrange(self.cell_type, degree)
        self.mesh, self.brought = distributed(domain.patch, ranks)
        self._vertices, self._cell_vertices = self.mesh.geometry.x[:, : self.dimension], self.mesh.geometry.dofmaps[0]
        self.functions = dolfinx.fem.functionspace(self.mesh, basix.ufl.wrap_element(self.element))
        self.index_map = self.functions.dofmap.index_map
        self.owned, self.dofs = self.index_map.size_local, self.index_map.size_global
        self.local_dofs = self.owned + self.index_map.num_ghosts

        self.medium, self.cell_numbers = self.brought(domain.medium), self.brought(domain.patch.cell_numbers)
        self.in_layer = self.cell_numbers >= domain.stated_cells
        self._facets = {side: self._brought_facets(own) for side, own in geometry.boundaries.items()}
        on_curve = _z_order(self.corners(np.arange(len(self.medium))))
        others = neighbours(self.index_map, comm) if comm.size > 1 else {}
        on_border = np.zeros(self.local_dofs, dtype=bool)
        for own in () if domain.version_1 else others.values():
            on_border[own] = True
        inner = ~on_border[self.functions.dofmap.list].any(axis=1)
        self.cell_order = np.lexsort([on_curve, inner, self.brought(batch), self.medium])
        self.cell_nodes = np.empty_like(self.functions.dofmap.list)
        dofs_of_media, starts = [], [0]
        for medium in range(media):
            cells = self.cell_order[self.medium[self.cell_order] == medium]
            dofs = _in_order_of_use(self.functions.dofmap.list[cells], self.local_dofs, domain.version_1)
            node_of = np.empty(self.local_dofs, dtype=np.int32)
            node_of[dofs] = np.arange(starts[-1], starts[-1] + len(dofs), dtype=np.int32)
            self.cell_nodes[cells] = node_of[self.functions.dofmap.list[cells]]
            dofs_of_media.append(dofs)
            starts.append(starts[-1] + len(dofs))
        self.dof = np.concatenate(dofs_of_media)
        self.runs = [slice(*ends) for ends in itertools.pairwise(starts)]
        self.nodes = len(self.dof)
        self.has_copies = comm.size > 1 or self.nodes > self.dofs
        self._vectors: dict[int, dolfinx.la.Vector] = {}
        copies = self.add_copies(np.ones(self.nodes))
        self.shared, self._copies = np.flatnonzero(copies > 1).astype(np.int32), copies[copies > 1]
        shared_dofs, slots = np.unique(self.dof[self.shared], return_inverse=True)
        self.slots = slots.astype(np.int32)
        self.halo = Halo(
            comm, len(shared_dofs), {rank: np.searchsorted(shared_dofs, own) for rank, own in others.items()}
        )

        self.points = np.empty((self.nodes, self.dimension))
        for cells in self.chunks(np.arange(len(self.medium))):
            self.points[self.cell_nodes[cells]] = self.positions(cells, self.element.points)

    def chunks(self, cells: Array) -> list[Array]:
        size = max(16, CHUNK_NODES // self.element.dim // 16 * 16)  # whole batches of the kernel
        return [cells[first : first + size] for first in range(0, len(cells), size)]

    def corners(self, cells: Array) -> Array:
        """The nodes that define the shape of each cell."""
        return self._vertices[self._cell_vertices[cells]]

    def positions(self, cells: Array, points: Array) -> Array:
        return reference.positions(self.cell_type, self.order, self.corners(cells), points)

    def jacobians(self, cells: Array, points: Array) -> Array:
        return reference.jacobians(self.cell_type, self.order, self.corners(cells), points)

    def metric(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """∂X/∂x, and the volume for each unit of reference volume, at reference points of each cell."""
        inverse, volume = reference.inverse_and_size(self.jacobians(cells, points))
        if self.domain.axisymmetric:
            volume = volume * self.positions(cells, points)[..., self.domain.radial]
        return inverse, volume

    def facets(self, side: str) -> Array:
        """This rank's rows of (cell, facet) on a named side."""
        return self._facets[side]

    def _brought_facets(self, facets: Array) -> Array:
        bits = np.zeros(len(self.domain.medium), dtype=np.uint8)
        np.bitwise_or.at(bits, facets[:, 0], (1 << facets[:, 1]).astype(np.uint8))
        return np.argwhere(np.unpackbits(self.brought(bits)[:, None], axis=1, bitorder="little")).astype(np.int32)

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


def _z_order(corners: Array) -> Array:
    """Each cell's place on a Morton curve: near cells are then near in memory, at every scale."""
    if not len(corners):
        return np.zeros(0, dtype=np.int64)
    middle, size = corners.mean(axis=1), np.median(np.ptp(corners, axis=1), axis=0)
    place = np.minimum((middle - middle.min(axis=0)) / size + 0.5, 2**20 - 1).astype(np.int64)
    dimension = place.shape[1]
    bits = [((place >> bit & 1) << (bit * dimension + np.arange(dimension))).sum(axis=1) for bit in range(20)]
    return np.sum(bits, axis=0)


def _in_order_of_use(cell_dofs: Array, count: int, version_1: bool) -> Array:
    """The cells' dofs by the last cell that uses them, so that their forces become complete in turn; then by the first.

    Checkpoints of format 1 have it the other way round.
    """
    first, last = np.full(count, -1, dtype=np.int32), np.full(count, -1, dtype=np.int32)
    cell = np.repeat(np.arange(len(cell_dofs), dtype=np.int32), cell_dofs.shape[1])
    np.maximum.at(last, cell_dofs.ravel(), cell)
    first[:] = last
    np.minimum.at(first, cell_dofs.ravel(), cell)
    used = np.flatnonzero(last >= 0).astype(np.int32)
    major, minor = (first, last) if version_1 else (last, first)
    return used[np.argsort((major[used] // 8).astype(np.int64) << 32 | minor[used], kind="stable")]
