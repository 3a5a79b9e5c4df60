"""The cells that this rank steps, with their geometry, their media and their boundary facets."""

from functools import cached_property

import numpy as np

from ..arrays import Array
from . import reference
from .meshing.domain import Domain
from .meshing.partition import distribute_mesh

_NODES_PER_CHUNK = 2**17  # This bounds the temporary arrays of work that is done cell by cell.
_WIDEST_BATCH = 16  # A chunk is a multiple of this many cells, so that it holds whole batches of the kernel.

# The stiffness kernel has a loop for each of these kinds of cell: axis-aligned boxes, any other shape,
# cells of an absorbing layer that stretches one coordinate, and cells in which several are stretched.
KINDS = ("boxes", "general", "sides", "corners")


class Cells:
    """The domain's cells after they have been redistributed. Construction is collective.

    Args:
        ranks: For each cell of `domain.partition`, the rank that is to step it.

    Attributes:
        redistribute: A collective function that turns a row for each cell of `domain.partition` into one for each cell.
        cell_numbers: The global number of each cell.
        medium: The index in `Problem.media` of each cell's medium.
        order: The polynomial degree of the geometry.
        in_layer: Whether each cell belongs to an absorbing layer.
    """

    def __init__(self, domain: Domain, degree: int, ranks: Array) -> None:
        partition, geometry = domain.partition, domain.partition.geometry
        self.domain, self.degree, self.comm = domain, degree, partition.comm
        self.bounds, self.global_cell_count = partition.bounds, partition.global_cell_count
        self.cell_type, self.dimension, self.order = geometry.cell_type, geometry.dimension, geometry.order
        self.element = reference.lagrange(self.cell_type, degree)
        self.mesh, self.redistribute = distribute_mesh(partition, ranks)
        self._geometry_points = self.mesh.geometry.x[:, : self.dimension]
        self._geometry_dofmap = self.mesh.geometry.dofmaps[0]
        self.medium = self.redistribute(domain.medium)
        self.cell_numbers = self.redistribute(partition.cell_numbers)
        self.in_layer = self.cell_numbers >= domain.first_layer_cell
        self._facets = {side: self._redistributed_facets(facets) for side, facets in geometry.boundaries.items()}

    def chunks(self, cells: Array) -> list[Array]:
        size = max(1, _NODES_PER_CHUNK // self.element.dim // _WIDEST_BATCH) * _WIDEST_BATCH
        return [cells[first : first + size] for first in range(0, len(cells), size)]

    def geometry_nodes(self, cells: Array) -> Array:
        """Return the points that define the shape of each cell, shape (cells, points, dimension)."""
        return self._geometry_points[self._geometry_dofmap[cells]]

    def positions(self, cells: Array, points: Array) -> Array:
        return reference.positions(self.cell_type, self.order, self.geometry_nodes(cells), points)

    def jacobians(self, cells: Array, points: Array) -> Array:
        return reference.jacobians(self.cell_type, self.order, self.geometry_nodes(cells), points)

    def metric(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return ∂X/∂x and |det ∂x/∂X| at reference points of each cell. If axisymmetric, the latter includes r."""
        inverse, volume = reference.inverse_and_volume(self.jacobians(cells, points))
        if self.domain.axisymmetric:
            volume = volume * self.positions(cells, points)[..., self.domain.radial]
        return inverse, volume

    def geometric_factors(self, cells: Array, points: Array, weights: Array | float = 1.0) -> Array:
        """Return the lower triangle of G = |det J| J⁻¹J⁻ᵀ times each cell's weight, shape (cells, points, entries).

        The stiffness form is the integral of ∇u·G∇v over the reference cell.
        """
        inverse, volume = self.metric(cells, points)
        rows, columns = np.tril_indices(self.dimension)
        products = (inverse[..., rows, :] * inverse[..., columns, :]).sum(axis=-1)
        return products * (volume * np.reshape(weights, (-1, 1)))[..., None]

    def kinds(self, with_layers: bool) -> Array:
        """Return each cell's index in `KINDS`. Without layers, their cells count as ordinary ones."""
        kinds = np.where(self._is_box, 0, 1)
        if with_layers:
            kinds[self.in_layer] = np.where(self._is_corner, 3, 2)
        return kinds

    def facets(self, side: str) -> Array:
        """Return this rank's rows of (cell, facet) on a named side."""
        return self._facets[side]

    @cached_property
    def _is_box(self) -> Array:
        """Whether the geometric factors of each cell are constant and diagonal."""
        is_box = np.zeros(len(self.medium), dtype=bool)
        if self.domain.axisymmetric:
            return is_box
        for cells in self.chunks(np.arange(len(is_box))):
            factors = self.geometric_factors(cells, reference.lagrange(self.cell_type, self.order).points)
            box_factors = factors[:, :1] * np.equal(*np.tril_indices(self.dimension))
            is_box[cells] = np.abs(factors - box_factors).max(axis=(1, 2)) < 1e-11 * factors.max(axis=(1, 2))
        return is_box

    @cached_property
    def _is_corner(self) -> Array:
        """Whether several coordinates are stretched, for each cell of the absorbing layers."""
        centres = self.positions(np.flatnonzero(self.in_layer), np.full((1, self.dimension), 0.5))[:, 0]
        return np.count_nonzero(self.domain.damping(centres, 1.0), axis=1) > 1

    def _redistributed_facets(self, facets: Array) -> Array:
        """Send rows of (cell, facet) along with their cells, as one bit for each facet."""
        bits = np.zeros(len(self.domain.medium), dtype=np.uint8)
        np.bitwise_or.at(bits, facets[:, 0], (1 << facets[:, 1]).astype(np.uint8))
        return np.argwhere(np.unpackbits(self.redistribute(bits)[:, None], axis=1, bitorder="little")).astype(np.int32)
