"""Cells and groups as a file has them, and their way to a `Geometry`."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...fem.meshing.splitting import split_cells
from ...physics.mesh import Geometry

type Groups = dict[str, list[Array]]  # rows of vertices, by name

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
    """`scale` is the file's own factor to metres."""

    points: Array
    blocks: list[Block]
    scale: float = 1.0

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks), default=0)

    def of_dimension(self, dimension: int) -> list[Block]:
        return [block for block in self.blocks if block.dimension == dimension]

    def groups(self, dimension: int) -> Groups:
        found: Groups = {}
        for block in self.of_dimension(dimension):
            for name in block.names:
                found.setdefault(name, []).append(block.vertices)
        return found


def geometry_of(drawing: Drawing, scale: float) -> Geometry:
    top = drawing.dimension
    kinds = sorted({(block.kind, block.order) for block in drawing.of_dimension(top)})
    if top == 0:
        raise InputError("holds no cells; mesh it in Gmsh first.")
    for kind in (kind for kind, _ in kinds if kind not in DIMENSIONS):
        raise InputError(
            f"has cells of type '{kind}'. Use lines, triangles, quadrilaterals, tetrahedra or hexahedra, "
            "with Mesh.ElementOrder = 1 or 2 and Mesh.SecondOrderIncomplete = 0."
        )
    if len(kinds) > 1:
        if top == 3 or len({order for _, order in kinds}) > 1:
            names = ", ".join(f"{kind} of order {order}" for kind, order in kinds)
            raise InputError(f"mixes cell types ({names}), which cannot be joined. Recombine all volumes, or none.")
        drawing = _in_quadrilaterals(drawing)
    blocks = drawing.of_dimension(top)
    cells = np.concatenate([block.nodes for block in blocks])
    return _geometry(
        blocks[0].kind, blocks[0].order, scale * drawing.points, cells, drawing.groups(top), drawing.groups(top - 1)
    )


def _in_quadrilaterals(drawing: Drawing) -> Drawing:
    """Triangles among quadrilaterals: every cell is split, so that all are alike and still meet edge to edge."""
    blocks = drawing.of_dimension(2) + drawing.of_dimension(1)
    cells = [(block.kind, block.order, block.nodes) for block in blocks]
    points, parts, _ = split_cells(drawing.points, np.arange(len(drawing.points)), cells)
    kinds = ["interval" if block.kind == "interval" else "quadrilateral" for block in blocks]
    split = [replace(block, kind=kind, nodes=own) for block, kind, own in zip(blocks, kinds, parts, strict=True)]
    return replace(drawing, points=points, blocks=split)


def _geometry(kind: str, order: int, points: Array, cells: Array, regions: Groups, sides: Groups) -> Geometry:
    corners, dimension = reference.vertices(kind).shape
    # Format 2.2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(reference.row_labels(cells[:, :corners]), return_index=True)[1])]
    used = np.unique(cells)
    if np.ptp(points[used, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(points[used], axis=0).max():
        raise InputError(
            f"has {dimension}D cells that do not lie {'along the x axis' if dimension == 1 else 'in the xy plane'}. "
            "Draw it there; or, if it bounds a domain, put that domain in a physical group so that Gmsh saves it."
        )
    points = points[:, :dimension]
    volumes = np.linalg.det(reference.jacobians(kind, order, points[cells], reference.lagrange(kind, order).points))
    spoilt = ~(volumes.min(axis=1) * volumes.max(axis=1) > 1e-12 * np.abs(volumes).max(axis=1) ** 2)
    if spoilt.any():
        where = points[cells[spoilt.argmax()]].mean(axis=0).round(9).tolist()
        raise InputError(
            f"has {spoilt.sum()} flat or tangled cells, one near {where}; refine or optimise the mesh there."
        )

    def members(candidates: Array, blocks: list[Array]) -> Array:
        labels = reference.row_labels(
            np.concatenate([candidates, *(b for b in blocks if b.shape[1] == candidates.shape[1])])
        )
        return np.flatnonzero(np.isin(labels[: len(candidates)], labels[len(candidates) :]))

    outer = reference.exterior_facets(kind, cells)
    outer_vertices = reference.facet_nodes(kind, cells, outer)
    boundaries = {
        name: facets for name, blocks in sides.items() if len(facets := outer[members(outer_vertices, blocks)])
    }
    return Geometry(
        np.ascontiguousarray(points[used]),
        np.searchsorted(used, cells),
        kind,
        order,
        {name: members(cells[:, :corners], blocks) for name, blocks in regions.items()},
        boundaries or {"boundary": outer},
    )
