"""Evaluating a finite element function at arbitrary points."""

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from . import reference
from .dolfinx_build import dolfinx
from .meshing.collectives import global_minimum
from .space import Space

# A point on a curved wall may lie just outside the cells that approximate it, so it may miss one by this fraction.
_OUTSIDE_TOLERANCE = 1e-3
_CURVED_PADDING = 0.1  # A curved cell may reach beyond the box around its nodes by this fraction of the largest cell.


def sampling_matrix(space: Space, points: Array) -> tuple[Sparse, Array]:
    """Return the matrix from nodes to `points`, and a mask of the points that lie in the mesh but in no layer.

    Exactly one rank has a non-zero row for each such point, so the ranks' results add up. Collective.
    """
    found, indices, cells, coordinates = locate(space, points)
    rows = space.point_matrix(cells, reference.tabulate(space.element, coordinates)[0])
    count = len(indices)
    placement = sparse.csr_array((np.ones(count), (indices, np.arange(count))), (len(points), count))
    return placement @ rows, found


def locate(space: Space, points: Array) -> tuple[Array, Array, Array, Array]:
    """Find each point in one cell of one rank, outside the absorbing layers. Collective.

    Return a mask of the points that any rank has found, and for those of this rank their indices, their cells and
    their reference coordinates.
    """
    point, cell = _candidates(space, points)
    coordinates = reference.pull_back(space.cell_type, space.order, space.geometry_nodes(cell), points[point])
    distance = reference.distance_outside(space.cell_type, coordinates)
    # The nearest cell is chosen, and among equals that of the least global number, so the ranks do not matter.
    near = np.flatnonzero(distance <= _OUTSIDE_TOLERANCE)
    keys = np.floor(distance[near] * 1e9).astype(np.int64) * space.global_cell_count + space.cell_numbers[cell[near]]
    not_found = np.iinfo(np.int64).max
    best = np.full(len(points), not_found)
    np.minimum.at(best, point[near], keys)
    global_minimum(space.comm, best)
    chosen = near[keys == best[point[near]]]
    return best < not_found, point[chosen], cell[chosen], coordinates[chosen]


def _candidates(space: Space, points: Array) -> tuple[Array, Array]:
    """Return the indices of the point and of the cell for each pair in which the cell's padded box holds the point."""
    cells = np.flatnonzero(~space.in_layer).astype(np.int32)
    if not len(cells) or not len(points):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    size = np.ptp(space.geometry_nodes(cells), axis=1).max()
    padding = size * (_CURVED_PADDING if space.order > 1 else _OUTSIDE_TOLERANCE)
    tree = dolfinx.geometry.bb_tree(space.mesh, space.dimension, padding=padding, entities=cells)
    found = dolfinx.geometry.compute_collisions_points(tree, np.pad(points, [(0, 0), (0, 3 - space.dimension)]))
    return np.repeat(np.arange(len(points)), np.diff(found.offsets)), found.array
