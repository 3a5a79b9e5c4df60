"""Taking over a DOLFINx mesh and its tags. It is joined and checked like a mesh file, and each tag names a group."""

from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...fem.dolfinx_build import dolfinx
from ...fem.meshing.collectives import consecutive_numbers, dense_numbering, sorted_rows
from ...fem.user_mesh import cell_type_and_order, equispaced_points, owned_cell_count
from ...parallel import any_rank
from ...physics.mesh import Geometry
from ...sharing import concatenate_over_ranks
from ..text import prefixing_errors
from .raw_mesh import CellBlock, RawMesh, blocks_by_tag
from .reading import checked_geometry

_ARGUMENT = Path("mesh")  # It stands in messages where a file's name would.


def geometry_from_dolfinx(mesh: Any, cell_tags: Any, facet_tags: Any) -> Geometry:
    """Return a copy of the whole mesh on every rank. It is collective on the mesh's communicator.

    Points and cells return to the order in which DOLFINx was given them, so the copy does not depend on the partition.
    """
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        hint = " Pass its .mesh, .cell_tags and .facet_tags." if hasattr(mesh, "facet_tags") else ""
        raise InputError(f"mesh: must be a dolfinx.mesh.Mesh, not an object of type {type(mesh).__name__}.{hint}")
    with prefixing_errors(_ARGUMENT):
        cell_type, order = cell_type_and_order(mesh)
    comm, dimension = mesh.comm, mesh.topology.dim
    _check_tags(cell_tags, "cell_tags", mesh, dimension)
    _check_tags(facet_tags, "facet_tags", mesh, dimension - 1)

    numbers = dense_numbering(comm, np.asarray(mesh.geometry.input_global_indices, dtype=np.int64))
    owned = slice(mesh.geometry.index_map().size_local)
    (points,) = concatenate_over_ranks(comm, [sorted_rows(comm, numbers[owned], equispaced_points(mesh)[owned])])

    input_order = _input_order(mesh)
    cell_nodes = numbers[mesh.geometry.dofmaps[0]]
    blocks = [CellBlock(cell_type, order, sorted_rows(comm, input_order, cell_nodes[: len(input_order)]))]
    if cell_tags is not None:  # These blocks repeat cells of the first, which joining counts once.
        blocks += blocks_by_tag(CellBlock(cell_type, order, cell_nodes[cell_tags.indices]), cell_tags.values, comm)
    if facet_tags is not None:
        blocks += blocks_by_tag(_facet_block(mesh, facet_tags.indices, numbers), facet_tags.values, comm)
    return checked_geometry(_ARGUMENT, RawMesh(comm, points, blocks), "m")


def _check_tags(tags: Any, argument: str, mesh: Any, dimension: int) -> None:
    if tags is None:
        return
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise InputError(f"{argument}: must be dolfinx.mesh.MeshTags, not an object of type {type(tags).__name__}.")
    if tags.topology is not mesh.topology._cpp_object:
        raise InputError(f"{argument}: belong to another mesh; make them on this one.")
    if tags.dim != dimension:
        raise InputError(
            f"{argument}: must tag entities of dimension {dimension}, not {tags.dim}. The arguments are mesh, "
            "cell_tags and facet_tags, in this order."
        )
    mesh.topology.create_entities(dimension)
    index_map = mesh.topology.index_map(dimension)
    if any_rank(mesh.comm, ((tags.indices < 0) | (tags.indices >= index_map.size_local + index_map.num_ghosts)).any()):
        raise InputError(f"{argument}: tag entities that the mesh does not have; use each rank's local indices.")
    if any_rank(mesh.comm, (tags.values % 1 != 0).any()):
        raise InputError(f"{argument}: must be whole numbers, since each tag names a group.")


def _input_order(mesh: Any) -> Array:
    """Return the position of each owned cell in the mesh's input. A submesh has no input, and keeps its own order."""
    count = owned_cell_count(mesh)
    try:
        return np.asarray(mesh.topology.original_cell_index[:count], dtype=np.int64)
    except RuntimeError:
        return consecutive_numbers(mesh.comm, count)


def _facet_block(mesh: Any, facets: Array, point_numbers: Array) -> CellBlock:
    """Return some of this rank's facets, each by the global numbers of its vertices."""
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    vertex_count = reference.facet_vertices(mesh.topology.cell_type.name).shape[1]
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension - 1, facets)
    kind = ("point", "interval", "triangle", "quadrilateral")[vertex_count - 1]
    return CellBlock(kind, 1, point_numbers[nodes[:, :vertex_count]])
