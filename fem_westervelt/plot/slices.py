"""A 2D field, or a plane through a 3D one, as small flat triangles on which its values are nearly linear.

Each cell is divided along a regular lattice, where its polynomial is evaluated. In 3D the tetrahedra of that lattice
are then cut by the plane (marching tetrahedra).
"""

import itertools
import math

import numpy as np

from ..arrays import Array
from ..fem import reference
from ..physics.mesh import SIMPLEX_CELLS
from ..recorders.results import Field

# A cell's edge is divided into up to three times its degree, as long as the picture stays within the first number of
# points. It is divided less finely than its nodes only beyond the second, which is more than a picture has pixels.
_OVERSAMPLING, _SMOOTH_POINTS, _MAX_POINTS = 3, 60_000, 500_000
_MAX_DIVISIONS_3D = 16  # The work grows as the cube of the divisions, although only a plane is drawn.
_FACET_DIVISIONS = {2: 6, 3: 3}  # by dimension
_CELLS_PER_CHUNK = 64  # This bounds the memory for the tetrahedra.
# A plane is moved by this part of the domain, since rounding would leave holes in one that lies along faces of cells.
_OFF_THE_FACES = 1e-9
# The edges of a tetrahedron that a plane cuts, in threes for each triangle, by how many of its vertices lie below the
# plane. The vertices are numbered from the lowest.
_CUT_EDGES = {
    1: [(0, 1), (0, 2), (0, 3)],
    2: [(0, 2), (0, 3), (1, 3), (0, 2), (1, 3), (1, 2)],
    3: [(0, 3), (1, 3), (2, 3)],
}


def plane_triangles(field: Field, values: Array) -> tuple[Array, Array]:
    """Return rows of (x, y, value) for a 2D field, and the three rows of each triangle."""
    lattice, triangles = _lattice(field.cell_type, 2, _divisions(field.degree, len(field.cells)))
    vertices = _basis_at(field, lattice) @ np.c_[field.points, values][field.cells]
    first_of_cell = len(lattice) * np.arange(len(field.cells))
    return vertices.reshape(-1, 3), (first_of_cell[:, None, None] + triangles).reshape(-1, 3)


def slice_triangles(field: Field, values: Array, axis: int, level: float) -> tuple[Array, Array]:
    """Return the same for the plane of a 3D field where coordinate `axis` is `level`. The rows hold the other two."""
    level += _OFF_THE_FACES * np.ptp(field.points[:, axis])
    below = (field.points[:, axis] < level)[field.cells]
    cells = field.cells[below.any(axis=1) & ~below.all(axis=1)]
    divisions = min(_divisions(field.degree, len(cells)), _MAX_DIVISIONS_3D)
    lattice, tetrahedra = _lattice(field.cell_type, 3, divisions)
    basis, nodes = _basis_at(field, lattice), np.c_[field.points, values]
    corners = [np.zeros((0, 4))]
    for first in range(0, len(cells), _CELLS_PER_CHUNK):
        vertices = basis @ nodes[cells[first : first + _CELLS_PER_CHUNK]]
        counts_below = (vertices[..., axis] < level)[:, tetrahedra].sum(axis=2)
        for count, edges in _CUT_EDGES.items():
            cell, tetrahedron = np.nonzero(counts_below == count)
            cut = vertices[cell[:, None], tetrahedra[tetrahedron]]
            cut = np.take_along_axis(cut, np.argsort(cut[..., [axis]], axis=1), axis=1)
            lower, upper = (cut[:, list(ends)].reshape(-1, 4) for ends in zip(*edges, strict=True))
            fraction = (level - lower[:, axis]) / (upper - lower)[:, axis]
            corners.append(lower + fraction[:, None] * (upper - lower))
    rows = np.delete(np.concatenate(corners), axis, axis=1)
    return rows, np.arange(len(rows)).reshape(-1, 3)


def facet_simplices(field: Field, facets: Array) -> Array:
    """Return segments in 2D, or triangles in 3D, that follow the curved facets given as rows of (cell, its facet).

    Their shape is (simplices, dimension, dimension).
    """
    dimension = field.points.shape[1]
    lattice, simplices = _lattice(field.cell_type, dimension - 1, _FACET_DIVISIONS[dimension])
    pieces = []
    for facet, corners in enumerate(reference.vertices(field.cell_type)[reference.facet_vertices(field.cell_type)]):
        basis = _basis_at(field, corners[0] + lattice @ (corners[1:dimension] - corners[0]))
        pieces.append((basis @ field.points[field.cells[facets[facets[:, 1] == facet, 0]]])[:, simplices])
    return np.concatenate(pieces).reshape(-1, dimension, dimension)


def _divisions(degree: int, cells: int) -> int:
    smooth, most = (math.isqrt(points // max(cells, 1)) for points in (_SMOOTH_POINTS, _MAX_POINTS))
    return max(min(_OVERSAMPLING * degree, smooth), min(degree, most), 1)


def _basis_at(field: Field, points: Array) -> Array:
    return reference.tabulate(reference.lagrange(field.cell_type, field.degree), points, with_derivatives=False)[0]


def _lattice(cell_type: str, dimension: int, divisions: int) -> tuple[Array, Array]:
    """Return the points of a lattice on the reference cell, and the simplices of its Kuhn triangulation."""
    steps = np.eye(dimension, dtype=int)[list(itertools.permutations(range(dimension)))]
    paths = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])  # Each crosses a cube along its edges.
    cubes = np.indices([divisions] * dimension).reshape(dimension, -1).T
    simplices = (cubes[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    if cell_type in SIMPLEX_CELLS:
        # Those where x ≥ y ≥ z fill a simplex, and the differences of the coordinates map it to the reference cell.
        simplices = -np.diff(simplices, append=0)
        simplices = simplices[(simplices >= 0).all(axis=(1, 2))]
    points, numbers = np.unique(simplices.reshape(-1, dimension), axis=0, return_inverse=True)
    return points / divisions, numbers.reshape(-1, dimension + 1)
