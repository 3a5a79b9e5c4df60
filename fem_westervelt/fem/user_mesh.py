"""The cells of a user's DOLFINx mesh, in the form that the rest of the package works with."""

from typing import Any

import basix

from ..arrays import Array
from ..errors import InputError
from ..physics.mesh import SIMPLEX_CELLS, TENSOR_CELLS
from . import reference


def cell_type_and_order(mesh: Any) -> tuple[str, int]:
    """Return the type of a mesh's cells, and the polynomial degree of their shape."""
    coordinate_maps = mesh.geometry.cmaps
    if len(coordinate_maps) > 1:
        raise InputError("mixes cell types; use a mesh with one type of cell.")
    cell_type, order = mesh.topology.cell_type.name, coordinate_maps[0].degree
    if cell_type not in (*TENSOR_CELLS, *SIMPLEX_CELLS):
        raise InputError(
            f"has cells of type {cell_type}. Use intervals, triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    if coordinate_maps[0].dim != reference.lagrange(cell_type, order).dim:
        raise InputError("has cells whose shape is not a Lagrange element; use a Lagrange coordinate element.")
    return cell_type, order


def equispaced_points(mesh: Any) -> Array:
    """Return a copy of this rank's geometry points, shape (points, 3), as the nodes of equispaced Lagrange cells.

    The cells keep their shape. Only cubic and higher cells can have had their nodes elsewhere.
    """
    cell_type, order = cell_type_and_order(mesh)
    points, cells = mesh.geometry.x.astype(float), mesh.geometry.dofmaps[0]
    variant = basix.LagrangeVariant(mesh.geometry.cmaps[0].variant)
    if order > 2 and variant != basix.LagrangeVariant.equispaced:
        element = basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], order, variant)
        nodes = reference.lagrange(cell_type, order, equispaced=True).points
        points[cells] = reference.tabulate(element, nodes)[0] @ points[cells]
    return points


def owned_cell_count(mesh: Any) -> int:
    """Return the number of cells that this rank owns. Any ghost cells follow them."""
    return mesh.topology.index_map(mesh.topology.dim).size_local
