"""Growing a layer of cells outside a flat side of any mesh."""

import itertools
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import largest, on_any
from ...physics.mesh import TENSOR_CELLS, Geometry
from ...planning.plan import Absorber
from .. import reference
from .collectives import Alike, around_quantile, in_turn, is_among, joined, ranked, total
from .local_partition import LocalPartition


@dataclass(frozen=True)
class Layer:
    """The slab from `face`, `thickness` further along `axis` in the direction `sign`."""

    axis: int
    sign: int
    face: float
    thickness: float
    absorber: Absorber


def extruded(
    patch: LocalPartition, side: str, axis: int, sign: int, absorber: Absorber, as_listed: bool = False
) -> tuple[LocalPartition, Layer]:
    """The mesh with the absorber's cells beyond a flat side. Regions and neighbouring sides continue into them.

    Each rank grows them from its own facets. They are numbered by those, in the order of their cells or `as_listed`.
    Collective.
    """
    comm, geometry, count = patch.comm, patch.geometry, absorber.cells
    order, facets = geometry.order, geometry.boundaries[side]
    face = float(patch.bounds[(sign + 1) // 2, axis])
    corners = geometry.points[geometry.cells[facets[:, 0]]]
    middle, between = around_quantile(comm, np.ptp(corners[..., axis], axis=1), 0.5)
    size = float(np.mean(middle) if between else middle[0])
    basis, heights = _columns(geometry, facets)
    roots, levels = geometry.cells[facets[:, :1, None], basis.argmax(axis=-1)], np.rint(order * heights).astype(int)
    parts, nodes = levels.shape

    places = in_turn(comm, len(facets)) if as_listed else ranked(comm, patch.facet_keys(facets))
    # A new point is known by the one below it and its level in a cell. Those of one sheet of cells count as they come.
    keys = patch.point_numbers[roots] * order + (levels - 1) % order
    turns = places[:, None, None] * levels.size + np.arange(levels.size).reshape(levels.shape)
    firsts = Alike(comm, keys.reshape(-1, 1)).least(np.where(levels > 0, turns, np.iinfo(int).max).ravel())
    in_sheet = ranked(comm, firsts).reshape(keys.shape)
    per_sheet, sheet = largest(comm, int(in_sheet.max(initial=0))) + 1, np.arange(count)[:, None, None, None]
    numbers = patch.points_in_all + (sheet - (levels == 0)) * per_sheet + in_sheet
    numbers[0][:, levels == 0] = patch.point_numbers[roots[:, levels == 0]]
    grown = np.repeat(
        (basis @ corners[:, None])[None], count, axis=0
    )  # format 1's order of nodes hangs on its rounding
    grown[..., axis] = face + sign * size * (sheet + heights)

    point_numbers, firsts, local = np.unique(
        np.r_[patch.point_numbers, numbers.ravel()], return_index=True, return_inverse=True
    )
    points = np.r_[geometry.points, grown.reshape(-1, geometry.dimension)][firsts]
    new_cells, old = local[len(geometry.points) :].reshape(-1, nodes), len(geometry.cells)
    parents = np.tile(np.repeat(facets[:, 0], parts), count)
    regions = {name: np.r_[own, old + np.flatnonzero(np.isin(parents, own))] for name, own in geometry.regions.items()}
    below = np.tile(patch.point_numbers[roots].reshape(-1, nodes), (count, 1))
    boundaries = _continued_sides(patch, side, patch.point_numbers[np.unique(roots)], new_cells, below)
    prisms = sheet[..., 0] * total(comm, len(facets)) + places[:, None]
    new_numbers = patch.cells_in_all + prisms * parts + np.arange(parts)
    geometry = Geometry(points, np.r_[geometry.cells, new_cells], geometry.cell_type, order, regions, boundaries)
    grown_patch = LocalPartition(comm, geometry, np.r_[patch.cell_numbers, new_numbers.ravel()], point_numbers)
    return grown_patch, Layer(axis, sign, face, count * size, absorber)


def _columns(geometry: Geometry, facets: Array) -> tuple[Array, Array]:
    """Of the nodes of the cells that fill each facet's prism, shape (facets, parts, nodes).

    Returns the basis of the facet's cell at the point below each, and their heights from 0 to 1.
    """
    kind, local = geometry.cell_type, reference.facet_vertices(geometry.cell_type)[facets[:, 1]]
    if kind not in TENSOR_CELLS:  # each prism is split in the order of the vertex numbers, so that neighbours agree
        by_number = np.argsort(reference.facet_nodes(kind, geometry.cells, facets), axis=1)
        local = np.take_along_axis(local, by_number, axis=1)
    corner, level = _prism_cells(kind, local.shape[1])
    element = reference.lagrange(kind, geometry.order, even=True)
    blend = reference.tabulate(reference.lagrange(kind, 1), element.points)[0]
    on_parent = blend @ reference.vertices(kind)[local[:, corner]]
    basis = reference.tabulate(element, on_parent.reshape(-1, geometry.dimension))[0]
    return basis.reshape(*on_parent.shape[:3], element.dim), level @ blend.T


def with_flat_parts(patch: LocalPartition, side: str) -> tuple[LocalPartition, dict[str, tuple[int, int]]]:
    """The mesh with a side cut into one for each outermost plane that it lies in, and their axes and signs."""
    geometry, facets = patch.geometry, patch.geometry.boundaries[side]
    base = geometry.points[reference.facet_nodes(geometry.cell_type, geometry.cells, facets)]
    sides = {name: own for name, own in geometry.boundaries.items() if name != side}
    slack, flat, parts = 1e-9 * np.ptp(patch.bounds, axis=0).max(), np.zeros(len(facets), dtype=bool), {}
    for axis, sign in itertools.product(range(geometry.dimension), (-1, 1)):
        within = (np.abs(base[..., axis] - patch.bounds[(sign + 1) // 2, axis]) <= slack).all(axis=1)
        if on_any(patch.comm, within.any()):
            name = f"{side}\0{axis}{sign}"
            sides[name], parts[name], flat = facets[within], (axis, sign), flat | within
    if len(astray := joined(patch.comm, base[~flat][:1])):
        raise InputError(
            f"boundary.{side}: an absorbing layer needs flat, outermost sides, normal to x, y or z, and the part near "
            f'{astray[0].mean(axis=0).round(9).tolist()} is none. Name that part apart, or use type = "impedance".'
        )
    return patch.with_geometry(boundaries=sides), parts


def _prism_cells(cell_type: str, corners: int) -> tuple[Array, Array]:
    """For each vertex of each cell that fills a prism: the facet's vertex below it, and its level 0 or 1."""
    if cell_type in TENSOR_CELLS:
        return np.tile(np.arange(corners), (1, 2)), np.repeat([[0, 1]], corners, axis=1)
    corner = [[*range(part + 1), *range(part, corners)] for part in range(corners)]
    level = [[0] * (part + 1) + [1] * (corners - part) for part in range(corners)]
    return np.array(corner), np.array(level)


def _continued_sides(
    patch: LocalPartition, side: str, on_side: Array, new_cells: Array, below: Array
) -> dict[str, Array]:
    """Give each flank of the layer the name of the facet that it continues, which may be another rank's.

    `on_side` and `below` are numbers in the whole mesh: of the side's points here, and of that under each new node.
    """
    geometry, kind = patch.geometry, patch.geometry.cell_type
    outer = reference.exterior_facets(kind, new_cells)
    flanks: dict[frozenset[int], list[int]] = {}
    for index, vertices in enumerate(reference.facet_nodes(kind, below, outer).tolist()):
        if len(set(vertices)) < len(vertices):
            flanks.setdefault(frozenset(vertices), []).append(index)
    boundaries = {}
    for name, facets in geometry.boundaries.items():
        if name != side:
            rows = patch.vertices_of(facets)
            shared = np.where(is_among(patch.comm, rows.reshape(-1, 1), on_side[:, None]).reshape(rows.shape), rows, -1)
            touching = joined(patch.comm, shared[shared.max(axis=1) >= 0]).tolist()
            continued = [index for row in touching for index in flanks.get(frozenset(row) - {-1}, ())]
            boundaries[name] = np.concatenate([facets, outer[continued] + [len(geometry.cells), 0]])
    return boundaries
