"""Which rank steps which cell, and DOLFINx's mesh of them.

DOLFINx's graph partitioners take no weights, so they could not allow for layers or for a window. It is given a
weighted bisection instead, which also always gives the same answer, as resuming to the last bit needs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

from ...arrays import Array
from ...parallel import Communicator, largest, summed  # MPI must start before DOLFINx loads
from ...physics.mesh import Geometry
from ..dolfinx_build import dolfinx
from .collectives import AllToAll, least_of_all, quantile_keys
from .local_partition import LocalPartition

_NUMBER_BITS, _PLACE_BITS = 40, 23  # of the key that orders cells along an axis
# The part of a length along the wave that does not count. Ranks side by side share the work of every step.
_ALONG_THE_WAVE = 0.75


@dataclass(frozen=True, eq=False)
class Shifts:
    """Cells that are stepped at different times have to be shared out apart, or one rank would work while others wait.

    Attributes:
        group: Of each cell, from 0; those of one group are stepped at about the same time.
        cost: Of stepping each.
    """

    group: Array
    cost: Array


def bisected(patch: LocalPartition, shifts: Shifts) -> Array:
    """The rank of each cell. All sets of ranks halve each group's cells at once, along its longest axis."""
    comm, geometry = patch.comm, patch.geometry
    corners, numbers = geometry.points[geometry.cells], patch.cell_numbers.astype(np.uint64)
    middle = corners.mean(axis=1) / summed(comm, np.ptp(corners, axis=1).sum(axis=0))
    middle *= 1 - _ALONG_THE_WAVE * _explained(comm, middle, shifts)
    groups = largest(comm, int(shifts.group.max(initial=0))) + 1
    firsts, rank = np.array([0, comm.size]), np.zeros(len(middle), dtype=int)
    while len(firsts) <= comm.size:
        sizes, team = np.diff(firsts), np.searchsorted(firsts, rank)
        sets, lower = team * groups + shifts.group, sizes // 2
        lows = np.full((len(sizes) * groups, 2, geometry.dimension), np.inf)
        np.minimum.at(lows, sets, np.stack([middle, -middle], axis=1))
        low, minus_high = least_of_all(comm, lows)[sets].swapaxes(0, 1)
        lengths = -minus_high - low
        along = (middle - low)[np.arange(len(sets)), lengths.argmax(axis=1)] / np.maximum(lengths.max(axis=1), 1e-300)
        keys = np.rint(along * 2**_PLACE_BITS).astype(np.uint64) << np.uint64(_NUMBER_BITS) | numbers
        cuts = quantile_keys(comm, keys, shifts.cost, sets, np.repeat(lower / sizes, groups))
        rank = rank + lower[team] * (keys > cuts[sets])
        firsts = np.union1d(firsts, firsts[:-1] + lower)
    return rank


def _explained(comm: Communicator, places: Array, shifts: Shifts) -> Array:
    """The squared correlation of each coordinate with the group: 1 along the axis that the wave runs along."""
    values = np.c_[shifts.group, places]
    sums = summed(comm, shifts.cost @ np.c_[values, np.ones(len(values))])
    values = values - sums[:-1] / sums[-1]
    with_group, variance = summed(comm, shifts.cost @ np.stack([values * values[:, :1], values**2]))
    varies = variance * variance[0] > 0
    # Rounded, so that the order of the sums does not decide a cut.
    return np.divide(with_group**2, variance * variance[0], out=np.zeros(len(varies)), where=varies)[1:].round(2)


def version_1_share(whole: Geometry, stated_cells: int, rank: int, ranks: int) -> Array:
    """The cells that this rank has in a checkpoint of format 1, so this must never change."""
    cells = np.arange(len(whole.cells))
    while ranks > 1 and len(cells):
        middle = whole.points[whole.cells[cells]].mean(axis=1)
        cells, lower = cells[np.argsort(middle[:, np.ptp(middle, axis=0).argmax()], kind="stable")], ranks // 2
        total = np.cumsum(np.where(cells >= stated_cells, 4, 1))
        cut = np.searchsorted(total, total[-1] * lower / ranks, side="right")
        cells, rank, ranks = (cells[:cut], rank, lower) if rank < lower else (cells[cut:], rank - lower, ranks - lower)
    return np.sort(cells)


def distributed(patch: LocalPartition, ranks: Array) -> tuple[dolfinx.mesh.Mesh, Callable[[Array], Array]]:
    """The mesh with each cell on its rank, and a collective call that takes a row for each cell along with it."""
    comm, geometry = patch.comm, patch.geometry

    def partitioner(*_: object) -> object:
        return dolfinx.graph.adjacencylist(ranks.astype(np.int32)[:, None])._cpp_object

    even, shape = basix.LagrangeVariant.equispaced, (geometry.dimension,)
    mesh = dolfinx.mesh.create_mesh(
        comm,
        patch.point_numbers[geometry.cells],
        ufl.Mesh(basix.ufl.element("Lagrange", geometry.cell_type, geometry.order, even, shape=shape)),
        patch.block_of_points(),
        partitioner if comm.size > 1 else None,
    )
    post, places = AllToAll(comm, ranks), np.argsort(np.argsort(mesh.topology.original_cell_index))
    return mesh, lambda rows: post.send(rows)[places]
