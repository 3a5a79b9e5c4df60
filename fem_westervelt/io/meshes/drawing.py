"""Cells and groups as a file has them."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...fem import reference
from ...fem.meshing.collectives import own_run
from ...parallel import Communicator, on_any

DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one type, with their nodes in DOLFINx's order, and the groups that they are in."""

    kind: str
    order: int
    nodes: Array
    names: list[str] = field(default_factory=list)
    dimension_if_unusable: int | None = None

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.kind] if self.dimension_if_unusable is None else self.dimension_if_unusable

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : len(reference.vertices(self.kind))] if DIMENSIONS.get(self.kind) else self.nodes


@dataclass(frozen=True, eq=False)
class Drawing:
    """Every rank has the same list of blocks, and a run of each one's cells.

    Attributes:
        points: All of them, with up to three coordinates; on several ranks they are mapped.
        scale: The file's own factor to metres.
    """

    comm: Communicator
    points: Array
    blocks: list[Block]
    scale: float = 1.0

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks), default=0)

    def of_dimension(self, dimension: int) -> list[Block]:
        return [block for block in self.blocks if block.dimension == dimension]

    def points_at(self, nodes: Array | slice) -> Array:
        """With three coordinates."""
        return np.pad(self.points[nodes].astype(float), [(0, 0), (0, 3 - self.points.shape[1])])

    def has_points_of(self, other: "Drawing") -> bool:
        """Collective."""
        run = own_run(len(self.points), self.comm)
        same = len(self.points) == len(other.points) and np.array_equal(self.points_at(run), other.points_at(run))
        return not on_any(self.comm, not same)


def groups(blocks: list[Block]) -> dict[str, list[int]]:
    """The places of the blocks that each name holds."""
    found: dict[str, list[int]] = {}
    for place, block in enumerate(blocks):
        for name in block.names:
            found.setdefault(name, []).append(place)
    return found
