"""One rank's part of a mesh while that is being made. Its numbers do not depend on how many ranks there are."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...parallel import Communicator, largest
from ...physics.mesh import Geometry
from .collectives import Post, block_starts, bounds_of, own_block


@dataclass(frozen=True, eq=False)
class Patch:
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

    def least(self, values: Array) -> Array:
        """For each point, the least of the values that the ranks have for it."""
        if self.comm.size == 1:
            return values
        post, places, count = self._homes
        arrived = post.send(values)
        least = np.empty((count, *values.shape[1:]), values.dtype)
        least[places] = arrived
        np.minimum.at(least, places, arrived)
        return post.reply(least[places])

    def block_of_points(self) -> Array:
        """The points of the whole mesh, a run of numbers on each rank."""
        post, places, count = self._homes
        points = np.zeros((count, self.geometry.dimension))
        points[places] = post.send(self.geometry.points)
        return points

    def with_geometry(self, **changes: object) -> "Patch":
        return replace(self, geometry=replace(self.geometry, **changes))  # type: ignore[arg-type]

    @cached_property
    def _homes(self) -> tuple[Post, Array, int]:
        """A point's copies meet on the rank in whose run its number is."""
        starts, rank = block_starts(self.points_in_all, self.comm.size), self.comm.rank
        post = Post(self.comm, np.searchsorted(starts, self.point_numbers, side="right") - 1)
        return post, post.send(self.point_numbers) - starts[rank], int(starts[rank + 1] - starts[rank])


def part_of(whole: Geometry, comm: Communicator, cells: Array | None = None) -> Patch:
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
    return Patch(comm, geometry, cells, used.astype(np.int64))
