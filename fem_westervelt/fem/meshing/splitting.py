"""Splitting cells of any type into intervals, quadrilaterals or hexahedra, with one child at each vertex."""

import itertools

import numpy as np

from ...arrays import Array
from ...physics.mesh import TENSOR_CELLS, Geometry
from .. import reference
from .collectives import dense_numbering
from .local_partition import LocalPartition


def split_simplices(partition: LocalPartition) -> LocalPartition:
    """Split a mesh of triangles or tetrahedra, keeping its regions, its sides and its exact shape. Collective."""
    geometry = partition.geometry
    child_type = TENSOR_CELLS[geometry.dimension - 1]
    children_per_cell = geometry.dimension + 1
    blocks = [(geometry.cell_type, geometry.order, geometry.cells)]
    points, (cells,), keys = split_cells(geometry.points, partition.point_numbers, blocks)

    def children_of(parents: Array) -> Array:
        return (children_per_cell * parents[:, None] + np.arange(children_per_cell)).ravel()

    # Facet k of a simplex lies opposite vertex k. Every other child has one axis that points towards that vertex,
    # and touches the facet where the coordinate along that axis is 0.
    is_at_zero = ~reference.vertices(child_type)[reference.facet_vertices(child_type)].any(axis=1)
    facet_at_zero = is_at_zero.argmax(axis=0)

    def child_facets(facets: Array) -> Array:
        row, child = np.nonzero(facets[:, 1:] != np.arange(children_per_cell))
        parent, opposite = facets[row].T
        return np.column_stack([children_per_cell * parent + child, facet_at_zero[opposite - (opposite > child)]])

    regions = {name: children_of(parents) for name, parents in geometry.regions.items()}
    boundaries = {name: child_facets(facets) for name, facets in geometry.boundaries.items()}
    children = Geometry(points, cells, child_type, geometry.order, regions, boundaries)
    return LocalPartition(
        partition.comm, children, children_of(partition.cell_numbers), dense_numbering(partition.comm, keys)
    )


def split_cells(
    points: Array, numbers: Array, blocks: list[tuple[str, int, Array]]
) -> tuple[Array, list[Array], Array]:
    """Split blocks of cells, each given as (cell type, order, nodes). `numbers` are the points' global numbers.

    Returns:
        The new points, the nodes of each block's children in the order of their parents, and a key for each point.
        A key is a hash of the old vertices' numbers and the point's weights on them, so neighbouring cells agree on it
        whatever their type and rank.
    """
    hashes = _splitmix64(numbers)
    denominator = 12 * (2 * max(order for _, order, _ in blocks)) ** 3  # This makes every weight an integer.
    keys, positions = [], []
    for cell_type, order, nodes in blocks:
        child_nodes = _child_nodes(cell_type, order)
        flat = child_nodes.reshape(-1, child_nodes.shape[-1])
        vertex_weights = reference.tabulate(reference.lagrange(cell_type, 1), flat)[0]
        weights = np.rint(denominator * vertex_weights).astype(np.uint64)
        keys.append((hashes[nodes[:, : weights.shape[1]]] @ weights.T).reshape(-1, child_nodes.shape[1]))
        positions.append(reference.positions(cell_type, order, points[nodes], flat).reshape(-1, points.shape[1]))
    distinct_keys, first_uses, nodes = np.unique(
        np.concatenate([block.ravel() for block in keys]), return_index=True, return_inverse=True
    )
    by_block = np.split(nodes, np.cumsum([block.size for block in keys])[:-1])
    children = [flat.reshape(block.shape) for flat, block in zip(by_block, keys, strict=True)]
    return np.concatenate(positions)[first_uses], children, distinct_keys


def _splitmix64(numbers: Array) -> Array:
    hashes = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        hashes = (hashes ^ hashes >> np.uint64(shift)) * np.uint64(factor)
    return hashes


def _child_nodes(cell_type: str, order: int) -> Array:
    """Return the nodes of the children in their parent's reference cell, shape (children, nodes, dimension)."""
    vertices = reference.vertices(cell_type)
    dimension = vertices.shape[1]
    child_type = TENSOR_CELLS[dimension - 1]
    if cell_type == child_type:
        corners = (vertices[:, None] + vertices) / 2
    else:  # Each corner of a child is the centroid of the child's vertex and a subset of the other vertices.
        subsets = [np.array(bits[::-1], dtype=bool) for bits in itertools.product((0, 1), repeat=dimension)]
        corners = np.empty((len(vertices), len(subsets), dimension))
        for child, vertex in enumerate(vertices):
            others = np.delete(vertices, child, axis=0)
            corners[child] = [np.r_[[vertex], others[subset]].mean(axis=0) for subset in subsets]
    return reference.positions(child_type, 1, corners, reference.lagrange(child_type, order, equispaced=True).points)
