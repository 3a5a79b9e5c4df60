"""Which rank steps which cell.

Unlike a threaded graph partitioner this always gives the same answer, which resuming to the last bit relies on.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .domain import Domain

_LAYER_CELL_COST = 4  # relative to a plain cell; checkpoints of format 1 depend on it


@dataclass(frozen=True, eq=False)
class Shifts:
    """Cells that are stepped at different times have to be shared out apart, or one rank would work while others wait.

    Attributes:
        group: Of each cell; those of one group are stepped at about the same time.
        duration: For how long each is.
        order: Cut each group in this order of the cells, if it is deep enough for that; else None.
    """

    group: Array
    duration: Array
    order: Array | None


def share_of(domain: Domain, rank: int, ranks: int, shifts: Shifts | None) -> Array:
    cells = np.arange(len(domain.medium))
    if ranks == 1:
        return cells
    cost = np.where(cells < domain.stated_cells, 1, _LAYER_CELL_COST)
    if shifts is None:
        return np.sort(_bisected(domain, cells, cost, rank, ranks, None))
    cost = cost * shifts.duration
    groups = [cells[shifts.group == group] for group in np.unique(shifts.group)]
    return np.sort(np.concatenate([_bisected(domain, own, cost, rank, ranks, shifts.order) for own in groups]))


def _bisected(domain: Domain, cells: Array, cost: Array, rank: int, ranks: int, order: Array | None) -> Array:
    while ranks > 1 and len(cells):
        middle = domain.geometry.points[domain.geometry.cells[cells]].mean(axis=1)
        key = middle[:, np.ptp(middle, axis=0).argmax()] if order is None else order[cells]
        cells, lower = cells[np.argsort(key, kind="stable")], ranks // 2
        total = np.cumsum(cost[cells])
        cut = np.searchsorted(total, total[-1] * lower / ranks, side="right")
        cells, rank, ranks = (cells[:cut], rank, lower) if rank < lower else (cells[cut:], rank - lower, ranks - lower)
    return cells
