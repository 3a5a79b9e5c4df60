"""Detecting pieces of a mesh that touch or overlap without sharing their nodes, where sound would meet a wall.

A probe point is placed just outside each exterior facet. In a conforming mesh it lies in no cell.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...arrays import Array
from ...parallel import any_rank
from ...physics.mesh import Geometry
from .. import reference
from .collectives import MatchingRows, all_gathered, consecutive_numbers, global_count, global_minimum
from .local_partition import LocalPartition

_PROBE_DEPTH = 1e-3  # A probe lies this fraction of a cell from its facet.
_PROBES_PER_ROUND = 2**18  # Every rank receives all probes of a round, so this bounds the memory.
_CELLS_PER_CHUNK = 50_000  # This bounds the temporary arrays.
_BULGE = 0.05  # A curved cell may reach beyond the box around its nodes by this fraction of the box.


def conformity_fault(partition: LocalPartition, facets: Array) -> str | None:
    """Describe where the mesh with these exterior facets is not conforming, or return None. Collective.

    A slit within one connected piece is accepted as a thin baffle, if its faces belong to a named boundary.
    """
    comm, geometry = partition.comm, partition.geometry
    outside = _probes(geometry, facets, -_PROBE_DEPTH)
    cells_beyond = _containing_cells(partition, outside, facets[:, 0])
    is_hit = cells_beyond >= 0
    facets, outside, cells_beyond = facets[is_hit], outside[is_hit], cells_beyond[is_hit]
    hits = global_count(comm, len(facets))
    if not hits:
        return None

    def first_of(points: Array, chosen: Array) -> str:
        point = partition.first_point(facets[chosen, 0], points[chosen])
        return f"({', '.join(f'{coordinate:.3g}' for coordinate in point)}) m"

    inside = _probes(geometry, facets, _PROBE_DEPTH)
    overlaps = _containing_cells(partition, inside, facets[:, 0]) >= 0
    if global_count(comm, int(overlaps.sum())) > hits / 2:
        return (
            f"has pieces that overlap near {first_of(inside, overlaps)}: one was not cut out of the other. "
            "In Gmsh, give the outer surface the inner loop as a hole, or use BooleanFragments."
        )
    pieces = _connected_pieces(partition)
    # A cell beyond may be another rank's, so its piece is looked up by matching global cell numbers.
    matches = MatchingRows(comm, np.r_[partition.cell_numbers, cells_beyond][:, None])
    pieces_beyond = matches.minimum(np.r_[pieces, np.full(len(cells_beyond), np.iinfo(int).max)])[len(pieces) :]
    named = [partition.facet_keys(rows) for name, rows in geometry.boundaries.items() if name != "boundary"]
    is_named = np.isin(partition.facet_keys(facets), np.concatenate([[], *named]))
    is_faulty = (pieces_beyond != pieces[facets[:, 0]]) | ~is_named
    if any_rank(comm, is_faulty.any()):
        return (
            f"has pieces that touch but are not joined near {first_of(outside, is_faulty)}, which would act as a wall. "
            "In Gmsh, share the points and curves, or use BooleanFragments or Coherence."
        )
    return None


def _probes(geometry: Geometry, facets: Array, depth: float) -> Array:
    """Return a point for each facet, at a depth into its reference cell."""
    cell_type = geometry.cell_type
    points = np.zeros((len(facets), geometry.dimension))
    for facet, vertices in enumerate(reference.facet_vertices(cell_type)):
        # Irrational weights move the point off the facet's centre, where another cell's edge is likely to lie.
        weights = np.sqrt([2, 3, 5, 7])[: len(vertices)]
        on_facet = weights @ reference.vertices(cell_type)[vertices] / weights.sum()
        probe = on_facet + depth * reference.inward_normal(cell_type, facet)
        chosen = facets[:, 1] == facet
        nodes = geometry.points[geometry.cells[facets[chosen, 0]]]
        points[chosen] = reference.positions(cell_type, geometry.order, nodes, probe[None])[:, 0]
    return points


def _containing_cells(partition: LocalPartition, points: Array, excluded: Array) -> Array:
    """Return for each point the global number of a cell on any rank that contains it, or -1.

    `excluded` gives for each point a local cell that does not count.
    """
    comm = partition.comm
    excluded = partition.cell_numbers[excluded]
    found = np.full(len(points), -1)
    rounds = consecutive_numbers(comm, len(points)) // _PROBES_PER_ROUND
    for index in range(math.ceil(global_count(comm, len(points)) / _PROBES_PER_ROUND)):
        chosen = np.flatnonzero(rounds == index)
        cells = _containing_local_cells(
            partition, all_gathered(comm, points[chosen]), all_gathered(comm, excluded[chosen])
        )
        found[chosen] = -global_minimum(comm, -cells)[consecutive_numbers(comm, len(chosen))]
    return found


def _containing_local_cells(partition: LocalPartition, points: Array, excluded: Array) -> Array:
    """Return for each point the global number of a local cell that contains it and is not its `excluded`, or -1."""
    geometry = partition.geometry
    found = np.full(len(points), -1)
    tree = KDTree(points)
    for chunk in np.array_split(np.arange(len(geometry.cells)), 1 + len(geometry.cells) // _CELLS_PER_CHUNK):
        nodes, numbers = geometry.points[geometry.cells[chunk]], partition.cell_numbers[chunk]
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        near = tree.query_ball_point((low + high) / 2, (0.5 + _BULGE) * (high - low).max(axis=1), p=np.inf)
        cell = np.repeat(np.arange(len(chunk)), [len(row) for row in near])
        point = np.concatenate([[], *near]).astype(int)
        padding = _BULGE * (high - low)[cell] if geometry.order > 1 else 0
        in_box = ((points[point] >= low[cell] - padding) & (points[point] <= high[cell] + padding)).all(axis=1)
        is_candidate = in_box & (numbers[cell] != excluded[point])
        cell, point = cell[is_candidate], point[is_candidate]
        coordinates = reference.pull_back(geometry.cell_type, geometry.order, nodes[cell], points[point])
        is_inside = reference.distance_outside(geometry.cell_type, coordinates) == 0
        found[point[is_inside]] = numbers[cell[is_inside]]
    return found


def _connected_pieces(partition: LocalPartition) -> Array:
    """Label each cell with the least global number among the cells that are connected to it through facets."""
    facet_vertices = reference.facet_vertices(partition.geometry.cell_type)
    facet_labels = reference.row_labels(
        partition.geometry.cells[:, facet_vertices].reshape(-1, facet_vertices.shape[1])
    )
    cell_of_facet = np.arange(len(facet_labels)) // len(facet_vertices)
    shape = len(partition.cell_numbers), len(facet_labels)
    incidence = sparse.csr_array((np.ones(len(facet_labels)), (cell_of_facet, facet_labels)), shape)
    count, component = connected_components(incidence @ incidence.T, directed=False)
    labels = np.full(count, np.iinfo(int).max)
    np.minimum.at(labels, component, partition.cell_numbers)

    # The least label spreads across the borders between ranks until nothing changes.
    facets, matches = partition.border_facets()
    at_border = component[facets[:, 0]]
    while True:
        smallest = matches.minimum(labels[at_border])
        if not any_rank(partition.comm, (smallest < labels[at_border]).any()):
            return labels[component]
        np.minimum.at(labels, at_border, smallest)
