"""Reading a mesh of any kind, and refusing one that would give a wrong field."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...fem.meshing.local_partition import whole_of
from ...fem.meshing.seams import seam_fault
from ...parallel import MPI, WORLD, Communicator
from ...physics.mesh import Geometry
from ...quantities.units import convert
from ...sharing import held_once
from ..text import blaming, path_of, reading
from . import gmsh, xdmf
from .drawing import Drawing
from .joining import patch_of

MAX_MESH_BYTES = 4_000_000_000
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
    path = path_of(file, "file")
    if not isinstance(unit, str):
        raise InputError(f'unit: must be the name of a unit of length, like "mm", not {unit!r:.40}.')
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm: must be an MPI communicator, not {comm!r:.40}; give boundary_file by its name.")
    return sound_geometry(path, read_drawing(path, comm, boundary_file), unit)


def read_drawing(path: Path, comm: Communicator, boundary_file: File | None = None) -> Drawing:
    """Rank 0 has the file's arrays mapped, and each rank takes its run of their cells. Collective."""

    def load() -> Any:
        with reading(path, MAX_MESH_BYTES):
            if path.suffix.lower() not in _FORMATS:
                raise InputError("is not a mesh; give a Gmsh .msh or .geo file, or .xdmf.")
            return _FORMATS[path.suffix.lower()].load(path)

    arrays = held_once(comm, load)
    with blaming(path):
        drawing: Drawing = _FORMATS[path.suffix.lower()].drawing_of(arrays, comm)
    if boundary_file is None:
        return drawing
    facets = read_drawing(path_of(boundary_file, "boundary_file"), comm)
    if facets.dimension != drawing.dimension - 1 or not drawing.has_points_of(facets):
        raise InputError(
            f"{boundary_file}: must hold the points of {path.name}, and its facets; write both from one mesh."
        )
    return replace(drawing, blocks=drawing.blocks + facets.blocks)


def metres_for(drawing: Drawing, unit: str) -> float:
    """A script's own scaling and a unit that say the same count once."""
    scale = convert(1.0, unit, "m")
    return scale if np.isclose(scale, drawing.scale, rtol=1e-9, atol=0) else scale * drawing.scale


def sound_geometry(path: Path, drawing: Drawing, unit: str) -> Geometry:
    """Collective."""
    scale = metres_for(drawing, unit)
    with blaming(path):
        patch, outer = patch_of(drawing, scale)
        if fault := seam_fault(patch, outer):
            raise InputError(fault)
        return whole_of(patch)
