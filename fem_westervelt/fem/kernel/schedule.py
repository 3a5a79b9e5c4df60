"""The order in which the kernel takes its batches of cells."""

import numpy as np

from ...arrays import Array
from ..space import Space

_NODES_PER_SEGMENT = 4096  # So many are still in the cache when their update follows.


class Schedule:
    """A division of the batches into segments, which are ranges of consecutive batches of one kind.

    The early segments come first, so that the halo exchange can overlap the rest. They hold every cell with an urgent
    node. The other segments follow the order of the nodes in memory.

    Args:
        cells_by_kind: The cells of each kind, in their order. Each `lanes` of them make a batch.
        is_urgent: Whether each node's force has to be passed on, to other copies or off the axis.

    Attributes:
        kinds, first_batches, batch_counts: The kind of each segment, and its batches among those of that kind.
        early_count: The number of early segments.
        segment_of_cell: Shape (cells,).
        complete_after: After how many segments each node has all of this rank's forces; at least `early_count`.
    """

    def __init__(self, space: Space, cells_by_kind: list[Array], lanes: int, is_urgent: Array) -> None:
        is_late, kinds, batches = _batches_in_order(space, cells_by_kind, lanes, is_urgent)
        batches_per_segment = max(1, _NODES_PER_SEGMENT // (lanes * space.degree**space.dimension))
        starts_segment = (batches % batches_per_segment == 0) | (np.diff(batches, prepend=0) != 1)
        starts_segment |= (np.diff(kinds, prepend=-1) != 0) | (np.diff(is_late, prepend=0) != 0)
        starts = np.flatnonzero(starts_segment)
        self.kinds, self.first_batches = kinds[starts], batches[starts]
        self.batch_counts = np.diff(starts, append=len(batches))
        self.early_count = int(np.count_nonzero(is_late[starts] == 0))

        segment_of_batch = np.cumsum(starts_segment) - 1
        self.segment_of_cell = np.zeros(len(space.cell_order), dtype=np.int32)
        for kind, cells in enumerate(cells_by_kind):
            segments = segment_of_batch[kinds == kind][np.argsort(batches[kinds == kind])]
            self.segment_of_cell[cells] = segments.repeat(lanes)[: len(cells)]

        self.complete_after = np.full(space.nodes, self.early_count, np.int32)
        for cells in space.chunks(np.arange(len(space.cell_order))):
            segments_done = (self.segment_of_cell[cells] + 1).repeat(space.element.dim)
            np.maximum.at(self.complete_after, space.cell_nodes[cells].ravel(), segments_done)


def _batches_in_order(space: Space, cells_by_kind: list[Array], lanes: int, is_urgent: Array) -> Array:
    """Return three rows over all batches in their turn: 1 if it is late, its kind, and its number within the kind."""
    position_in_memory = np.argsort(space.cell_order)
    has_urgent_node = is_urgent[space.cell_nodes].any(axis=1)
    tables = [np.zeros((0, 4), dtype=int)]
    for kind, cells in enumerate(cells_by_kind):
        if len(cells):
            firsts = np.arange(0, len(cells), lanes)
            is_late = ~np.logical_or.reduceat(has_urgent_node[cells], firsts)
            tables.append(
                np.c_[position_in_memory[cells[firsts]], is_late, np.full(len(firsts), kind), firsts // lanes]
            )
    table = np.concatenate(tables)
    return table[np.lexsort([table[:, 0], table[:, 1]]), 1:].T
