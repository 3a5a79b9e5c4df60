"""Splitting cells of any type into intervals, quadrilaterals or hexahedra, one at each vertex."""

import itertools

import numpy as np

from ...arrays import Array
from ...physics.mesh import TENSOR_CELLS, Geometry
from .. import reference
from .collectives import ranked
from .local_partition import LocalPartition


def split(patch: LocalPartition) -> LocalPartition:
    """Of triangles or tetrahedra. The parts keep their cell's shape exactly, and its regions and sides. Collective."""
    geometry = patch.geometry
    kind, count = TENSOR_CELLS[geometry.dimension - 1], geometry.dimension + 1
    blocks = [(geometry.cell_type, geometry.order, geometry.cells)]
    points, (cells,), keys = split_cells(geometry.points, patch.point_numbers, blocks)
    regions = {name: (count * own[:, None] + np.arange(count)).ravel() for name, own in geometry.regions.items()}
    # A simplex's facet lies opposite the vertex of its number, which is at the far end of one axis of each other part.
    starts = ~reference.vertices(kind)[reference.facet_vertices(kind)].any(axis=1)
    facet_at_start = starts.argmax(axis=0)

    def parts_of(facets: Array) -> Array:
        row, vertex = np.nonzero(facets[:, 1:] != np.arange(count))
        cell, opposite = facets[row].T
        return np.column_stack([count * cell + vertex, facet_at_start[opposite - (opposite > vertex)]])

    boundaries = {name: parts_of(facets) for name, facets in geometry.boundaries.items()}
    numbers = (count * patch.cell_numbers[:, None] + np.arange(count)).ravel()
    parts = Geometry(points, cells, kind, geometry.order, regions, boundaries)
    return LocalPartition(patch.comm, parts, numbers, ranked(patch.comm, keys))


def _marks(numbers: Array) -> Array:
    """64 bits that look random, by the mixing function of SplitMix64."""
    marks = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        marks = (marks ^ marks >> np.uint64(shift)) * np.uint64(factor)
    return marks


def split_cells(
    points: Array, numbers: Array, blocks: list[tuple[str, int, Array]]
) -> tuple[Array, list[Array], Array]:
    """New points; for each block of (cell type, order, nodes) its parts, cell after cell; and the points' keys.

    A key follows from a node's weights on the old vertices and from their `numbers`, so neighbours agree on it
    whatever their type and rank.
    """
    marks = _marks(numbers)
    denominator = 12 * (2 * max(order for _, order, _ in blocks)) ** 3
    keys, places = [], []
    for kind, order, nodes in blocks:
        within = _nodes_of_parts(kind, order)
        flat = within.reshape(-1, within.shape[-1])
        weights = np.rint(denominator * reference.tabulate(reference.lagrange(kind, 1), flat)[0]).astype(np.uint64)
        keys.append((marks[nodes[:, : weights.shape[1]]] @ weights.T).reshape(-1, within.shape[1]))
        places.append(reference.positions(kind, order, points[nodes], flat).reshape(-1, points.shape[1]))
    distinct, firsts, nodes = np.unique(
        np.concatenate([key.ravel() for key in keys]), return_index=True, return_inverse=True
    )
    parts = np.split(nodes, np.cumsum([key.size for key in keys])[:-1])
    parts = [part.reshape(key.shape) for part, key in zip(parts, keys, strict=True)]
    return np.concatenate(places)[firsts], parts, distinct


def _nodes_of_parts(kind: str, order: int) -> Array:
    """In the reference cell, shape (parts, nodes, dimension)."""
    vertices = reference.vertices(kind)
    dimension = vertices.shape[1]
    tensor = TENSOR_CELLS[dimension - 1]
    if kind == tensor:
        corners = (vertices[:, None] + vertices) / 2
    else:  # each corner is the middle of the vertex and some of the others
        subsets = [np.array(bits[::-1], dtype=bool) for bits in itertools.product((0, 1), repeat=dimension)]
        others = [np.delete(vertices, vertex, axis=0) for vertex in range(len(vertices))]
        corners = np.array(
            [
                [np.r_[[own], rest[bits]].mean(axis=0) for bits in subsets]
                for own, rest in zip(vertices, others, strict=True)
            ]
        )
    return reference.positions(tensor, 1, corners, reference.lagrange(tensor, order, even=True).points)
