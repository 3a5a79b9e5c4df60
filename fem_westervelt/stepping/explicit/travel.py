"""Lower bounds on the time that sound takes between places in a mesh.

Within a medium no path is shorter than the straight line, and a path through several is straight between their
interfaces. Walls can only lengthen it. Unlike a walk along the mesh's edges, this is never too late.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ...arrays import Array
from ...fem.meshing.domain import Domain

_PAIRS = 2e7  # distances in one pass over a medium
_FEWEST_SEEDS = 64


def earliest(domain: Domain, speeds: list[float], known: Array) -> Array:
    """The time at each of the geometry's points, from those where it is `known`; elsewhere that is infinite."""
    points, cells = domain.geometry.points, domain.geometry.cells
    members = [np.unique(cells[domain.medium == medium]) for medium in range(len(speeds))]
    seeding = np.isfinite(known) | (np.bincount(np.concatenate(members), minlength=len(points)) > 1)
    times, slack = known.copy(), np.zeros(len(speeds))
    passed = [np.full(len(own), np.inf) for own in members]
    while stale := [m for m, own in enumerate(members) if (times[own] < passed[m] * (1 - 1e-9)).any()]:
        for medium in stale:
            own, speed = members[medium], speeds[medium]
            seeds = own[seeding[own] & np.isfinite(times[own])]
            seeds, spacing = _thinned(points, times, seeds, max(_FEWEST_SEEDS, int(_PAIRS / len(own))))
            slack[medium] = max(slack[medium], spacing / speed)
            for part in np.array_split(own, 1 + len(own) * len(seeds) // 2**20):
                through = (cdist(points[part], points[seeds]) / speed + times[seeds]).min(axis=1, initial=np.inf)
                times[part] = np.minimum(times[part], through)
            passed[medium] = times[own]
    return np.maximum(times - slack.sum(), 0)


def _thinned(points: Array, times: Array, seeds: Array, most: int) -> tuple[Array, float]:
    """The earliest seed in each box of a grid that leaves at most so many, and the diagonal of a box."""
    kept, size = seeds, 0.0
    seeds = seeds[np.argsort(times[seeds], kind="stable")]
    while len(kept) > most:
        size = 1.5 * size or float(np.ptp(points[seeds], axis=0).max()) / most
        kept = seeds[np.unique(np.floor(points[seeds] / size), axis=0, return_index=True)[1]]
    return kept, size * np.sqrt(points.shape[1])


def widened(cells: Array, of_cells: Array, hops: int) -> Array:
    """For each cell, the least value among those within so many cells of it."""
    for _ in range(hops):
        of_points = np.full(cells.max(initial=0) + 1, np.inf)
        np.minimum.at(of_points, cells.ravel(), np.repeat(of_cells, cells.shape[1]))
        of_cells = of_points[cells].min(axis=1)
    return of_cells
