"""Joining the blocks of a raw mesh into one distributed mesh. Every function that communicates is collective.

Blocks index a rank's local points. A point's key identifies it on all ranks; for a point of the file, it is its index.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...fem.meshing.collectives import MatchingRows, bounding_box, dense_numbering, global_count, is_among
from ...fem.meshing.local_partition import LocalPartition
from ...fem.meshing.splitting import split_cells
from ...parallel import Communicator, any_rank
from ...physics.mesh import Geometry
from .raw_mesh import CELL_DIMENSIONS, CellBlock, RawMesh, blocks_by_group

_PLANE_TOLERANCE = 1e-9  # of the mesh's size; a smaller extent along an unused axis is rounding error
_DEGENERATE_RATIO = 1e-12  # A cell is flat if its least Jacobian determinant is below this fraction of its greatest.
_CELLS_PER_BATCH = 5000  # bounds the memory that the Jacobians take


def join_blocks(raw: RawMesh, scale: float) -> tuple[LocalPartition, Array]:
    """Return this rank's local partition, with its points multiplied by `scale`, and its exterior facets.

    Points and cells keep the order of the file. Unused points and repeated cells are dropped.
    """
    comm, dimension = raw.comm, raw.dimension
    _refuse_unsupported_cells(raw)
    points, keys, blocks = _localised(raw)
    if len({block.kind for block in raw.of_dimension(dimension)}) > 1:
        points, keys, blocks = _split_into_quadrilaterals(comm, points, keys, blocks)
    cell_blocks = [block for block in blocks if block.dimension == dimension]
    facet_blocks = [block for block in blocks if block.dimension == dimension - 1]

    cells, cell_numbers, regions = _distinct_cells(comm, keys, cell_blocks)
    used, nodes = np.unique(cells, return_inverse=True)
    points = _without_unused_axes(comm, scale * points[used], dimension)
    geometry = Geometry(points, nodes.reshape(cells.shape), cell_blocks[0].kind, cell_blocks[0].order, regions)
    partition = LocalPartition(comm, geometry, cell_numbers, dense_numbering(comm, keys[used]))
    _refuse_degenerate_cells(partition)

    exterior = partition.exterior_facets()
    exterior_keys = keys[reference.vertices_of_facets(geometry.cell_type, cells, exterior)]
    boundaries = {}
    for name, indices in blocks_by_group(facet_blocks).items():
        vertices = [facet_blocks[index].vertices for index in indices]
        group_keys = [keys[rows] for rows in vertices if rows.shape[1] == exterior_keys.shape[1]]
        facets = exterior[is_among(comm, exterior_keys, np.concatenate([exterior_keys[:0], *group_keys]))]
        if any_rank(comm, len(facets)):
            boundaries[name] = facets
    return partition.with_geometry(boundaries=boundaries or {"boundary": exterior}), exterior


def _refuse_unsupported_cells(raw: RawMesh) -> None:
    """Refuse unknown cell types, and any mixture but that of triangles and quadrilaterals of one order."""
    if raw.dimension == 0:
        raise InputError("holds no cells; mesh it in Gmsh first.")
    cell_types = sorted({(block.kind, block.order) for block in raw.of_dimension(raw.dimension)})
    for kind, _ in cell_types:
        if kind not in CELL_DIMENSIONS:
            raise InputError(
                f"has cells of type '{kind}'. Use lines, triangles, quadrilaterals, tetrahedra or hexahedra, "
                "with Mesh.ElementOrder = 1 or 2 and Mesh.SecondOrderIncomplete = 0."
            )
    if len(cell_types) > 1 and (raw.dimension == 3 or len({order for _, order in cell_types}) > 1):
        names = ", ".join(f"{kind} of order {order}" for kind, order in cell_types)
        raise InputError(f"mixes cell types ({names}), which cannot be joined. Recombine all volumes, or none.")


def _localised(raw: RawMesh) -> tuple[Array, Array, list[CellBlock]]:
    """Return the points of this rank's cells and facets, their sorted keys, and blocks that index those points."""
    blocks = raw.of_dimension(raw.dimension) + raw.of_dimension(raw.dimension - 1)
    keys = np.unique(np.concatenate([np.unique(block.nodes) for block in blocks]))
    return raw.points_at(keys), keys, [replace(block, nodes=np.searchsorted(keys, block.nodes)) for block in blocks]


def _split_into_quadrilaterals(
    comm: Communicator, points: Array, keys: Array, blocks: list[CellBlock]
) -> tuple[Array, Array, list[CellBlock]]:
    """Return new points, keys and blocks. Quadrilaterals are split as well as triangles, to stay conforming."""
    points, parts, keys = split_cells(points, keys, [(block.kind, block.order, block.nodes) for block in blocks])
    split_blocks = [
        replace(block, kind="interval" if block.kind == "interval" else "quadrilateral", nodes=nodes)
        for block, nodes in zip(blocks, parts, strict=True)
    ]
    # The cells that share a new point round its coordinates differently. The first of them in the file decides, so
    # that the mesh is the same to the last bit on any number of ranks, and a checkpoint recognises it.
    file_order = np.zeros(len(keys), dtype=int)
    for index in reversed(range(len(parts))):
        file_order[parts[index]] = index * comm.size + comm.rank
    copies = MatchingRows(comm, keys[:, None])
    is_first = copies.minimum(file_order) == file_order
    return copies.minimum(np.where(is_first[:, None], points, np.inf)), keys, split_blocks


def _distinct_cells(comm: Communicator, keys: Array, blocks: list[CellBlock]) -> tuple[Array, Array, dict[str, Array]]:
    """Return the nodes and the global numbers of this rank's cells, and the cells of each region.

    Gmsh's format 2.2 repeats a cell for each group that it is in. Only the first copy is kept, and is in all of them.
    """
    local_counts = [len(block.nodes) for block in blocks]
    counts = np.array(comm.allgather(local_counts)).T  # shape (blocks, ranks)
    starts = (np.cumsum(counts).reshape(counts.shape) - counts)[:, comm.rank]
    file_order = np.concatenate([start + np.arange(count) for start, count in zip(starts, local_counts, strict=True)])
    copies = MatchingRows(comm, keys[np.concatenate([block.vertices for block in blocks])])
    is_first = copies.minimum(file_order) == file_order
    block_of_cell = np.repeat(np.arange(len(blocks)), local_counts)
    regions = {
        name: np.flatnonzero(copies.sum(np.isin(block_of_cell, indices).astype(np.int32))[is_first])
        for name, indices in blocks_by_group(blocks).items()
    }
    return (
        np.concatenate([block.nodes for block in blocks])[is_first],
        dense_numbering(comm, file_order[is_first]),
        regions,
    )


def _without_unused_axes(comm: Communicator, points: Array, dimension: int) -> Array:
    extent = np.ptp(bounding_box(comm, points), axis=0)
    if extent[dimension:].max(initial=0) > _PLANE_TOLERANCE * extent.max():
        raise InputError(
            f"has {dimension}D cells that do not lie {'along the x axis' if dimension == 1 else 'in the xy plane'}. "
            "Draw it there; or, if it bounds a domain, put that domain in a physical group so that Gmsh saves it."
        )
    return np.ascontiguousarray(points[:, :dimension])


def _refuse_degenerate_cells(partition: LocalPartition) -> None:
    """Refuse a mesh in which a cell's Jacobian determinant vanishes at a node, or changes sign between nodes."""
    geometry = partition.geometry
    kind, order = geometry.cell_type, geometry.order
    is_valid = []
    for cells in np.array_split(geometry.cells, 1 + len(geometry.cells) // _CELLS_PER_BATCH):
        jacobians = reference.jacobians(kind, order, geometry.points[cells], reference.lagrange(kind, order).points)
        determinants = np.linalg.det(jacobians)
        threshold = _DEGENERATE_RATIO * np.abs(determinants).max(axis=1) ** 2
        is_valid.append(determinants.min(axis=1) * determinants.max(axis=1) > threshold)
    invalid = np.flatnonzero(~np.concatenate(is_valid))
    if count := global_count(partition.comm, len(invalid)):
        where = partition.first_point(invalid, geometry.points[geometry.cells[invalid]].mean(axis=1).round(9))
        raise InputError(f"has {count} flat or tangled cells, one near {where}; refine or optimise the mesh there.")
