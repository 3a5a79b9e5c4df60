"""The order in which the kernel takes its batches of cells."""

import numpy as np

from ...arrays import Array
from ..space import Space

_NODES_IN_A_SEGMENT = 4096  # these are still in the cache when their update follows


class Schedule:
    """Segments, which are runs of batches of one kind.

    The first `early` hold every cell with an `urgent` node, whose force has to be passed on. The others follow the
    order of the nodes in memory.

    Args:
        cells: Those of each kind of batch, in their order.

    Attributes:
        segments: Rows of the kind, the first batch and the one after the last.
        of_cell: Each cell's segment.
        complete_after: After how many segments each node has all of this rank's forces; at least the early ones.
    """

    def __init__(self, space: Space, cells: list[Array], lanes: int, urgent: Array) -> None:
        place, touches = np.argsort(space.cell_order), urgent[space.cell_nodes].any(axis=1)
        rows = [np.zeros((0, 4), dtype=int)]
        for kind, own in enumerate(cells):
            if len(firsts := np.arange(0, len(own), lanes)):
                later = ~np.logical_or.reduceat(touches[own], firsts)
                rows.append(np.c_[later, place[own[firsts]], np.full(len(firsts), kind), np.arange(len(firsts))])
        table = np.concatenate(rows)
        later, _, kinds, batches = table[np.lexsort([table[:, 1], table[:, 0]])].T
        most = max(1, _NODES_IN_A_SEGMENT // (lanes * space.degree**space.dimension))
        opens = (batches % most == 0) | (np.diff(batches, prepend=0) != 1)
        opens |= (np.diff(kinds, prepend=-1) != 0) | (np.diff(later, prepend=0) != 0)
        firsts, of_batch = np.flatnonzero(opens), np.cumsum(opens) - 1
        self.segments = np.c_[kinds[firsts], batches[firsts], batches[firsts] + np.diff(firsts, append=len(opens))]
        self.early = int(np.count_nonzero(later[firsts] == 0))

        self.of_cell, self.complete_after = (
            np.zeros(len(place), dtype=np.int32),
            np.full(space.nodes, self.early, np.int32),
        )
        for kind, own in enumerate(cells):
            self.of_cell[own] = of_batch[kinds == kind][np.argsort(batches[kinds == kind])].repeat(lanes)[: len(own)]
        for chunk in space.chunks(np.arange(len(place))):
            np.maximum.at(
                self.complete_after,
                space.cell_nodes[chunk].ravel(),
                (self.of_cell[chunk] + 1).repeat(space.element.dim),
            )
