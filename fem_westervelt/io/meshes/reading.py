"""Reading a mesh file of any format, and refusing a mesh that would give a wrong field."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...fem.meshing.conformity import conformity_fault
from ...fem.meshing.local_partition import global_geometry
from ...parallel import MPI, WORLD, Communicator
from ...physics.mesh import Geometry
from ...quantities.units import convert_unit
from ...sharing import share_from_root
from ..text import as_path, prefixing_errors, reading
from . import gmsh, xdmf
from .joining import join_blocks
from .raw_mesh import RawMesh

MAX_MESH_BYTES = 4_000_000_000
# Each format's module has load(path), which rank 0 calls, and distribute(loaded, comm), which all ranks call.
_FORMATS: dict[str, Any] = {".msh": gmsh, ".geo": gmsh, ".xdmf": xdmf}

type File = str | os.PathLike[str]


def read_mesh(
    file: File, unit: str = "m", comm: Communicator = WORLD, *, boundary_file: File | None = None
) -> Geometry:
    """Read a mesh that was drawn in `unit`, for `Mesh(geometry=...)`. Collective.

    A .geo file is a program, and reading it runs it.

    Args:
        boundary_file: A second XDMF file with the same points and the tagged facets, as meshio's users write it.
    """
    path = as_path(file, "file")
    if not isinstance(unit, str):
        raise InputError(f'unit: must be the name of a unit of length, like "mm", not {unit!r:.40}.')
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm: must be an MPI communicator, not {comm!r:.40}; give boundary_file by its name.")
    return checked_geometry(path, read_raw_mesh(path, comm, boundary_file), unit)


def read_raw_mesh(path: Path, comm: Communicator, boundary_file: File | None = None) -> RawMesh:
    """Load a file on rank 0, share its arrays by memory mapping, and give each rank a slice of cells. Collective."""

    def load() -> Any:
        with reading(path, MAX_MESH_BYTES):
            if path.suffix.lower() not in _FORMATS:
                raise InputError("is not a mesh; give a Gmsh .msh or .geo file, or .xdmf.")
            return _FORMATS[path.suffix.lower()].load(path)

    loaded = share_from_root(comm, load)
    with prefixing_errors(path):
        raw: RawMesh = _FORMATS[path.suffix.lower()].distribute(loaded, comm)
    if boundary_file is None:
        return raw
    facets = read_raw_mesh(as_path(boundary_file, "boundary_file"), comm)
    if facets.dimension != raw.dimension - 1 or not raw.has_same_points(facets):
        raise InputError(
            f"{boundary_file}: must hold the points of {path.name}, and its facets; write both from one mesh."
        )
    return replace(raw, blocks=raw.blocks + facets.blocks)


def scale_to_metres(raw: RawMesh, unit: str) -> float:
    """Return the factor from the file's coordinates to metres. If its own scale equals the unit, that counts once."""
    scale = convert_unit(1.0, unit, "m")
    return scale if np.isclose(scale, raw.scale, rtol=1e-9, atol=0) else scale * raw.scale


def checked_geometry(path: Path, raw: RawMesh, unit: str) -> Geometry:
    """Return the whole mesh in metres, after checking that it is valid and conforming. Collective."""
    scale = scale_to_metres(raw, unit)
    with prefixing_errors(path):
        partition, exterior = join_blocks(raw, scale)
        if fault := conformity_fault(partition, exterior):
            raise InputError(fault)
        return global_geometry(partition)
