"""Which rank steps which cell.

Unlike a threaded graph partitioner this always gives the same answer, which resuming to the last bit relies on.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .domain import Domain

_LAYER_COST = 4  # of a cell, over a plain one; checkpoints of format 1 depend on it
_OVER_GENERAL, _OVER_BOXES = 1.4, 2.5  # the same in the compiled kernel, by what the plain cells are


@dataclass(frozen=True, eq=False)
class Shifts:
    """Cells that are stepped at different times have to be shared out apart, or one rank would work while others wait.

    Attributes:
        group: Of each cell; those of one group are stepped at about the same time.
        duration: For how long each is.
    """

    group: Array
    duration: Array


def share_of(domain: Domain, rank: int, ranks: int, shifts: Shifts | None) -> Array:
    cells = np.arange(len(domain.medium))
    if ranks == 1:
        return cells
    in_layer = cells >= domain.stated_cells
    if shifts is None:
        return np.sort(_bisected(domain, cells, np.where(in_layer, _LAYER_COST, 1), rank, ranks))
    general = domain.axisymmetric or domain.geometry.order > 1
    cost = np.where(in_layer, _OVER_GENERAL if general else _OVER_BOXES, 1) * shifts.duration
    groups = [cells[shifts.group == group] for group in np.unique(shifts.group)]
    return np.sort(np.concatenate([_bisected(domain, own, cost, rank, ranks) for own in groups]))


def _bisected(domain: Domain, cells: Array, cost: Array, rank: int, ranks: int) -> Array:
    while ranks > 1 and len(cells):
        middle = domain.geometry.points[domain.geometry.cells[cells]].mean(axis=1)
        cells, lower = cells[np.argsort(middle[:, np.ptp(middle, axis=0).argmax()], kind="stable")], ranks // 2
        total = np.cumsum(cost[cells])
        cut = np.searchsorted(total, total[-1] * lower / ranks, side="right")
        cells, rank, ranks = (cells[:cut], rank, lower) if rank < lower else (cells[cut:], rank - lower, ranks - lower)
    return cells
