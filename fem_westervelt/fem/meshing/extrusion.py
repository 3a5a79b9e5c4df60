"""Growing a layer of cells outside a flat side of any mesh."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from ...errors import InputError
from ...physics.mesh import TENSOR_CELLS, Geometry
from ...planning.plan import Absorber
from .. import reference


@dataclass(frozen=True)
class Layer:
    """The slab from `face`, `thickness` further along `axis` in the direction `sign`."""

    axis: int
    sign: int
    face: float
    thickness: float
    absorber: Absorber


def extruded(geometry: Geometry, side: str, absorber: Absorber) -> tuple[Geometry, Layer]:
    """The mesh with the absorber's cells beyond `side`. Regions and neighbouring sides continue into them."""
    kind, facets, count = geometry.cell_type, geometry.boundaries[side], absorber.cells
    base = reference.facet_nodes(kind, geometry.cells, facets)
    axis, sign, face = next(plane[:3] for plane in _planes(geometry, base) if plane[3].all())
    parents = geometry.points[geometry.cells[facets[:, 0]]]
    size = float(np.median(np.ptp(parents[..., axis], axis=1)))

    # Simplices split each prism in the order of the vertex numbers, so that neighbours agree.
    local = reference.facet_vertices(kind)[facets[:, 1]]
    if kind not in TENSOR_CELLS:
        local = np.take_along_axis(local, np.argsort(base, axis=1), axis=1)
    corner, level = _prism_cells(kind, local.shape[1])
    element = reference.lagrange(kind, geometry.order, even=True)
    blend = reference.tabulate(reference.lagrange(kind, 1), element.points)[0]
    on_parent = blend @ reference.vertices(kind)[local[:, corner]]  # (facets, parts, nodes, dimension)
    basis = reference.tabulate(element, on_parent.reshape(-1, geometry.dimension))[0]
    footprint = basis.reshape(*on_parent.shape[:3], -1) @ parents[:, None]
    new_points = np.repeat(footprint[None], count, axis=0)
    new_points[..., axis] = face + sign * size * (np.arange(count)[:, None, None, None] + level @ blend.T)

    nodes = geometry.cells.shape[1]
    points = np.concatenate([geometry.points, new_points.reshape(-1, geometry.dimension)])
    same = np.arange(len(points))
    near = np.flatnonzero(sign * (points[:, axis] - face) > -1e-3 * size)
    first, second = near[KDTree(points[near]).query_pairs(1e-5 * size, output_type="ndarray")].T
    np.minimum.at(same, second, first)
    kept, cells = np.unique(np.r_[geometry.cells.ravel(), same[len(geometry.points) :]], return_inverse=True)

    grown_from = np.broadcast_to(np.arange(len(facets))[:, None], new_points.shape[:3]).ravel()
    old = len(geometry.cells)
    regions = {
        name: np.r_[members, old + np.flatnonzero(np.isin(facets[grown_from, 0], members))]
        for name, members in geometry.regions.items()
    }
    cells = cells.reshape(-1, nodes)
    roots = np.take_along_axis(geometry.cells[facets[:, 0]], local, axis=1)[:, corner]
    boundaries = _continued_sides(geometry, side, cells[old:], np.tile(roots.reshape(-1, corner.shape[1]), (count, 1)))
    return Geometry(points[kept], cells, kind, geometry.order, regions, boundaries), Layer(
        axis, sign, face, count * size, absorber
    )


def _planes(geometry: Geometry, base: Array) -> Iterator[tuple[int, int, float, Array]]:
    """Each outermost plane of the mesh, with a mask of the facets that lie in it."""
    slack = 1e-9 * np.ptp(geometry.points, axis=0).max()
    for axis, sign in itertools.product(range(geometry.dimension), (-1, 1)):
        outward = sign * geometry.points[:, axis]
        yield axis, sign, float(sign * outward.max()), outward[base].min(axis=1) >= outward.max() - slack


def with_flat_parts(geometry: Geometry, side: str) -> tuple[Geometry, list[str]]:
    """The mesh with a side cut into one for each plane that it lies in, and their names."""
    facets = geometry.boundaries[side]
    base = reference.facet_nodes(geometry.cell_type, geometry.cells, facets)
    parts = {f"{side}\0{axis}{sign}": within for axis, sign, _, within in _planes(geometry, base) if within.any()}
    if not (flat := np.any([np.zeros(len(facets), dtype=bool), *parts.values()], axis=0)).all():
        where = geometry.points[base[flat.argmin()]].mean(axis=0).round(9).tolist()
        raise InputError(
            f"boundary.{side}: an absorbing layer needs flat, outermost sides, normal to x, y or z, and the part near "
            f'{where} is none. Name that part apart, or use type = "impedance".'
        )
    others = {name: own for name, own in geometry.boundaries.items() if name != side}
    return replace(geometry, boundaries=others | {name: facets[own] for name, own in parts.items()}), list(parts)


def _prism_cells(cell_type: str, corners: int) -> tuple[Array, Array]:
    """For each vertex of each cell that fills a prism: the facet's vertex below it, and its level 0 or 1."""
    if cell_type in TENSOR_CELLS:
        return np.tile(np.arange(corners), (1, 2)), np.repeat([[0, 1]], corners, axis=1)
    corner = [[*range(part + 1), *range(part, corners)] for part in range(corners)]
    level = [[0] * (part + 1) + [1] * (corners - part) for part in range(corners)]
    return np.array(corner), np.array(level)


def _continued_sides(geometry: Geometry, side: str, new_cells: Array, roots: Array) -> dict[str, Array]:
    """Give each flank of the layer the name of the facet that it continues. `roots` are the old vertices below."""
    kind = geometry.cell_type
    outer = reference.exterior_facets(kind, new_cells)
    below = reference.facet_nodes(kind, roots, outer)
    on_side = set(roots.ravel().tolist())
    flanks: dict[frozenset[int], list[int]] = {}
    for index, vertices in enumerate(below.tolist()):
        if len(set(vertices)) < len(vertices):
            flanks.setdefault(frozenset(vertices), []).append(index)
    boundaries = {}
    for name, facets in geometry.boundaries.items():
        if name != side:
            touching = (
                on_side.intersection(row) for row in reference.facet_nodes(kind, geometry.cells, facets).tolist()
            )
            continued = [index for shared in touching for index in flanks.get(frozenset(shared), ())]
            boundaries[name] = np.concatenate([facets, outer[continued] + [len(geometry.cells), 0]])
    return boundaries
