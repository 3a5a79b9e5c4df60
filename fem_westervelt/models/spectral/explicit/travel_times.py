"""Lower bounds on the time that sound takes between places in a mesh. All functions are collective.

Within a medium no path is shorter than the straight line, and a path through several is straight between their
interfaces. Walls can only lengthen it. Unlike the shortest path along the mesh's edges, this never overestimates.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ....arrays import Array
from ....fem.meshing.collectives import all_gathered, bounding_box
from ....fem.meshing.domain import Domain
from ....fem.meshing.local_partition import LocalPartition
from ....parallel import any_rank, global_max, global_sum

_MAX_DISTANCES = 2e7  # the most distances to compute in one pass over a medium
_MIN_SEEDS = 64
_DISTANCES_AT_ONCE = 2**20  # to bound the memory


def earliest_arrival(domain: Domain, speeds: list[float], known: Array) -> Array:
    """Return a lower bound on the wave's arrival time at each point of the local partition.

    By Huygens' principle, the points of the sources and of the interfaces are *seeds*, from which straight rays cross
    a medium. The media are swept until no time falls any further.

    Args:
        speeds: The sound speed of each medium.
        known: The time at which the wave starts from each point, which is infinite except at the sources.
    """
    partition = domain.partition
    comm, geometry, media = partition.comm, partition.geometry, range(len(speeds))
    outside = np.ones((len(known), len(speeds)), dtype=np.uint8)
    outside[geometry.cells, domain.medium[:, None]] = 0
    inside = partition.minimum_over_ranks(outside) == 0
    members = [np.flatnonzero(inside[:, medium]) for medium in media]
    is_seed = np.isfinite(known) | (inside.sum(axis=1) > 1)
    point_counts = (
        global_sum(comm, np.bincount(domain.medium, minlength=len(speeds))) * geometry.order**geometry.dimension
    )

    times = known.copy()
    after_last_sweep = [np.full(len(points), np.inf) for points in members]
    thinning_error = np.zeros(len(speeds))  # Leaving seeds out may delay the times in each medium by this much.

    def needs_sweep(medium: int) -> bool:
        return any_rank(comm, (times[members[medium]] < after_last_sweep[medium] * (1 - 1e-9)).any())

    while pending := [medium for medium in media if needs_sweep(medium)]:
        for medium in pending:
            points, speed = members[medium], speeds[medium]
            max_seeds = max(_MIN_SEEDS, int(_MAX_DISTANCES / point_counts[medium]))
            candidates = points[is_seed[points] & np.isfinite(times[points])]
            seeds, spacing = _thinned_seeds(partition, times, candidates, max_seeds)
            thinning_error[medium] = max(thinning_error[medium], spacing / speed)
            for chunk in np.array_split(points, 1 + len(points) * len(seeds) // _DISTANCES_AT_ONCE):
                via_seeds = cdist(geometry.points[chunk], seeds[:, 2:]) / speed + seeds[:, 0]
                times[chunk] = np.minimum(times[chunk], via_seeds.min(axis=1, initial=np.inf))
            after_last_sweep[medium] = times[points]
    return np.maximum(times - thinning_error.sum(), 0)


def _thinned_seeds(partition: LocalPartition, times: Array, candidates: Array, max_seeds: int) -> tuple[Array, float]:
    """Keep the earliest of all ranks' candidates in each box of a grid, coarsened until at most `max_seeds` are left.

    Return a row (time, global point number, coordinates) for each seed, and the diagonal of a box.
    """
    comm, points = partition.comm, partition.geometry.points[candidates]
    rows = np.c_[times[candidates], partition.point_numbers[candidates], points]
    extent = np.ptp(bounding_box(comm, points), axis=0)
    box_size = 0.0  # At first only the duplicates of a point are removed.

    def earliest_in_boxes(rows: Array) -> Array:
        rows = rows[np.lexsort([rows[:, 1], rows[:, 0]])]
        boxes = np.floor(rows[:, 2:] / box_size) if box_size else rows[:, 1:2]
        return rows[np.unique(boxes, axis=0, return_index=True)[1]]

    while True:
        seeds = earliest_in_boxes(rows)
        if global_max(comm, len(seeds)) <= max_seeds:
            seeds = earliest_in_boxes(all_gathered(comm, seeds))
            if len(seeds) <= max_seeds:
                return seeds, box_size * np.sqrt(len(extent))
        box_size = 1.5 * box_size if box_size else float(extent.max()) / max_seeds


def minimum_filter(partition: LocalPartition, cell_values: Array, radius: int) -> Array:
    """Return for each cell the least value among the cells that are at most `radius` cells away from it."""
    cells = partition.geometry.cells
    for _ in range(radius):
        point_values = np.full(len(partition.point_numbers), np.inf)
        np.minimum.at(point_values, cells.ravel(), np.repeat(cell_values, cells.shape[1]))
        cell_values = partition.minimum_over_ranks(point_values)[cells].min(axis=1)
    return cell_values
