"""Lower bounds on the time that sound takes between places in a mesh. All functions are collective.

Within a medium no path is shorter than the straight line, and a path through several is straight between their
interfaces. Walls can only lengthen it. Unlike the shortest path along the mesh's edges, this never overestimates.

Where the speed varies within a medium, rays bend. The bound is then the shortest path on a lattice, less the most by
which the lattice can lengthen a path.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ....arrays import Array
from ....fem.meshing.collectives import all_gathered, bounding_box, global_minimum
from ....fem.meshing.domain import Domain
from ....fem.meshing.local_partition import LocalPartition
from ....parallel import any_rank, global_max, global_sum

_MAX_DISTANCES = 2e7  # the most distances to compute in one pass over a medium
_MIN_SEEDS = 64
_DISTANCES_AT_ONCE = 2**20  # to bound the memory
# By dimension: the most points of a lattice, how many spacings an edge may span along an axis, and the greatest
# factor by which a path of such edges is longer than a straight line.
_LATTICES = {1: (20_000, 1, 1.0), 2: (30_000, 2, 1.028), 3: (60_000, 1, 1.129)}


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


def earliest_arrival_on_lattice(partition: LocalPartition, cell_speeds: Array, known: Array) -> Array:
    """Return a lower bound like that of `earliest_arrival`, from the greatest speed in each cell.

    Every rank holds the whole lattice, and finds its shortest paths by Dijkstra's algorithm.
    """
    from scipy import ndimage
    from scipy.sparse.csgraph import dijkstra

    comm, geometry, extent = partition.comm, partition.geometry, np.ptp(partition.bounds, axis=0)
    most_points, reach, detour = _LATTICES[geometry.dimension]
    spacing = (extent.prod() / min(most_points, 4 * partition.global_cell_count)) ** (1 / geometry.dimension)
    nearest = np.rint((geometry.points - partition.bounds[0]) / spacing).astype(int)
    shape = tuple(np.rint(extent / spacing).astype(int) + 1)

    # A lattice point has the least slowness of the cells near it. Outside the mesh, no path passes.
    slowness = np.full(shape, np.inf)
    first, last = nearest[geometry.cells].min(axis=1), nearest[geometry.cells].max(axis=1)
    for offset in np.ndindex(*(last - first).max(axis=0, initial=0) + 1):
        inside = (first + offset <= last).all(axis=1)
        np.minimum.at(slowness, tuple((first[inside] + offset).T), 1 / cell_speeds[inside])
    slowness = ndimage.minimum_filter(global_minimum(comm, slowness), 2 * reach + 1, mode="nearest").ravel()
    starts = np.full(shape, np.inf)
    np.minimum.at(starts, tuple(nearest.T), known)
    starts = global_minimum(comm, starts).ravel()

    numbers = np.arange(len(starts), dtype=np.int32).reshape(shape)
    # One further vertex leads to all sources. An edge of length 0 would be none, so these are longer by a constant.
    sources, head_start = np.flatnonzero(np.isfinite(starts)), spacing * slowness.min()
    edges = [(starts[sources] + head_start, np.full(len(sources), len(starts), np.int32), sources.astype(np.int32))]
    for offset in itertools.product(range(-reach, reach + 1), repeat=geometry.dimension):
        if np.gcd.reduce(offset) == 1:
            tails, heads = (
                numbers[tuple(slice(max(-sign * k, 0), -sign * k if sign * k > 0 else None) for k in offset)].ravel()
                for sign in (1, -1)
            )
            length = spacing * np.linalg.norm(offset) / detour
            edges.append((length * (slowness[tails] + slowness[heads]) / 2, tails, heads))
    durations, tails, heads = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.csr_array((durations, (tails, heads)), shape=(len(starts) + 1,) * 2)
    times = dijkstra(graph, indices=len(starts))[:-1].reshape(shape) - head_start
    # Each end of a path has moved to its nearest lattice point.
    rounding = np.sqrt(geometry.dimension) * spacing * slowness[np.isfinite(slowness)].max()
    return np.maximum(times[tuple(nearest.T)] - rounding, 0)


def minimum_filter(partition: LocalPartition, cell_values: Array, radius: int) -> Array:
    """Return for each cell the least value among the cells that are at most `radius` cells away from it."""
    cells = partition.geometry.cells
    for _ in range(radius):
        point_values = np.full(len(partition.point_numbers), np.inf)
        np.minimum.at(point_values, cells.ravel(), np.repeat(cell_values, cells.shape[1]))
        cell_values = partition.minimum_over_ranks(point_values)[cells].min(axis=1)
    return cell_values
