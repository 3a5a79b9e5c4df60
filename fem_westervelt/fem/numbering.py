"""The order of the cells and of their nodes in memory."""

import numpy as np

from ..arrays import Array


def z_order(corners: Array, lanes: int) -> Array:
    """Each cell's place on a Morton curve: near cells are then near in memory, at every scale.

    With `lanes`, the curve's points are lines of so many cells along the last axis. The nodes that such a batch
    shares with the lines beside it are then rows too.
    """
    if not len(corners):
        return np.zeros(0, dtype=np.int64)
    middle, line = corners.mean(axis=1), max(lanes, 1)
    # The extent would make distorted cells seem further apart than they are; but the order without lanes must stay.
    sizes = np.ptp(corners, axis=1)
    if lanes and corners.shape[1] == 2 ** corners.shape[2]:
        sizes = 2 * np.abs(corners - middle[:, None]).mean(axis=1)
    place = np.minimum((middle - middle.min(axis=0)) / np.median(sizes, axis=0) + 0.5, 2**20 - 1).astype(np.int64)
    place[:, -1], lane = np.divmod(place[:, -1], line)
    dimension = place.shape[1]
    bits = [((place >> bit & 1) << (bit * dimension + np.arange(dimension))).sum(axis=1) for bit in range(20)]
    return np.sum(bits, axis=0).astype(np.uint64) * np.uint64(line) + lane.astype(np.uint64)


def in_whole_lines(lines: Array, kinds: Array, lanes: int) -> Array:
    """A new order for cells, in which those of broken lines wait until they fill a batch of their own.

    Otherwise one line that a side or a cut has shortened would put all later ones out of step with the batches.
    """
    turn = np.arange(len(lines))
    for kind in np.unique(kinds):
        own = np.flatnonzero(kinds == kind)
        run = np.cumsum(np.r_[False, lines[own[1:]] != lines[own[:-1]]])
        waiting = own[np.bincount(run)[run] != lanes]
        turn[waiting] = np.r_[waiting[lanes - 1 :: lanes], len(lines)].repeat(lanes)[: len(waiting)]
    return np.argsort(turn, kind="stable")


def seats(kinds: Array, lanes: int) -> Array:
    """For cells in their order: `lanes` times the number of the first in each one's batch, plus its lane."""
    result = np.empty(len(kinds), dtype=np.int64)
    for kind in np.unique(kinds):
        own = np.flatnonzero(kinds == kind)
        result[own] = lanes * own[::lanes].repeat(lanes)[: len(own)] + np.arange(len(own)) % lanes
    return result


def in_rows(cell_dofs: Array, count: int, seats: Array, lanes: int) -> Array:
    """The cells' dofs by the last batch that uses them, so that their forces become complete in turn.

    Within a batch, the same node of each of its cells makes a row, which the kernel moves as one vector.
    """
    size, last = cell_dofs.shape[1], np.full(count, -1, dtype=np.int64)
    for node in range(size):
        np.maximum.at(last, cell_dofs[:, node], seats * size + node)
    used = np.flatnonzero(last >= 0).astype(np.int32)
    seat, nodes = np.divmod(last[used], size)
    return used[np.argsort((seat // lanes * size + nodes) * lanes + seat % lanes)]


def in_order_of_use(cell_dofs: Array, count: int, version_1: bool) -> Array:
    """The cells' dofs by the last cell that uses them, and then by the first; in format 1 the other way round.

    Checkpoints that hold a plain copy of the state have this order, so it must never change.
    """
    first, last = np.full(count, -1, dtype=np.int32), np.full(count, -1, dtype=np.int32)
    cell = np.repeat(np.arange(len(cell_dofs), dtype=np.int32), cell_dofs.shape[1])
    np.maximum.at(last, cell_dofs.ravel(), cell)
    first[:] = last
    np.minimum.at(first, cell_dofs.ravel(), cell)
    used = np.flatnonzero(last >= 0).astype(np.int32)
    major, minor = (first, last) if version_1 else (last, first)
    return used[np.argsort((major[used] // 8).astype(np.int64) << 32 | minor[used], kind="stable")]
