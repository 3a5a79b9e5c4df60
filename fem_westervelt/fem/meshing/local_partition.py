"""The cells that one rank holds while a mesh is being built. Their global numbers do not depend on the ranks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...parallel import Communicator, any_rank, global_max
from ...physics.mesh import Geometry, measure_cell_sizes
from ...sharing import concatenate_over_ranks
from .. import reference
from .collectives import (
    AllToAll,
    MatchingRows,
    all_gathered,
    block_starts,
    bounding_box,
    local_indices,
    quantile_bracket,
    sorted_rows,
)

_MAX_FACETS_PER_CELL = 6
_ROWS_PER_CHUNK = 2**20  # This bounds the temporary arrays while a group of the whole mesh is searched.


@dataclass(frozen=True, eq=False)
class LocalPartition:
    """One rank's part of a mesh. Methods and properties are collective unless they say otherwise.

    Attributes:
        geometry: The local cells and their points.
        cell_numbers: The global number of each local cell.
        point_numbers: The global number of each local point, in increasing order.
    """

    comm: Communicator
    geometry: Geometry
    cell_numbers: Array
    point_numbers: Array

    @cached_property
    def global_cell_count(self) -> int:
        return global_max(self.comm, int(self.cell_numbers.max(initial=-1))) + 1

    @cached_property
    def global_point_count(self) -> int:
        return global_max(self.comm, int(self.point_numbers.max(initial=-1))) + 1

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper corner of the whole mesh."""
        return bounding_box(self.comm, self.geometry.points)

    def exterior_facets(self) -> Array:
        """Return rows of (cell, facet) for the local facets on the boundary of the whole mesh."""
        facets, matches = self.border_facets()
        return facets[matches.sum(np.ones(len(facets), dtype=np.int32)) == 1]

    def border_facets(self) -> tuple[Array, MatchingRows]:
        """Return the facets that only one local cell has, and their matching with the same facets on other ranks."""
        facets = reference.exterior_facets(self.geometry.cell_type, self.geometry.cells)
        return facets, MatchingRows(self.comm, self.global_vertices(facets))

    def global_vertices(self, facets: Array) -> Array:
        """Return the global numbers of the vertices of each (cell, facet). This is not collective."""
        return self.point_numbers[reference.vertices_of_facets(self.geometry.cell_type, self.geometry.cells, facets)]

    def facet_keys(self, facets: Array) -> Array:
        """Return a key that sorts each (cell, facet) by the global number of its cell. This is not collective."""
        return _MAX_FACETS_PER_CELL * self.cell_numbers[facets[:, 0]] + facets[:, 1]

    def first_point(self, cells: Array, points: Array) -> list[float]:
        """Given a point for each of some sorted cells, return that of the first cell on any rank, for a message."""
        return min(all_gathered(self.comm, np.c_[self.cell_numbers[cells[:1]], points[:1]]).tolist())[1:]

    def minimum_over_ranks(self, values: Array) -> Array:
        """Return for each local point the minimum of its values on all ranks that have it."""
        if self.comm.size == 1:
            return values
        exchange, indices, _ = self._exchange_with_owners
        return exchange.minimum_by_label(values, indices)

    def owned_points(self) -> Array:
        """Return this rank's block of the whole mesh's points, in the order of their global numbers."""
        exchange, indices, count = self._exchange_with_owners
        points = np.zeros((count, self.geometry.dimension))
        points[indices] = exchange.send(self.geometry.points)
        return points

    def with_geometry(self, **changes: object) -> "LocalPartition":
        return replace(self, geometry=replace(self.geometry, **changes))  # type: ignore[arg-type]

    @cached_property
    def _exchange_with_owners(self) -> tuple[AllToAll, Array, int]:
        """The exchange that sends each point to its owner, the arrivals' indices in this rank's block, and its size."""
        starts = block_starts(self.global_point_count, self.comm.size)
        start, stop = starts[self.comm.rank : self.comm.rank + 2]
        exchange = AllToAll(self.comm, np.searchsorted(starts, self.point_numbers, side="right") - 1)
        return exchange, exchange.send(self.point_numbers) - start, int(stop - start)


def local_partition_of(whole: Geometry, comm: Communicator, cells: Array | None = None) -> LocalPartition:
    """Return the partition that holds the given sorted cells, or by default this rank's block of all cells."""
    cells = local_indices(len(whole.cells), comm) if cells is None else cells
    used_points, nodes = np.unique(whole.cells[cells], return_inverse=True)

    def localised(members: Array) -> Array:
        """Keep the rows whose first entry is a local cell, and replace that entry by its local number."""
        chunks = np.array_split(members, 1 + len(members) // _ROWS_PER_CHUNK)
        rows = np.concatenate([chunk[np.isin(chunk[:, 0], cells)] for chunk in chunks]).astype(int)
        return np.c_[np.searchsorted(cells, rows[:, 0]), rows[:, 1:]]

    geometry = replace(
        whole,
        points=whole.points[used_points].astype(float),
        cells=nodes.reshape(len(cells), whole.cells.shape[1]),
        regions={name: localised(np.reshape(members, (-1, 1)))[:, 0] for name, members in whole.regions.items()},
        boundaries={name: localised(facets) for name, facets in whole.boundaries.items()},
    )
    return LocalPartition(comm, geometry, cells, used_points.astype(np.int64))


def global_geometry(partition: LocalPartition) -> Geometry:
    """Return the whole mesh, in arrays that the ranks of a machine map from one shared file. Collective."""
    comm, local, numbers = partition.comm, partition.geometry, partition.cell_numbers
    regions = [sorted_rows(comm, numbers[members], numbers[members]) for members in local.regions.values()]
    sides = [
        sorted_rows(comm, partition.facet_keys(facets), np.c_[numbers[facets[:, 0]], facets[:, 1]])
        for facets in local.boundaries.values()
    ]
    sorted_cells = sorted_rows(comm, numbers, partition.point_numbers[local.cells])
    points, cells, *groups = concatenate_over_ranks(comm, [partition.owned_points(), sorted_cells, *regions, *sides])
    whole = replace(
        local,
        points=points,
        cells=cells,
        regions=dict(zip(local.regions, groups, strict=False)),
        boundaries=dict(zip(local.boundaries, groups[len(regions) :], strict=True)),
    )

    def column_quantiles(columns: Array, fraction: float) -> Array:
        return np.array([np.quantile(*quantile_bracket(comm, column, fraction)) for column in columns.T])

    # The cell sizes are measured now, in parallel, because later each rank would have to visit every cell.
    measure_cell_sizes(whole, local, lambda holds: not any_rank(comm, not holds), column_quantiles)
    return whole
