"""Pieces of a mesh that touch or overlap without sharing their nodes. Sound would take the seam for a wall."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...arrays import Array
from ...parallel import on_any
from ...physics.mesh import Geometry
from .. import reference
from .collectives import Alike, in_turn, joined, least_of_all, total
from .local_partition import LocalPartition

_PROBE = 1e-3  # of a cell, to either side of an outer facet
_PROBES_AT_ONCE = 2**18  # which every rank is shown
_REMEDY = "In Gmsh, share the points and curves, or use BooleanFragments or Coherence."


def seam_fault(patch: LocalPartition, facets: Array) -> str | None:
    """`facets` are the exterior ones. Collective.

    A slit within one piece whose faces are in a named boundary is meant, as a thin baffle.
    """
    comm, geometry = patch.comm, patch.geometry
    outside = _probes(geometry, facets, -_PROBE)
    met = _other_cells(patch, outside, facets[:, 0])
    facets, outside, met = (own[met >= 0] for own in (facets, outside, met))
    if not (hits := total(comm, len(facets))):
        return None

    def first(points: Array, chosen: Array) -> str:
        return _place(patch.first_place(facets[chosen, 0], points[chosen]))

    inside = _probes(geometry, facets, _PROBE)
    covered = _other_cells(patch, inside, facets[:, 0]) >= 0
    if total(comm, int(covered.sum())) > hits / 2:
        return (
            f"has pieces that overlap near {first(inside, covered)}: one was not cut out of the other. "
            "In Gmsh, give the outer surface the inner loop as a hole, or use BooleanFragments."
        )
    named = [patch.facet_keys(own) for name, own in geometry.boundaries.items() if name != "boundary"]
    piece = _pieces(patch)
    told = np.r_[piece, np.full(len(met), np.iinfo(int).max)]
    beyond = Alike(comm, np.r_[patch.cell_numbers, met][:, None]).least(told)[len(piece) :]
    astray = (beyond != piece[facets[:, 0]]) | ~np.isin(patch.facet_keys(facets), np.concatenate([[], *named]))
    if on_any(comm, astray.any()):
        where = first(outside, astray)
        return f"has pieces that touch but are not joined near {where}, which would act as a wall. {_REMEDY}"
    return None


def _place(point: list[float]) -> str:
    return f"({', '.join(f'{coordinate:.3g}' for coordinate in point)}) m"


def _probes(geometry: Geometry, facets: Array, depth: float) -> Array:
    """Off the middle of each facet, where no other cell's edge is likely to lie."""
    kind, points = geometry.cell_type, np.zeros((len(facets), geometry.dimension))
    for facet, own in enumerate(reference.facet_vertices(kind)):
        weights, chosen = np.sqrt([2, 3, 5, 7])[: len(own)], facets[:, 1] == facet
        within = weights @ reference.vertices(kind)[own] / weights.sum() + depth * reference.inward_normal(kind, facet)
        corners = geometry.points[geometry.cells[facets[chosen, 0]]]
        points[chosen] = reference.positions(kind, geometry.order, corners, within[None])[:, 0]
    return points


def _other_cells(patch: LocalPartition, points: Array, own: Array) -> Array:
    """For each point, the number of a cell on any rank that holds it and is not its `own`; or -1."""
    comm, numbers, found = patch.comm, patch.cell_numbers[own], np.full(len(points), -1)
    turns = in_turn(comm, len(points)) // _PROBES_AT_ONCE
    for turn in range(-(-total(comm, len(points)) // _PROBES_AT_ONCE)):
        now = np.flatnonzero(turns == turn)
        holders = _holders(patch, joined(comm, points[now]), joined(comm, numbers[now]))
        found[now] = -least_of_all(comm, -holders)[in_turn(comm, len(now))]
    return found


def _holders(patch: LocalPartition, points: Array, own: Array) -> Array:
    """The same among this rank's cells; `own` are numbers too."""
    geometry, found, tree = patch.geometry, np.full(len(points), -1), KDTree(points)
    for cells in np.array_split(np.arange(len(geometry.cells)), 1 + len(geometry.cells) // 50_000):
        corners = geometry.points[geometry.cells[cells]]
        low, high = corners.min(axis=1), corners.max(axis=1)
        near = tree.query_ball_point((low + high) / 2, 0.55 * (high - low).max(axis=1), p=np.inf)
        cell, point = (
            np.repeat(np.arange(len(cells)), [len(row) for row in near]),
            np.concatenate([[], *near]).astype(int),
        )
        slack = 0.05 * (high - low)[cell] * (geometry.order > 1)
        kept = (patch.cell_numbers[cells[cell]] != own[point]) & (
            (points[point] >= low[cell] - slack) & (points[point] <= high[cell] + slack)
        ).all(axis=1)
        cell, point = cell[kept], point[kept]
        coordinates = reference.pull_back(geometry.cell_type, geometry.order, corners[cell], points[point])
        held = reference.distance_outside(geometry.cell_type, coordinates) == 0
        found[point[held]] = patch.cell_numbers[cells[cell[held]]]
    return found


def _pieces(patch: LocalPartition) -> Array:
    """For each cell, the least number in its piece: cells that share a facet are of one."""
    local = reference.facet_vertices(patch.geometry.cell_type)
    labels = reference.row_labels(patch.geometry.cells[:, local].reshape(-1, local.shape[1]))
    shape = len(patch.cell_numbers), len(labels)
    touching = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)) // len(local), labels)), shape)
    count, part = connected_components(touching @ touching.T, directed=False)
    least, (facets, alike) = np.full(count, np.iinfo(int).max), patch.facets_at_the_edge()
    np.minimum.at(least, part, patch.cell_numbers)
    at_the_edge = part[facets[:, 0]]
    while on_any(patch.comm, ((told := alike.least(least[at_the_edge])) < least[at_the_edge]).any()):
        np.minimum.at(least, at_the_edge, told)
    return least[part]
