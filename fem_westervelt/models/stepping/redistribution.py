"""A run's state in a form that any number of ranks can take up: by the cells of the domain, and their nodes."""

from collections.abc import Iterable

import numpy as np

from ...arrays import Array
from ...fem.space import Space

# What a key's prefix says of its array: a column for each node; the same, as partial sums over copies;
# a row for each cell of an absorbing layer; partial sums over the ranks. Any other is the same on every rank.
AT_NODES, OVER_COPIES, IN_LAYERS, OVER_RANKS = "nodes.", "copies.", "layers.", "ranks."


def with_places(space: Space, state: dict[str, Array]) -> dict[str, Array]:
    """Add what `moved` needs. Collective."""
    totals = {
        f"total.{key}": np.array([space.add_copies(row) for row in rows]).reshape(rows.shape)
        for key, rows in state.items()
        if key.startswith(OVER_COPIES)
    }
    return state | totals | {"cells": space.cell_numbers, "cell_nodes": space.cell_nodes, "in_layer": space.in_layer}


def moved(space: Space, parts: Iterable[dict[str, Array]]) -> dict[str, Array]:
    """This rank's state, from those of the ranks of an earlier run, taken one at a time. Collective."""
    state: dict[str, Array] = {}
    copies = space.add_copies(np.ones(space.nodes))
    for part in parts:
        _, mine, theirs = np.intersect1d(space.cell_numbers, part["cells"], assume_unique=True, return_indices=True)
        nodes, old_nodes, layer = space.cell_nodes[mine], part["cell_nodes"][theirs], space.in_layer[mine]
        for key, old in part.items():
            if key.startswith((AT_NODES, OVER_COPIES)):
                new = state.setdefault(key, np.zeros((len(old), space.nodes), old.dtype))
                is_partial = key.startswith(OVER_COPIES)
                new[:, nodes] = part[f"total.{key}"][:, old_nodes] / copies[nodes] if is_partial else old[:, old_nodes]
            elif key.startswith(IN_LAYERS):
                new = state.setdefault(key, np.zeros((space.in_layer.sum(), *old.shape[1:]), old.dtype))
                new[np.cumsum(space.in_layer)[mine[layer]] - 1] = old[np.cumsum(part["in_layer"])[theirs[layer]] - 1]
            elif key.startswith(OVER_RANKS):
                state[key] = state.get(key, 0) + old * (space.comm.rank == 0)
            else:
                state[key] = old
    return state
