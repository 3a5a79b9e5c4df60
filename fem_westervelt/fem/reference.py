"""The reference cell, and its map on to real cells."""

import functools
from typing import Any

import basix
import numpy as np

from ..arrays import Array
from ..physics.mesh import TENSOR_CELLS


@functools.cache
def lagrange(cell_type: str, degree: int, even: bool = False) -> Any:
    """The Lagrange element on Gauss–Lobatto points, or on the evenly spaced ones of a cell's shape."""
    variant = basix.LagrangeVariant.equispaced if even else basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], degree, variant)


def tabulate(element: Any, points: Array) -> Array:
    """Values and derivatives of the basis, shape (1 + dimension, points, functions)."""
    if not len(points):  # a Basix built with assertions would abort
        return np.zeros((1 + points.shape[1], 0, element.dim))
    return element.tabulate(1, np.ascontiguousarray(points))[..., 0]


@functools.cache
def to_even(cell_type: str, degree: int) -> Array:
    """Takes a row of values at a cell's Gauss–Lobatto points to one at its evenly spaced ones."""
    return tabulate(lagrange(cell_type, degree), lagrange(cell_type, degree, even=True).points)[0].T.copy()


def facet_vertices(cell_type: str) -> Array:
    """Shape (facets, vertices of one)."""
    return np.array(basix.topology(basix.CellType[cell_type])[-2])


def vertices(cell_type: str) -> Array:
    return basix.geometry(basix.CellType[cell_type])


def jacobians(cell_type: str, order: int, corners: Array, points: Array) -> Array:
    """∂x/∂X, shape (cells, points, dimension, dimension), of cells with nodes `corners`."""
    derivatives = tabulate(lagrange(cell_type, order, even=True), points)[1:]
    return np.einsum("jqn,cni->cqij", derivatives, corners - corners[:, :1], optimize=True)


def positions(cell_type: str, order: int, corners: Array, points: Array) -> Array:
    """x, shape (cells, points, dimension)."""
    return tabulate(lagrange(cell_type, order, even=True), points)[0] @ corners


def inverse_and_size(jacobian: Array) -> tuple[Array, Array]:
    """The inverse and |determinant| of many small matrices; far quicker than LAPACK on each."""
    if jacobian.shape[-1] == 1:
        return 1 / jacobian, np.abs(jacobian[..., 0, 0])
    if jacobian.shape[-1] == 2:
        adjugate = np.swapaxes(jacobian[..., ::-1, ::-1], -1, -2) * [[1, -1], [-1, 1]]
    else:
        columns = [jacobian[..., axis] for axis in range(3)]
        adjugate = np.stack([np.cross(columns[i - 2], columns[i - 1]) for i in range(3)], axis=-2)
    determinant = (adjugate[..., 0, :] * jacobian[..., 0]).sum(axis=-1)
    return adjugate / determinant[..., None, None], np.abs(determinant)


def lobatto_rule(degree: int) -> tuple[Array, Array]:
    """Increasing Gauss–Lobatto points and their weights on [0, 1]."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree - 1, basix.QuadratureType.gll)
    order = np.argsort(points[:, 0])
    return points[order, 0], weights[order]


def cell_rule(cell_type: str, degree: int, lumped: bool) -> tuple[Array, Array]:
    """Quadrature for a stiffness term. The lumped rule has the element's nodes, in their order."""
    if not lumped:
        return basix.make_quadrature(basix.CellType[cell_type], 2 * degree - 2 * (cell_type not in TENSOR_CELLS))
    points = lagrange(cell_type, degree).points
    line, weights = lobatto_rule(degree)
    return points, weights[np.abs(points[..., None] - line).argmin(axis=-1)].prod(axis=1)


def distance_outside(cell_type: str, points: Array) -> Array:
    """How far reference points lie outside the cell; 0 inside."""
    far_side = points.max(axis=1) if cell_type in TENSOR_CELLS else points.sum(axis=1)
    return np.maximum(np.maximum(-points.min(axis=1), far_side - 1), 0)


def exterior_facets(cell_type: str, cells: Array) -> Array:
    """Rows of (cell, facet) for the facets that only one of `cells` has."""
    local = facet_vertices(cell_type)
    label = row_labels(cells[:, local].reshape(-1, local.shape[1]))
    return np.column_stack(np.divmod(np.flatnonzero(np.bincount(label)[label] == 1), len(local)))


def row_labels(rows: Array) -> Array:
    """One number for each row, equal where rows hold the same entries in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((np.diff(rows[order], axis=0) != 0).any(axis=1))
    return labels


def facet_nodes(cell_type: str, cells: Array, facets: Array) -> Array:
    """The vertices of each (cell, facet)."""
    return cells[facets[:, :1], facet_vertices(cell_type)[facets[:, 1]]]


def vtk_cell(cell_type: str, nodes: int) -> tuple[int, Array]:
    """VTK's number for the Lagrange cell, and the Basix node at each of its places."""
    from .dolfinx_build import dolfinx

    number = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}[cell_type]
    return number, np.argsort(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.CellType[cell_type], nodes))


def vertex_count(cell_type: str, dimension: int) -> int:
    """Of one of the cell's entities of that dimension."""
    return len(basix.topology(basix.CellType[cell_type])[dimension][0])


def inward_normal(cell_type: str, facet: int) -> Array:
    cell = vertices(cell_type)
    corners = cell[facet_vertices(cell_type)[facet]]
    edges, inward = corners[1:] - corners[0], cell.mean(axis=0) - corners[0]
    inward -= np.linalg.pinv(edges) @ edges @ inward
    return inward / np.linalg.norm(inward)


def pull_back(cell_type: str, order: int, corners: Array, points: Array) -> Array:
    """Reference coordinates by Newton's method; infinite where it fails, as it may far outside a curved cell."""
    shape = lagrange(cell_type, order, even=True)
    corners = corners - points[:, None]
    coordinates = np.tile(shape.points.mean(axis=0), (len(corners), 1))
    with np.errstate(all="ignore"):
        for _ in range(12):
            mapped = np.einsum("jcn,cni->cij", tabulate(shape, coordinates), corners)
            step = np.einsum("cij,cj->ci", inverse_and_size(mapped[..., 1:])[0], mapped[..., 0])
            coordinates = np.clip(np.nan_to_num(coordinates - step), -1, 2)
    return np.where((np.abs(step) < 1e-8).all(axis=1, keepdims=True), coordinates, np.inf)
