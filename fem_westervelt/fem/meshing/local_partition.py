"""One rank's part of a mesh while that is being made. Its numbers do not depend on how many ranks there are."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...parallel import Communicator, largest, on_any
from ...physics.mesh import Geometry, measure_cells
from ...sharing import held_together
from .. import reference
from .collectives import Alike, AllToAll, around_quantile, block_starts, bounds_of, in_order, joined, own_block

_MOST_FACETS = 6


@dataclass(frozen=True, eq=False)
class LocalPartition:
    """All methods and properties are collective.

    Attributes:
        geometry: This rank's cells and their points.
        cell_numbers, point_numbers: Theirs in the whole mesh. The points' rise.
    """

    comm: Communicator
    geometry: Geometry
    cell_numbers: Array
    point_numbers: Array

    @cached_property
    def cells_in_all(self) -> int:
        return largest(self.comm, int(self.cell_numbers.max(initial=-1))) + 1

    @cached_property
    def points_in_all(self) -> int:
        return largest(self.comm, int(self.point_numbers.max(initial=-1))) + 1

    @cached_property
    def bounds(self) -> Array:
        return bounds_of(self.comm, self.geometry.points)

    def exterior_facets(self) -> Array:
        """Rows of (cell, facet) for the facets that no other cell has, on any rank."""
        facets, alike = self.facets_at_the_edge()
        return facets[alike.sum(np.ones(len(facets), dtype=np.int32)) == 1]

    def facets_at_the_edge(self) -> tuple[Array, Alike]:
        """Those that no other cell of this rank has, and their way to the same facets on other ranks."""
        facets = reference.exterior_facets(self.geometry.cell_type, self.geometry.cells)
        return facets, Alike(self.comm, self.vertices_of(facets))

    def vertices_of(self, facets: Array) -> Array:
        """Their numbers in the whole mesh. Not collective."""
        return self.point_numbers[reference.facet_nodes(self.geometry.cell_type, self.geometry.cells, facets)]

    def facet_keys(self, facets: Array) -> Array:
        """A number for each row of (cell, facet), which rises with the cell's in the whole mesh. Not collective."""
        return _MOST_FACETS * self.cell_numbers[facets[:, 0]] + facets[:, 1]

    def first_place(self, cells: Array, points: Array) -> list[float]:
        """Of a point for each of these rising cells, that of the first on any rank; for messages."""
        return min(joined(self.comm, np.c_[self.cell_numbers[cells[:1]], points[:1]]).tolist())[1:]

    def least(self, values: Array) -> Array:
        """For each point, the least of the values that the ranks have for it."""
        if self.comm.size == 1:
            return values
        post, places, _ = self._homes
        return post.least(values, places)

    def block_of_points(self) -> Array:
        """The points of the whole mesh, a run of numbers on each rank."""
        post, places, count = self._homes
        points = np.zeros((count, self.geometry.dimension))
        points[places] = post.send(self.geometry.points)
        return points

    def with_geometry(self, **changes: object) -> "LocalPartition":
        return replace(self, geometry=replace(self.geometry, **changes))  # type: ignore[arg-type]

    @cached_property
    def _homes(self) -> tuple[AllToAll, Array, int]:
        """A point's copies meet on the rank in whose run its number is."""
        starts, rank = block_starts(self.points_in_all, self.comm.size), self.comm.rank
        post = AllToAll(self.comm, np.searchsorted(starts, self.point_numbers, side="right") - 1)
        return post, post.send(self.point_numbers) - starts[rank], int(starts[rank + 1] - starts[rank])


def part_of(whole: Geometry, comm: Communicator, cells: Array | None = None) -> LocalPartition:
    """These cells, which rise; or else this rank's run of them."""
    cells = own_block(len(whole.cells), comm) if cells is None else cells
    used, nodes = np.unique(whole.cells[cells], return_inverse=True)

    def local(members: Array) -> Array:
        """Of rows that begin with a cell."""
        pieces = [own[np.isin(own[:, 0], cells)] for own in np.array_split(members, 1 + len(members) // 2**20)]
        rows = np.concatenate(pieces).astype(int)
        return np.c_[np.searchsorted(cells, rows[:, 0]), rows[:, 1:]]

    geometry = replace(
        whole,
        points=whole.points[used].astype(float),
        cells=nodes.reshape(len(cells), whole.cells.shape[1]),
        regions={name: local(np.reshape(own, (-1, 1)))[:, 0] for name, own in whole.regions.items()},
        boundaries={name: local(own) for name, own in whole.boundaries.items()},
    )
    return LocalPartition(comm, geometry, cells, used.astype(np.int64))


def whole_of(patch: LocalPartition) -> Geometry:
    """The reverse of `part_of`, with arrays that are mapped and not held. Collective."""
    comm, part, numbers = patch.comm, patch.geometry, patch.cell_numbers
    regions = [in_order(comm, numbers[own], numbers[own]) for own in part.regions.values()]
    sides = [
        in_order(comm, patch.facet_keys(own), np.c_[numbers[own[:, 0]], own[:, 1]]) for own in part.boundaries.values()
    ]
    points, cells, *groups = held_together(
        comm, [patch.block_of_points(), in_order(comm, numbers, patch.point_numbers[part.cells]), *regions, *sides]
    )
    whole = replace(
        part,
        points=points,
        cells=cells,
        regions=dict(zip(part.regions, groups, strict=False)),
        boundaries=dict(zip(part.boundaries, groups[len(regions) :], strict=True)),
    )

    def quantile(columns: Array, share: float) -> Array:
        return np.array([np.quantile(*around_quantile(comm, own, share)) for own in columns.T])

    # Or each rank would go through every cell.
    measure_cells(whole, part, lambda holds: not on_any(comm, not holds), quantile)
    return whole
