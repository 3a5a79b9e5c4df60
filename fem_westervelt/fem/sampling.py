"""Values at points that are not nodes."""

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from ..parallel import MPI
from . import reference
from .dolfinx_build import dolfinx
from .space import Space

_SLACK = 1e-3  # of a cell: a point on a curved wall may lie just outside the cells that approximate it


def sampling_matrix(space: Space, points: Array) -> tuple[Sparse, Array]:
    """The matrix from nodes to `points`, and a mask of the points that lie in the stated domain.

    Exactly one rank has a row for each such point, so the ranks' results add up. Collective.
    """
    point, cell = _candidates(space, points)
    coordinates = reference.pull_back(space.cell_type, space.order, space.corners(cell), points[point])
    outside = reference.distance_outside(space.cell_type, coordinates)
    # The nearest cell wins, and among equals the first, on any number of ranks.
    near = np.flatnonzero(outside <= _SLACK)
    score = np.floor(outside[near] * 1e9).astype(np.int64) * space.cells_in_all + space.cell_numbers[cell[near]]
    nowhere = np.iinfo(np.int64).max
    best = np.full(len(points), nowhere)
    np.minimum.at(best, point[near], score)
    space.comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MIN)
    won = near[score == best[point[near]]]
    rows = space.rows(cell[won], reference.tabulate(space.element, coordinates[won])[0])
    placed = sparse.csr_array((np.ones(len(won)), (point[won], np.arange(len(won)))), (len(points), len(won)))
    return placed @ rows, best < nowhere


def _candidates(space: Space, points: Array) -> tuple[Array, Array]:
    """Pairs of a point and a cell whose padded bounding box holds it."""
    cells = np.flatnonzero(~space.in_layer).astype(np.int32)
    if not len(cells) or not len(points):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    size = np.ptp(space.corners(cells), axis=1).max()
    bulge = 0.1 if space.order > 1 else _SLACK
    tree = dolfinx.geometry.bb_tree(space.mesh, space.dimension, padding=bulge * size, entities=cells)
    found = dolfinx.geometry.compute_collisions_points(tree, np.pad(points, [(0, 0), (0, 3 - space.dimension)]))
    return np.repeat(np.arange(len(points)), np.diff(found.offsets)), found.array
