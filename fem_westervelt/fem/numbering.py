"""The order of cells and nodes in memory.

The stiffness kernel takes a *batch* of cells of one kind at once, with one cell in each of its SIMD *lanes*.
"""

import numpy as np

from ..arrays import Array

_MORTON_BITS = 20  # Each coordinate gives so many bits to a Morton key, so that three fit in 64.


def morton_keys(geometry_nodes: Array, lanes: int) -> Array:
    """Return each cell's position on a Morton curve, which keeps near cells near in memory at every scale.

    If `lanes` is not 0, the curve visits lines of that many cells along the last axis, and `key // lanes` numbers the
    lines. The nodes that such a batch shares with the lines beside it are then contiguous too.
    """
    if not len(geometry_nodes):
        return np.zeros(0, dtype=np.int64)
    _, nodes_per_cell, dimension = geometry_nodes.shape
    centres = geometry_nodes.mean(axis=1)
    if lanes and nodes_per_cell == 2**dimension:
        sizes = 2 * np.abs(geometry_nodes - centres[:, None]).mean(axis=1)
    else:  # This overrates distorted cells, but stored checkpoints depend on the order without lanes.
        sizes = np.ptp(geometry_nodes, axis=1)
    grid = (centres - centres.min(axis=0)) / np.median(sizes, axis=0) + 0.5
    grid = np.minimum(grid, 2**_MORTON_BITS - 1).astype(np.int64)
    line_length = max(lanes, 1)
    grid[:, -1], lane = np.divmod(grid[:, -1], line_length)
    bits = [((grid >> bit & 1) << (bit * dimension + np.arange(dimension))).sum(axis=1) for bit in range(_MORTON_BITS)]
    return np.sum(bits, axis=0).astype(np.uint64) * np.uint64(line_length) + lane.astype(np.uint64)


def in_whole_lines(lines: Array, kinds: Array, lanes: int) -> Array:
    """Return a permutation of the cells that defers those of incomplete lines until they fill a batch of their own.

    Otherwise one line that a side or a cut has shortened would misalign all later lines with the batches.
    """
    positions = np.arange(len(lines))
    for kind in np.unique(kinds):
        cells = np.flatnonzero(kinds == kind)
        line = np.cumsum(np.r_[False, lines[cells[1:]] != lines[cells[:-1]]])
        deferred = cells[np.bincount(line)[line] != lanes]
        positions[deferred] = np.r_[deferred[lanes - 1 :: lanes], len(lines)].repeat(lanes)[: len(deferred)]
    return np.argsort(positions, kind="stable")


def lane_keys(kinds: Array, lanes: int) -> Array:
    """Return for each cell, in memory order, `lanes` times the index of its batch's first cell, plus its lane."""
    keys = np.empty(len(kinds), dtype=np.int64)
    for kind in np.unique(kinds):
        cells = np.flatnonzero(kinds == kind)
        keys[cells] = lanes * cells[::lanes].repeat(lanes)[: len(cells)] + np.arange(len(cells)) % lanes
    return keys


def dofs_by_batch(cell_dofs: Array, dof_count: int, keys: Array, lanes: int) -> Array:
    """Return the cells' dofs sorted by the last batch that uses them, so that their forces are completed in order.

    Within a batch, the same local node of all its cells is contiguous, so the kernel moves it as one vector.
    `keys` are the cells' `lane_keys`.
    """
    nodes_per_cell = cell_dofs.shape[1]
    last_use = np.full(dof_count, -1, dtype=np.int64)
    for node in range(nodes_per_cell):
        np.maximum.at(last_use, cell_dofs[:, node], keys * nodes_per_cell + node)
    dofs = np.flatnonzero(last_use >= 0).astype(np.int32)
    last_key, last_node = np.divmod(last_use[dofs], nodes_per_cell)
    return dofs[np.argsort((last_key // lanes * nodes_per_cell + last_node) * lanes + last_key % lanes)]


def first_and_last_cells(cell_dofs: Array, dof_count: int) -> tuple[Array, Array, Array]:
    """Return the dofs that the cells use, and for each the index of the first and of the last cell that does."""
    cells = np.repeat(np.arange(len(cell_dofs), dtype=np.int32), cell_dofs.shape[1])
    last = np.full(dof_count, -1, dtype=np.int32)
    np.maximum.at(last, cell_dofs.ravel(), cells)
    first = last.copy()
    np.minimum.at(first, cell_dofs.ravel(), cells)
    dofs = np.flatnonzero(last >= 0).astype(np.int32)
    return dofs, first[dofs], last[dofs]


def sorted_by_cells(dofs: Array, major: Array, minor: Array) -> Array:
    """Sort dofs by the group of eight that holds their `major` cell, and then by their `minor` cell.

    Checkpoints that hold a plain copy of the state have this order, so it must never change.
    """
    return dofs[np.argsort((major // 8).astype(np.int64) << 32 | minor, kind="stable")]
