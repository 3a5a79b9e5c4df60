"""Lower bounds on the time that sound takes between places in a mesh. All collective.

Within a medium no path is shorter than the straight line, and a path through several is straight between their
interfaces. Walls can only lengthen it. Unlike a walk along the mesh's edges, this is never too late.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ....arrays import Array
from ....fem.meshing.collectives import bounds_of, joined
from ....fem.meshing.domain import Domain
from ....fem.meshing.local_partition import LocalPartition
from ....parallel import largest, on_any, summed

_PAIRS = 2e7  # distances in one pass over a medium
_FEWEST_SEEDS = 64


def earliest(domain: Domain, speeds: list[float], known: Array) -> Array:
    """The time at each of the patch's points, from those where it is `known`; elsewhere that is infinite."""
    patch, geometry = domain.partition, domain.partition.geometry
    outside = np.ones((len(known), len(speeds)), dtype=np.uint8)
    outside[geometry.cells, domain.medium[:, None]] = 0
    inside = patch.least(outside) == 0
    members, seeding = [np.flatnonzero(own) for own in inside.T], np.isfinite(known) | (inside.sum(axis=1) > 1)
    sizes = summed(patch.comm, np.bincount(domain.medium, minlength=len(speeds))) * geometry.order**geometry.dimension
    times, slack = known.copy(), np.zeros(len(speeds))
    passed = [np.full(len(own), np.inf) for own in members]
    while stale := [
        m for m, own in enumerate(members) if on_any(patch.comm, (times[own] < passed[m] * (1 - 1e-9)).any())
    ]:
        for medium in stale:
            own, speed, most = members[medium], speeds[medium], max(_FEWEST_SEEDS, int(_PAIRS / sizes[medium]))
            seeds, spacing = _thinned(patch, times, own[seeding[own] & np.isfinite(times[own])], most)
            slack[medium] = max(slack[medium], spacing / speed)
            for part in np.array_split(own, 1 + len(own) * len(seeds) // 2**20):
                through = cdist(geometry.points[part], seeds[:, 2:]) / speed + seeds[:, 0]
                times[part] = np.minimum(times[part], through.min(axis=1, initial=np.inf))
            passed[medium] = times[own]
    return np.maximum(times - slack.sum(), 0)


def _thinned(patch: LocalPartition, times: Array, seeds: Array, most: int) -> tuple[Array, float]:
    """The earliest of all ranks' seeds in each box of a grid that leaves at most so many, and a box's diagonal.

    A seed becomes a row of its time, its number and its position.
    """
    comm, points, size = patch.comm, patch.geometry.points[seeds], 0.0
    rows, extent = np.c_[times[seeds], patch.point_numbers[seeds], points], np.ptp(bounds_of(comm, points), axis=0)

    def earliest_in_boxes(rows: Array) -> Array:
        rows = rows[np.lexsort([rows[:, 1], rows[:, 0]])]
        return rows[np.unique(np.floor(rows[:, 2:] / size) if size else rows[:, 1:2], axis=0, return_index=True)[1]]

    while True:
        kept = earliest_in_boxes(rows)
        if largest(comm, len(kept)) <= most and len(kept := earliest_in_boxes(joined(comm, kept))) <= most:
            return kept, size * np.sqrt(len(extent))
        size = 1.5 * size or float(extent.max()) / most


def widened(patch: LocalPartition, of_cells: Array, hops: int) -> Array:
    """For each cell, the least value among those within so many cells of it."""
    cells = patch.geometry.cells
    for _ in range(hops):
        of_points = np.full(len(patch.point_numbers), np.inf)
        np.minimum.at(of_points, cells.ravel(), np.repeat(of_cells, cells.shape[1]))
        of_cells = patch.least(of_points)[cells].min(axis=1)
    return of_cells
