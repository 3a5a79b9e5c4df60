"""The points, cells and named groups of a mesh file, before they are joined and checked."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...fem import reference
from ...fem.meshing.collectives import all_gathered, local_slice
from ...parallel import Communicator, any_rank

CELL_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


@dataclass(frozen=True, eq=False)
class CellBlock:
    """Cells of one type and order that belong to the same groups.

    Attributes:
        kind: A key of `CELL_DIMENSIONS`, or the file's name for a type of cell that is not supported.
        nodes: Shape (cells, nodes of a cell): indices of points, in DOLFINx's order.
    """

    kind: str
    order: int
    nodes: Array
    group_names: list[str] = field(default_factory=list)
    dimension_if_unsupported: int | None = None

    @property
    def dimension(self) -> int:
        return CELL_DIMENSIONS[self.kind] if self.dimension_if_unsupported is None else self.dimension_if_unsupported

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : len(reference.vertices(self.kind))] if CELL_DIMENSIONS.get(self.kind) else self.nodes


@dataclass(frozen=True, eq=False)
class RawMesh:
    """A mesh as its file holds it. Every rank has the same list of blocks, with its own slice of each one's cells.

    Attributes:
        points: All points of the file, with up to three coordinates. On several ranks they are memory-mapped.
        scale: The factor to metres that the file itself states.
    """

    comm: Communicator
    points: Array
    blocks: list[CellBlock]
    scale: float = 1.0

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks), default=0)

    def of_dimension(self, dimension: int) -> list[CellBlock]:
        return [block for block in self.blocks if block.dimension == dimension]

    def points_at(self, nodes: Array | slice) -> Array:
        """Return the coordinates of some nodes, padded with zeros to shape (nodes, 3)."""
        return np.pad(self.points[nodes].astype(float), [(0, 0), (0, 3 - self.points.shape[1])])

    def has_same_points(self, other: "RawMesh") -> bool:
        """Return whether two meshes have equal points in the same order. Collective."""
        rows = local_slice(len(self.points), self.comm)
        same = len(self.points) == len(other.points) and np.array_equal(self.points_at(rows), other.points_at(rows))
        return not any_rank(self.comm, not same)


def blocks_by_tag(block: CellBlock, tags: Array, comm: Communicator) -> list[CellBlock]:
    """Divide a block by its cells' integer tags, into groups that are named by their number. Collective."""
    return [
        replace(block, nodes=block.nodes[tags == tag], group_names=[str(abs(int(tag)))])
        for tag in np.unique(all_gathered(comm, np.unique(tags)))
    ]


def blocks_by_group(blocks: list[CellBlock]) -> dict[str, list[int]]:
    """Return the indices of the blocks in each group, by the group's name."""
    indices: dict[str, list[int]] = {}
    for index, block in enumerate(blocks):
        for name in block.group_names:
            indices.setdefault(name, []).append(index)
    return indices
