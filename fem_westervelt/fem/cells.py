"""This rank's cells, once they are shared out: their shapes, their media and their sides."""

from functools import cached_property

import numpy as np

from ..arrays import Array
from . import reference
from .meshing.domain import Domain
from .meshing.partition import distributed

CHUNK_NODES = 2**17  # bounds the temporary arrays of work that is done cell by cell

KINDS = ("boxes", "general", "sides", "corners")  # of work for the kernel; see kernel.h


class Cells:
    """Collective.

    Args:
        ranks: For each cell of the domain's patch, the rank that is to step it.

    Attributes:
        brought: Takes a row for each of those to one for each of this rank's cells. Collective.
        cell_numbers: In the whole mesh.
        order: The degree of the cells' shape.
        in_layer: Whether each cell belongs to an absorbing layer.
    """

    def __init__(self, domain: Domain, degree: int, ranks: Array) -> None:
        geometry = domain.partition.geometry
        self.domain, self.degree, self.comm = domain, degree, domain.partition.comm
        self.bounds, self.cells_in_all = domain.partition.bounds, domain.partition.cells_in_all
        self.cell_type, self.dimension, self.order = geometry.cell_type, geometry.dimension, geometry.order
        self.element = reference.lagrange(self.cell_type, degree)
        self.mesh, self.brought = distributed(domain.partition, ranks)
        self._vertices, self._cell_vertices = self.mesh.geometry.x[:, : self.dimension], self.mesh.geometry.dofmaps[0]
        self.medium, self.cell_numbers = self.brought(domain.medium), self.brought(domain.partition.cell_numbers)
        self.in_layer = self.cell_numbers >= domain.stated_cells
        self._facets = {side: self._brought_facets(own) for side, own in geometry.boundaries.items()}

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

    def factors(self, cells: Array, points: Array, weights: Array | float = 1.0) -> Array:
        """The lower triangle of the matrix between two reference gradients, with a weight for each cell."""
        inverse, volume = self.metric(cells, points)
        rows, columns = np.tril_indices(self.dimension)
        products = (inverse[..., rows, :] * inverse[..., columns, :]).sum(axis=-1)
        return products * (volume * np.reshape(weights, (-1, 1)))[..., None]

    def kinds(self, with_layers: bool) -> Array:
        """Each cell's place in `KINDS`."""
        kinds = np.where(self._is_box, 0, 1)
        if with_layers:
            kinds[self.in_layer] = np.where(self._is_corner, 3, 2)
        return kinds

    def facets(self, side: str) -> Array:
        """This rank's rows of (cell, facet) on a named side."""
        return self._facets[side]

    @cached_property
    def _is_box(self) -> Array:
        is_box = np.zeros(len(self.medium), dtype=bool)
        for cells in () if self.domain.axisymmetric else self.chunks(np.arange(len(is_box))):
            factors = self.factors(cells, reference.lagrange(self.cell_type, self.order).points)
            of_a_box = factors[:, :1] * np.equal(*np.tril_indices(self.dimension))
            is_box[cells] = np.abs(factors - of_a_box).max(axis=(1, 2)) < 1e-11 * factors.max(axis=(1, 2))
        return is_box

    @cached_property
    def _is_corner(self) -> Array:
        """Of the cells in layers."""
        middles = self.positions(np.flatnonzero(self.in_layer), np.full((1, self.dimension), 0.5))[:, 0]
        return np.count_nonzero(self.domain.damping(middles, 1.0), axis=1) > 1

    def _brought_facets(self, facets: Array) -> Array:
        bits = np.zeros(len(self.domain.medium), dtype=np.uint8)
        np.bitwise_or.at(bits, facets[:, 0], (1 << facets[:, 1]).astype(np.uint8))
        return np.argwhere(np.unpackbits(self.brought(bits)[:, None], axis=1, bitorder="little")).astype(np.int32)
