"""Pieces of a mesh that touch or overlap without sharing their nodes. Sound would take the seam for a wall."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...arrays import Array
from ...physics.mesh import Geometry
from .. import reference

_PROBE = 1e-3  # of a cell, to either side of an outer facet
_REMEDY = "In Gmsh, share the points and curves, or use BooleanFragments or Coherence."


def seam_fault(geometry: Geometry) -> str | None:
    """A slit within one piece whose faces are in a named boundary is meant, as a thin baffle."""
    facets = reference.exterior_facets(geometry.cell_type, geometry.cells)
    outside, inside = (_probes(geometry, facets, sign * _PROBE) for sign in (-1, 1))
    met = _other_cells(geometry, outside, facets[:, 0])
    hit = np.flatnonzero(met >= 0)
    if not len(hit):
        return None
    covered = _other_cells(geometry, inside[hit], facets[hit, 0]) >= 0
    if covered.mean() > 0.5:
        return (
            f"has pieces that overlap near {_place(inside[hit[covered.argmax()]])}: one was not cut out of the other. "
            "In Gmsh, give the outer surface the inner loop as a hole, or use BooleanFragments."
        )
    named = {tuple(row) for name, own in geometry.boundaries.items() if name != "boundary" for row in own.tolist()}
    piece = _pieces(geometry)
    for index in hit:
        if piece[met[index]] != piece[facets[index, 0]] or tuple(facets[index].tolist()) not in named:
            where = _place(outside[index])
            return f"has pieces that touch but are not joined near {where}, which would act as a wall. {_REMEDY}"
    return None


def _place(point: Array) -> str:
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


def _other_cells(geometry: Geometry, points: Array, own: Array) -> Array:
    """For each point, a cell that holds it and is not its `own`; or -1."""
    found, tree = np.full(len(points), -1), KDTree(points)
    for cells in np.array_split(np.arange(len(geometry.cells)), 1 + len(geometry.cells) // 50_000):
        corners = geometry.points[geometry.cells[cells]]
        low, high = corners.min(axis=1), corners.max(axis=1)
        near = tree.query_ball_point((low + high) / 2, 0.55 * (high - low).max(axis=1), p=np.inf)
        cell, point = (
            np.repeat(np.arange(len(cells)), [len(row) for row in near]),
            np.concatenate([[], *near]).astype(int),
        )
        slack = 0.05 * (high - low)[cell] * (geometry.order > 1)
        kept = (cells[cell] != own[point]) & (
            (points[point] >= low[cell] - slack) & (points[point] <= high[cell] + slack)
        ).all(axis=1)
        cell, point = cell[kept], point[kept]
        coordinates = reference.pull_back(geometry.cell_type, geometry.order, corners[cell], points[point])
        held = reference.distance_outside(geometry.cell_type, coordinates) == 0
        found[point[held]] = cells[cell[held]]
    return found


def _pieces(geometry: Geometry) -> Array:
    """For each cell, the number of its piece: cells that share a facet are of one."""
    local = reference.facet_vertices(geometry.cell_type)
    labels = reference.row_labels(geometry.cells[:, local].reshape(-1, local.shape[1]))
    touching = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)) // len(local), labels)))
    return connected_components(touching @ touching.T, directed=False)[1]
