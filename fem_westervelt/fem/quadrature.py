"""The Gauss points of the cells, at which a full mass matrix and the UFL model read their coefficients."""

import basix.ufl
import numpy as np

from ..arrays import Array, Sparse
from . import reference
from .dolfinx_build import dolfinx
from .space import Space


def gauss_degree(space: Space) -> int:
    """Return the polynomial degree that the rule integrates exactly, which is that of the mass matrix."""
    return 2 * space.degree + space.order - 1 + space.domain.axisymmetric


class Quadrature:
    """The Gauss points of this rank's cells, in an order that keeps those of each medium together.

    Attributes:
        function_space: The space of values at the points, in which they have the degrees of freedom `dofs`.
        medium_slices: The points of each medium.
    """

    def __init__(self, space: Space) -> None:
        self.degree = gauss_degree(space)
        element = basix.ufl.quadrature_element(space.cell_type, degree=self.degree)
        self.function_space = dolfinx.fem.functionspace(space.mesh, element)
        self.dofs = self.function_space.dofmap.list[space.cell_order].ravel().astype(np.intp)
        points, self._weights = element.custom_quadrature()
        self._space, self._points = space, points
        self._basis = reference.tabulate(space.element, points)[0].T.copy()
        self._cell_nodes = space.cell_nodes[space.cell_order].astype(np.intp)
        ends = len(points) * np.cumsum(np.bincount(space.medium, minlength=len(space.medium_slices)))
        self.medium_slices = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def positions(self) -> Array:
        space = self._space
        return space.positions(space.cell_order, self._points).reshape(-1, space.dimension)

    def volumes(self) -> Array:
        """Return the weight of each point in an integral over the mesh."""
        space = self._space
        return (space.metric(space.cell_order, self._points)[1] * self._weights).ravel()

    def from_nodes(self, values: Array) -> Array:
        """Return at the points the finite element function that has these values at the nodes."""
        return (values[self._cell_nodes] @ self._basis).ravel()

    def interpolation_matrix(self) -> Sparse:
        """Return the matrix of `from_nodes`."""
        cells = self._space.cell_order
        return self._space.point_matrix(np.repeat(cells, len(self._points)), np.tile(self._basis.T, (len(cells), 1)))

    def function(self, values: Array) -> dolfinx.fem.Function:
        """Return the DOLFINx function that has these values at the points."""
        function = dolfinx.fem.Function(self.function_space)
        function.x.array[self.dofs] = values
        return function
