"""Joining a drawing's blocks into one mesh, of which each rank has a part. All collective."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...fem.meshing.collectives import Alike, bounds_of, is_among, ranked, total
from ...fem.meshing.local_partition import LocalPartition
from ...fem.meshing.splitting import split_cells
from ...parallel import Communicator, on_any
from ...physics.mesh import Geometry
from .drawing import DIMENSIONS, Block, Drawing, groups


def patch_of(drawing: Drawing, scale: float) -> tuple[LocalPartition, Array]:
    """Also its exterior facets. Points and cells keep the file's order, but for those unused or repeated."""
    comm, top, mixed = drawing.comm, drawing.dimension, _is_mixed(drawing)
    points, keys, blocks = _with_own_points(drawing)
    if mixed:
        points, keys, blocks = _in_quadrilaterals(comm, points, keys, blocks)
    cell_blocks, side_blocks = ([own for own in blocks if own.dimension == n] for n in (top, top - 1))

    cells, cell_numbers, regions = _distinct_cells(comm, keys, cell_blocks)
    used, nodes = np.unique(cells, return_inverse=True)
    points = _in_dimensions(comm, scale * points[used], top)
    geometry = Geometry(points, nodes.reshape(cells.shape), cell_blocks[0].kind, cell_blocks[0].order, regions)
    patch = LocalPartition(comm, geometry, cell_numbers, ranked(comm, keys[used]))
    _refuse_spoilt_cells(patch)

    outer, boundaries = patch.exterior_facets(), {}
    vertices = keys[reference.facet_nodes(geometry.cell_type, cells, outer)]
    for name, places in groups(side_blocks).items():
        rows = [keys[own] for own in (side_blocks[at].vertices for at in places) if own.shape[1] == vertices.shape[1]]
        facets = outer[is_among(comm, vertices, np.concatenate([vertices[:0], *rows]))]
        if on_any(comm, len(facets)):
            boundaries[name] = facets
    return patch.with_geometry(boundaries=boundaries or {"boundary": outer}), outer


def _is_mixed(drawing: Drawing) -> bool:
    """Whether it has triangles among quadrilaterals. Other mixtures and types are refused."""
    top = drawing.dimension
    kinds = sorted({(block.kind, block.order) for block in drawing.of_dimension(top)})
    if top == 0:
        raise InputError("holds no cells; mesh it in Gmsh first.")
    for kind in (kind for kind, _ in kinds if kind not in DIMENSIONS):
        raise InputError(
            f"has cells of type '{kind}'. Use lines, triangles, quadrilaterals, tetrahedra or hexahedra, "
            "with Mesh.ElementOrder = 1 or 2 and Mesh.SecondOrderIncomplete = 0."
        )
    if len(kinds) > 1 and (top == 3 or len({order for _, order in kinds}) > 1):
        names = ", ".join(f"{kind} of order {order}" for kind, order in kinds)
        raise InputError(f"mixes cell types ({names}), which cannot be joined. Recombine all volumes, or none.")
    return len(kinds) > 1


def _with_own_points(drawing: Drawing) -> tuple[Array, Array, list[Block]]:
    """The points of this rank's cells and facets, rising keys by which all ranks know them, and blocks of those."""
    blocks = drawing.of_dimension(drawing.dimension) + drawing.of_dimension(drawing.dimension - 1)
    keys = np.unique(np.concatenate([np.unique(own.nodes) for own in blocks]))
    return drawing.points_at(keys), keys, [replace(own, nodes=np.searchsorted(keys, own.nodes)) for own in blocks]


def _in_quadrilaterals(
    comm: Communicator, points: Array, keys: Array, blocks: list[Block]
) -> tuple[Array, Array, list[Block]]:
    """Every cell is split, so that all are alike and still meet edge to edge."""
    points, parts, keys = split_cells(points, keys, [(block.kind, block.order, block.nodes) for block in blocks])
    kinds = ["interval" if block.kind == "interval" else "quadrilateral" for block in blocks]
    split = [replace(block, kind=kind, nodes=own) for block, kind, own in zip(blocks, kinds, parts, strict=True)]
    # Each cell rounds a new point its own way. The file's first holds, or a checkpoint would not know the mesh again.
    turn, alike = np.zeros(len(keys), dtype=int), Alike(comm, keys[:, None])
    for place in reversed(range(len(parts))):
        turn[parts[place]] = place * comm.size + comm.rank
    return alike.least(np.where((alike.least(turn) == turn)[:, None], points, np.inf)), keys, split


def _distinct_cells(comm: Communicator, keys: Array, blocks: list[Block]) -> tuple[Array, Array, dict[str, Array]]:
    """Their nodes, their numbers and their regions. Format 2.2 repeats a cell for each group that it is in."""
    own = [len(block.nodes) for block in blocks]
    counts = np.array(comm.allgather(own)).T
    firsts = (np.cumsum(counts).reshape(counts.shape) - counts)[:, comm.rank]
    in_file = np.concatenate([first + np.arange(count) for first, count in zip(firsts, own, strict=True)])
    alike = Alike(comm, keys[np.concatenate([block.vertices for block in blocks])])
    kept, block_of = alike.least(in_file) == in_file, np.repeat(np.arange(len(blocks)), own)
    regions = {
        name: np.flatnonzero(alike.sum(np.isin(block_of, places).astype(np.int32))[kept])
        for name, places in groups(blocks).items()
    }
    return np.concatenate([block.nodes for block in blocks])[kept], ranked(comm, in_file[kept]), regions


def _in_dimensions(comm: Communicator, points: Array, dimension: int) -> Array:
    extent = np.ptp(bounds_of(comm, points), axis=0)
    if extent[dimension:].max(initial=0) > 1e-9 * extent.max():
        raise InputError(
            f"has {dimension}D cells that do not lie {'along the x axis' if dimension == 1 else 'in the xy plane'}. "
            "Draw it there; or, if it bounds a domain, put that domain in a physical group so that Gmsh saves it."
        )
    return np.ascontiguousarray(points[:, :dimension])


def _refuse_spoilt_cells(patch: LocalPartition) -> None:
    geometry, sound = patch.geometry, []
    kind, order = geometry.cell_type, geometry.order
    for cells in np.array_split(geometry.cells, 1 + len(geometry.cells) // 5000):
        jacobians = reference.jacobians(kind, order, geometry.points[cells], reference.lagrange(kind, order).points)
        volumes = np.linalg.det(jacobians)
        sound.append(volumes.min(axis=1) * volumes.max(axis=1) > 1e-12 * np.abs(volumes).max(axis=1) ** 2)
    spoilt = np.flatnonzero(~np.concatenate(sound))
    if count := total(patch.comm, len(spoilt)):
        where = patch.first_place(spoilt, geometry.points[geometry.cells[spoilt]].mean(axis=1).round(9))
        raise InputError(f"has {count} flat or tangled cells, one near {where}; refine or optimise the mesh there.")
