"""Absorbing layers, made by extruding a flat side of any mesh.

Each facet of the side is swept outwards into a column of prisms, and one prism from every column makes a *sheet*.
A prism is one quadrilateral or hexahedron, or is divided into triangles or tetrahedra.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import any_rank, global_max
from ...physics.mesh import TENSOR_CELLS, Geometry
from ...planning.plan import Absorber
from .. import reference
from .collectives import MatchingRows, all_gathered, dense_numbering, global_count, is_among, quantile_bracket
from .local_partition import LocalPartition


@dataclass(frozen=True)
class Layer:
    """An absorbing slab that begins at the coordinate `face` on `axis`, and extends in the direction `sign`."""

    axis: int
    sign: int
    face: float
    thickness: float
    absorber: Absorber


def split_into_flat_sides(partition: LocalPartition, side: str) -> tuple[LocalPartition, dict[str, tuple[int, int]]]:
    """Replace a side by one for each face of the bounding box that it lies in. Collective.

    Returns:
        The new partition, and by name each new side's normal axis and outward sign.
    """
    geometry, bounds = partition.geometry, partition.bounds
    facets = geometry.boundaries[side]
    vertices = geometry.points[reference.vertices_of_facets(geometry.cell_type, geometry.cells, facets)]
    boundaries = {name: rows for name, rows in geometry.boundaries.items() if name != side}
    tolerance = 1e-9 * np.ptp(bounds, axis=0).max()
    is_flat = np.zeros(len(facets), dtype=bool)
    normals = {}
    for axis, sign in itertools.product(range(geometry.dimension), (-1, 1)):
        in_plane = (np.abs(vertices[..., axis] - bounds[(sign + 1) // 2, axis]) <= tolerance).all(axis=1)
        if any_rank(partition.comm, in_plane.any()):
            name = f"{side}\0{axis}{sign}"
            boundaries[name] = facets[in_plane]
            normals[name] = axis, sign
            is_flat |= in_plane
    if len(others := all_gathered(partition.comm, vertices[~is_flat][:1])):
        raise InputError(
            f"boundary.{side}: an absorbing layer needs flat, outermost sides, normal to x, y or z, and the part near "
            f'{others[0].mean(axis=0).round(9).tolist()} is none. Name that part apart, or use type = "impedance".'
        )
    return partition.with_geometry(boundaries=boundaries), normals


def extruded(
    partition: LocalPartition, side: str, axis: int, sign: int, absorber: Absorber
) -> tuple[LocalPartition, Layer]:
    """Return the mesh with the absorber's cells beyond a flat side, and the layer that they make. Collective.

    Each rank extrudes its own facets. Regions and neighbouring sides continue into the layer, and a sheet is as thick
    as the median cell at the side.
    """
    comm, geometry, sheets = partition.comm, partition.geometry, absorber.cells
    facets = geometry.boundaries[side]
    face = float(partition.bounds[(sign + 1) // 2, axis])
    parent_points = geometry.points[geometry.cells[facets[:, 0]]]
    middle_sizes, weight = quantile_bracket(comm, np.ptp(parent_points[..., axis], axis=1), 0.5)
    size = float(np.mean(middle_sizes) if weight else middle_sizes[0])

    basis, heights = _prism_nodes(geometry, facets)
    cells_per_prism, nodes_per_cell = heights.shape
    base_points = partition.point_numbers[geometry.cells[facets[:, :1, None], basis.argmax(axis=-1)]]
    columns = dense_numbering(comm, partition.facet_keys(facets))
    numbers = _number_points(partition, base_points, np.rint(geometry.order * heights).astype(int), columns, sheets)
    # Keep this product as it is: the order of the nodes in stored checkpoints depends on its rounding.
    positions = np.repeat((basis @ parent_points[:, None])[None], sheets, axis=0)
    positions[..., axis] = face + sign * size * (np.arange(sheets)[:, None, None, None] + heights)

    point_numbers, first_uses, local_numbers = np.unique(
        np.r_[partition.point_numbers, numbers.ravel()], return_index=True, return_inverse=True
    )
    points = np.r_[geometry.points, positions.reshape(-1, geometry.dimension)][first_uses]
    new_cells = local_numbers[len(geometry.points) :].reshape(-1, nodes_per_cell)
    parents = np.tile(np.repeat(facets[:, 0], cells_per_prism), sheets)
    regions = {
        name: np.r_[cells, len(geometry.cells) + np.flatnonzero(np.isin(parents, cells))]
        for name, cells in geometry.regions.items()
    }
    bases = np.tile(base_points.reshape(-1, nodes_per_cell), (sheets, 1))
    boundaries = _continued_sides(partition, side, new_cells, bases)
    geometry = replace(
        geometry, points=points, cells=np.r_[geometry.cells, new_cells], regions=regions, boundaries=boundaries
    )

    prisms = np.arange(sheets)[:, None, None] * global_count(comm, len(facets)) + columns[:, None]
    new_numbers = partition.global_cell_count + prisms * cells_per_prism + np.arange(cells_per_prism)
    cell_numbers = np.r_[partition.cell_numbers, new_numbers.ravel()]
    extended = replace(partition, geometry=geometry, cell_numbers=cell_numbers, point_numbers=point_numbers)
    return extended, Layer(axis, sign, face, sheets * size, absorber)


def _prism_nodes(geometry: Geometry, facets: Array) -> tuple[Array, Array]:
    """Locate the nodes of the cells that fill the prism on each facet.

    Returns:
        The shape functions of the facet's cell at the point below each node, shape (facets, cells, nodes, functions),
        and the heights of the nodes from 0 to 1, shape (cells, nodes).
    """
    cell_type = geometry.cell_type
    facet_vertices = reference.facet_vertices(cell_type)[facets[:, 1]]
    if cell_type in TENSOR_CELLS:
        count = facet_vertices.shape[1]
        vertex_below = np.tile(np.arange(count), (1, 2))
        vertex_height = np.repeat([[0, 1]], count, axis=1)
    else:
        # A prism is divided in the order of its vertex numbers, so that neighbours agree on their common diagonal.
        by_number = np.argsort(reference.vertices_of_facets(cell_type, geometry.cells, facets), axis=1)
        facet_vertices = np.take_along_axis(facet_vertices, by_number, axis=1)
        count = facet_vertices.shape[1]
        vertex_below = np.array([[*range(cell + 1), *range(cell, count)] for cell in range(count)])
        vertex_height = np.array([[0] * (cell + 1) + [1] * (count - cell) for cell in range(count)])
    element = reference.lagrange(cell_type, geometry.order, equispaced=True)
    vertex_weights = reference.tabulate(reference.lagrange(cell_type, 1), element.points)[0]
    in_parent = vertex_weights @ reference.vertices(cell_type)[facet_vertices[:, vertex_below]]
    basis = reference.tabulate(element, in_parent.reshape(-1, geometry.dimension))[0]
    return basis.reshape(*in_parent.shape[:3], element.dim), vertex_height @ vertex_weights.T


def _number_points(partition: LocalPartition, base_points: Array, levels: Array, columns: Array, sheets: int) -> Array:
    """Return the global number of the point at each new node, shape (sheets, facets, cells, nodes).

    Args:
        base_points: The global number of the side's point below each node of a sheet.
        levels: The height of each node in its prism, from 0 to the order of the geometry.
        columns: The global number of each facet's column.
    """
    comm, order = partition.comm, partition.geometry.order
    # A point of a sheet is identified by its base point and its level, and numbered in the order of first use.
    keys = base_points * order + (levels - 1) % order
    uses = columns[:, None, None] * levels.size + np.arange(levels.size).reshape(levels.shape)
    first_uses = MatchingRows(comm, keys.reshape(-1, 1)).minimum(np.where(levels > 0, uses, np.iinfo(int).max).ravel())
    in_sheet = dense_numbering(comm, first_uses).reshape(keys.shape)
    points_per_sheet = global_max(comm, int(in_sheet.max(initial=0))) + 1
    # A node at level 0 is a point of the sheet below, or of the side itself.
    sheet = np.arange(sheets)[:, None, None, None] - (levels == 0)
    numbers = partition.global_point_count + sheet * points_per_sheet + in_sheet
    numbers[0][:, levels == 0] = base_points[:, levels == 0]
    return numbers


def _continued_sides(partition: LocalPartition, side: str, new_cells: Array, bases: Array) -> dict[str, Array]:
    """Return the other sides, each with the lateral facets of the layer that continue it, even from another rank.

    `bases` holds the global number of the point of `side` below each node of `new_cells`.
    """
    comm, geometry = partition.comm, partition.geometry
    exterior = reference.exterior_facets(geometry.cell_type, new_cells)
    lateral_facets: dict[frozenset[int], list[int]] = {}
    for index, below in enumerate(reference.vertices_of_facets(geometry.cell_type, bases, exterior).tolist()):
        if len(set(below)) < len(below):  # Only a lateral facet has two vertices above the same point.
            lateral_facets.setdefault(frozenset(below), []).append(index)
    side_points = np.unique(bases)[:, None]
    boundaries = {}
    for name, facets in geometry.boundaries.items():
        if name != side:
            vertices = partition.global_vertices(facets)
            on_side = is_among(comm, vertices.reshape(-1, 1), side_points).reshape(vertices.shape)
            touching = all_gathered(comm, np.where(on_side, vertices, -1)[on_side.any(axis=1)]).tolist()
            continued = [index for row in touching for index in lateral_facets.get(frozenset(row) - {-1}, ())]
            boundaries[name] = np.concatenate([facets, exterior[continued] + [len(geometry.cells), 0]])
    return boundaries
