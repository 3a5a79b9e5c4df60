"""Assigning cells to ranks by weighted recursive coordinate bisection, and building DOLFINx's mesh of them.

DOLFINx's graph partitioners take no weights, so they could not allow for absorbing layers or an active region.
The bisection is also deterministic, as resuming a checkpoint to the last bit requires.
"""

from collections.abc import Callable
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

from ...arrays import Array
from ...parallel import Communicator, global_max, global_sum  # MPI must start before DOLFINx loads
from ..dolfinx_build import dolfinx
from .collectives import AllToAll, global_minimum, weighted_quantiles
from .local_partition import LocalPartition

# The key that sorts cells along an axis holds the coordinate in its high bits, and the cell's number to break ties.
_COORDINATE_BITS, _NUMBER_BITS = 23, 40
# Lengths in the direction of travel are discounted by this fraction, which favours cuts that run along the beam.
# Ranks that lie side by side share the work of every step.
_TRAVEL_DISCOUNT = 0.75


@dataclass(frozen=True, eq=False)
class CellGroups:
    """Groups of cells that are active at about the same time.

    Each group is divided among all ranks, because otherwise one rank would work while the others wait.

    Attributes:
        group: The group of each cell, from 0.
        cost: The cost of stepping each cell.
    """

    group: Array
    cost: Array


def bisect_cells(partition: LocalPartition, groups: CellGroups) -> Array:
    """Return the rank that is to step each local cell. Collective.

    Each round halves every range of ranks, and cuts that range's cells of each group across their longest axis.
    """
    comm, geometry = partition.comm, partition.geometry
    nodes = geometry.points[geometry.cells]
    centres = nodes.mean(axis=1) / global_sum(comm, np.ptp(nodes, axis=1).sum(axis=0))  # Lengths now count cells.
    centres *= 1 - _TRAVEL_DISCOUNT * _squared_correlations(comm, centres, groups)
    numbers = partition.cell_numbers.astype(np.uint64)
    group_count = global_max(comm, int(groups.group.max(initial=0))) + 1
    range_starts = np.array([0, comm.size])
    ranks = np.zeros(len(centres), dtype=int)  # Until the last round, this is the first rank of each cell's range.
    while len(range_starts) <= comm.size:
        sizes = np.diff(range_starts)
        lower_sizes = sizes // 2
        ranges = np.searchsorted(range_starts, ranks)
        sets = ranges * group_count + groups.group
        coordinate = _along_longest_axis(comm, centres, sets, len(sizes) * group_count)
        keys = np.rint(coordinate * 2**_COORDINATE_BITS).astype(np.uint64) << np.uint64(_NUMBER_BITS) | numbers
        cuts = weighted_quantiles(comm, keys, groups.cost, sets, np.repeat(lower_sizes / sizes, group_count))
        ranks = ranks + lower_sizes[ranges] * (keys > cuts[sets])
        range_starts = np.union1d(range_starts, range_starts[:-1] + lower_sizes)
    return ranks


def _along_longest_axis(comm: Communicator, points: Array, sets: Array, set_count: int) -> Array:
    """Return each point's coordinate, from 0 to 1, along the longest axis of the box around its set."""
    minima = np.full((set_count, 2, points.shape[1]), np.inf)
    np.minimum.at(minima, sets, np.stack([points, -points], axis=1))
    low, minus_high = global_minimum(comm, minima)[sets].swapaxes(0, 1)
    lengths = -minus_high - low
    return (points - low)[np.arange(len(sets)), lengths.argmax(axis=1)] / np.maximum(lengths.max(axis=1), 1e-300)


def _squared_correlations(comm: Communicator, centres: Array, groups: CellGroups) -> Array:
    """Return the squared correlation of each coordinate with the group, which is 1 in the direction of travel."""
    values = np.c_[groups.group, centres]
    sums = global_sum(comm, groups.cost @ np.c_[values, np.ones(len(values))])
    values = values - sums[:-1] / sums[-1]
    covariance, variance = global_sum(comm, groups.cost @ np.stack([values * values[:, :1], values**2]))
    scale = variance * variance[0]
    # The result is rounded, so that the order of summation cannot decide a cut.
    return np.divide(covariance**2, scale, out=np.zeros(len(scale)), where=scale > 0)[1:].round(2)


def distribute_mesh(partition: LocalPartition, ranks: Array) -> tuple[dolfinx.mesh.Mesh, Callable[[Array], Array]]:
    """Build the DOLFINx mesh that has each local cell on the rank given in `ranks`. Collective.

    Returns:
        The mesh, and a collective function that turns a row for each cell of `partition` into one for each of the mesh.
    """
    comm, geometry = partition.comm, partition.geometry

    def partitioner(*_: object) -> object:
        return dolfinx.graph.adjacencylist(ranks.astype(np.int32)[:, None])._cpp_object

    coordinate_element = basix.ufl.element(
        "Lagrange", geometry.cell_type, geometry.order, basix.LagrangeVariant.equispaced, shape=(geometry.dimension,)
    )
    mesh = dolfinx.mesh.create_mesh(
        comm,
        partition.point_numbers[geometry.cells],
        ufl.Mesh(coordinate_element),
        partition.owned_points(),
        partitioner if comm.size > 1 else None,
    )
    exchange = AllToAll(comm, ranks)
    arrival_index = np.argsort(np.argsort(mesh.topology.original_cell_index))
    return mesh, lambda rows: exchange.send(rows)[arrival_index]
