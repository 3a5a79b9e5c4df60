"""The reference cell, and its map on to physical cells. X is a reference point, and x a physical one."""

import functools
from typing import Any

import basix
import numpy as np

from ..arrays import Array
from ..physics.mesh import TENSOR_CELLS
from ..planning import line

_NEWTON_ITERATIONS, _NEWTON_TOLERANCE = 12, 1e-8  # The tolerance bounds the last step of a pull-back.


@functools.cache
def lagrange(cell_type: str, degree: int, equispaced: bool = False) -> Any:
    """Return the Lagrange element on Gauss–Lobatto points, or on the equispaced ones that define a cell's shape."""
    variant = basix.LagrangeVariant.equispaced if equispaced else basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], degree, variant)


def tabulate(element: Any, points: Array, with_derivatives: bool = True) -> Array:
    """Return the values and any first derivatives of the basis, shape (1 + dimension or 1, points, functions)."""
    if not len(points):  # A Basix that was built with assertions would abort.
        return np.zeros((1 + with_derivatives * points.shape[1], 0, element.dim))
    return element.tabulate(int(with_derivatives), np.ascontiguousarray(points))[..., 0]


@functools.cache
def to_equispaced(cell_type: str, degree: int) -> Array:
    """Return the matrix that takes a row of values at a cell's Gauss–Lobatto points to its equispaced points."""
    return tabulate(lagrange(cell_type, degree), lagrange(cell_type, degree, equispaced=True).points)[0].T.copy()


def facet_vertices(cell_type: str) -> Array:
    """Return the reference cell's vertex numbers of each facet, shape (facets, vertices)."""
    return np.array(basix.topology(basix.CellType[cell_type])[-2])


def vertices(cell_type: str) -> Array:
    return basix.geometry(basix.CellType[cell_type])


def jacobians(cell_type: str, order: int, nodes: Array, points: Array) -> Array:
    """Return ∂x/∂X, shape (cells, points, dimension, dimension), given each cell's geometry `nodes`."""
    derivatives = tabulate(lagrange(cell_type, order, equispaced=True), points)[1:]
    return np.einsum("jqn,cni->cqij", derivatives, nodes - nodes[:, :1], optimize=True)


def positions(cell_type: str, order: int, nodes: Array, points: Array) -> Array:
    """Return x, shape (cells, points, dimension), given each cell's geometry `nodes`."""
    return tabulate(lagrange(cell_type, order, equispaced=True), points)[0] @ nodes


def inverse_and_volume(jacobian: Array) -> tuple[Array, Array]:
    """Return the inverse and |determinant| of many small matrices by cofactors, which is far quicker than LAPACK."""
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
    """Return the increasing Gauss–Lobatto points on [0, 1], and their weights."""
    return line.lobatto(degree)[:2]


def cell_rule(cell_type: str, degree: int, lumped: bool) -> tuple[Array, Array]:
    """Return the quadrature points and weights for a stiffness term. The lumped points are the element's nodes."""
    if not lumped:
        exactness = 2 * degree if cell_type in TENSOR_CELLS else 2 * degree - 2
        return basix.make_quadrature(basix.CellType[cell_type], exactness)
    points = lagrange(cell_type, degree).points
    abscissae, weights = lobatto_rule(degree)
    return points, weights[np.abs(points[..., None] - abscissae).argmin(axis=-1)].prod(axis=1)


def distance_outside(cell_type: str, points: Array) -> Array:
    """Return how far reference points lie outside the cell, or 0 for those inside."""
    far_side = points.max(axis=1) if cell_type in TENSOR_CELLS else points.sum(axis=1)
    return np.maximum(np.maximum(-points.min(axis=1), far_side - 1), 0)


def clipped(cell_type: str, points: Array, margin: float = 0.0) -> Array:
    """Return reference points, with those that lie more than `margin` outside the cell moved in to that distance."""
    points = np.clip(points, -margin, 1 + margin)
    if cell_type in TENSOR_CELLS:
        return points
    return points / np.maximum(points.sum(axis=1, keepdims=True) / (1 + margin), 1)


def exterior_facets(cell_type: str, cells: Array) -> Array:
    """Return rows of (cell, facet) for the facets that only one of `cells` has."""
    local = facet_vertices(cell_type)
    label = row_labels(cells[:, local].reshape(-1, local.shape[1]))
    return np.column_stack(np.divmod(np.flatnonzero(np.bincount(label)[label] == 1), len(local)))


def row_labels(rows: Array) -> Array:
    """Return a label for each row, which is equal for rows that hold the same entries in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((np.diff(rows[order], axis=0) != 0).any(axis=1))
    return labels


def vertices_of_facets(cell_type: str, cells: Array, facets: Array) -> Array:
    """Return the vertices of each (cell, facet), as they are numbered in `cells`."""
    return cells[facets[:, :1], facet_vertices(cell_type)[facets[:, 1]]]


def vtk_cell(cell_type: str, nodes: int) -> tuple[int, Array]:
    """Return VTK's type number for the Lagrange cell, and the Basix node at each position of VTK's order."""
    from .dolfinx_build import dolfinx

    number = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}[cell_type]
    return number, np.argsort(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.CellType[cell_type], nodes))


def inward_normal(cell_type: str, facet: int) -> Array:
    cell = vertices(cell_type)
    corners = cell[facet_vertices(cell_type)[facet]]
    edges = corners[1:] - corners[0]
    inward = cell.mean(axis=0) - corners[0]
    inward -= np.linalg.pinv(edges) @ edges @ inward
    return inward / np.linalg.norm(inward)


def pull_back(cell_type: str, order: int, nodes: Array, points: Array) -> Array:
    """Return X for one point in each cell, by Newton's method from the cell's centre.

    X is infinite where that fails, as it may far outside a curved cell. DOLFINx's `CoordinateElement.pull_back` is
    not used because it is no faster, and fails to converge for some points inside strongly curved hexahedra.
    """
    element = lagrange(cell_type, order, equispaced=True)
    nodes = nodes - points[:, None]
    coordinates = np.tile(element.points.mean(axis=0), (len(nodes), 1))
    active, converged = np.arange(len(nodes)), np.zeros((len(nodes), 1), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_ITERATIONS):
            mapped = np.einsum("jcn,cni->cij", tabulate(element, coordinates[active]), nodes[active])
            residual, jacobian = mapped[..., 0], mapped[..., 1:]
            step = np.einsum("cij,cj->ci", inverse_and_volume(jacobian)[0], residual)
            before = coordinates[active]
            coordinates[active] = after = np.clip(np.nan_to_num(before - step), -1, 2)
            converged[active, 0] = (np.abs(step) < _NEWTON_TOLERANCE).all(axis=1)
            active = active[(np.abs(after - before) >= _NEWTON_TOLERANCE).any(axis=1)]
    return np.where(converged, coordinates, np.inf)
