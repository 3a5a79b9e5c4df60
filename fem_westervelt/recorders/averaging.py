"""The nodes that the maps cover."""

import numpy as np

from ..arrays import Array
from ..fem.space import Space
from ..models.finite_element.discrete import DiscreteModel

_NODES_PER_BLOCK = 256


def physical_nodes(space: Space) -> Array:
    """Return a mask of the nodes that belong to a cell outside the absorbing layers."""
    mask = np.zeros(space.nodes, dtype=bool)
    mask[space.cell_nodes[~space.in_layer]] = True
    return mask


def node_blocks(model: DiscreteModel) -> Array:
    """Return the blocks of consecutive nodes that the compiled recorders update, leaving out the absorbing layers.

    Each row is (first node, one past the last node, time level before which the block is at rest, medium).
    """
    space, first_levels = model.space, model.stepper.first_active_level
    starts = np.concatenate([np.arange(run.start, run.stop, _NODES_PER_BLOCK) for run in space.medium_slices])
    if not len(starts):
        return np.zeros((0, 4), dtype=np.int64)
    at_rest_until = np.zeros_like(starts) if first_levels is None else np.minimum.reduceat(first_levels, starts)
    media = np.searchsorted([run.stop for run in space.medium_slices], starts, side="right")
    blocks = np.column_stack([starts, np.r_[starts[1:], space.nodes], at_rest_until, media]).astype(np.int64)
    return blocks[np.logical_or.reduceat(physical_nodes(space), starts)]
