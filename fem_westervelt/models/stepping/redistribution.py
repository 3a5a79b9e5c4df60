"""Resuming a stored state on another number of ranks.

The numbering of the nodes depends on the ranks, but that of the cells does not. So values are matched cell by cell.
"""

from collections.abc import Iterable

import numpy as np

from ...arrays import Array
from ...fem.space import Space

# The prefix of a key says how its array is distributed. An array without one is the same on every rank.
AT_NODES = "nodes."  # a column for each node, with the same value at all copies
OVER_COPIES = "copies."  # a column for each node, as a partial sum over the copies
IN_LAYERS = "layers."  # a row for each cell of an absorbing layer
OVER_RANKS = "ranks."  # a partial sum over the ranks


def with_cell_numbering(space: Space, state: dict[str, Array]) -> dict[str, Array]:
    """Return this rank's state with the cell numbering and the totals that `redistributed` needs. Collective."""
    totals = {
        f"total.{key}": np.array([space.add_copies(row) for row in rows]).reshape(rows.shape)
        for key, rows in state.items()
        if key.startswith(OVER_COPIES)
    }
    return state | totals | {"cells": space.cell_numbers, "cell_nodes": space.cell_nodes, "in_layer": space.in_layer}


def redistributed(space: Space, parts: Iterable[dict[str, Array]]) -> dict[str, Array]:
    """Assemble this rank's state from those that the ranks of an earlier run stored, one at a time. Collective."""
    state: dict[str, Array] = {}
    copies = space.add_copies(np.ones(space.nodes))
    for part in parts:
        _, cells, old_cells = np.intersect1d(space.cell_numbers, part["cells"], assume_unique=True, return_indices=True)
        nodes, old_nodes = space.cell_nodes[cells], part["cell_nodes"][old_cells]
        in_layer = space.in_layer[cells]
        layer_rows = np.cumsum(space.in_layer)[cells[in_layer]] - 1
        old_layer_rows = np.cumsum(part["in_layer"])[old_cells[in_layer]] - 1
        for key, old in part.items():
            if key.startswith(AT_NODES):
                new = state.setdefault(key, np.zeros((len(old), space.nodes), old.dtype))
                new[:, nodes] = old[:, old_nodes]
            elif key.startswith(OVER_COPIES):
                new = state.setdefault(key, np.zeros((len(old), space.nodes), old.dtype))
                new[:, nodes] = part[f"total.{key}"][:, old_nodes] / copies[nodes]
            elif key.startswith(IN_LAYERS):
                new = state.setdefault(key, np.zeros((space.in_layer.sum(), *old.shape[1:]), old.dtype))
                new[layer_rows] = old[old_layer_rows]
            elif key.startswith(OVER_RANKS):  # Rank 0 takes the whole sum.
                state[key] = state.get(key, 0) + old * (space.comm.rank == 0)
            else:
                state[key] = old
    return state
