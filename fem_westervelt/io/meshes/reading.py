"""Reading a mesh of any kind, and refusing one that would give a wrong field."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...fem.meshing.seams import seam_fault
from ...parallel import WORLD, Communicator
from ...physics.mesh import Geometry
from ...quantities.units import convert
from ...sharing import held_once
from ..text import reading
from .drawing import Drawing, geometry_of
from .gmsh import read_gmsh
from .xdmf import read_xdmf

MAX_MESH_BYTES = 4_000_000_000
_READERS = {".msh": read_gmsh, ".geo": read_gmsh, ".xdmf": read_xdmf}

type File = str | os.PathLike[str]


def read_mesh(
    file: File, unit: str = "m", comm: Communicator = WORLD, *, boundary_file: File | None = None
) -> Geometry:
    """Read a mesh that was drawn in `unit`, for `Mesh(geometry=...)`. Collective.

    A .geo file is a program, and reading it runs it.

    Args:
        boundary_file: A second XDMF file with the same points and the tagged facets, as meshio's users write it.
    """
    return held_once(comm, lambda: sound_geometry(Path(file), read_drawing(Path(file), boundary_file), unit).measured())


def read_drawing(path: Path, boundary_file: File | None = None) -> Drawing:
    with reading(path, MAX_MESH_BYTES):
        if path.suffix.lower() not in _READERS:
            raise InputError("is not a mesh; give a Gmsh .msh or .geo file, or .xdmf.")
        drawing = _READERS[path.suffix.lower()](path)
    if boundary_file is None:
        return drawing
    facets = read_drawing(Path(boundary_file))
    if facets.dimension != drawing.dimension - 1 or not np.array_equal(facets.points, drawing.points):
        raise InputError(
            f"{boundary_file}: must hold the points of {path.name}, and its facets; write both from one mesh."
        )
    return replace(drawing, blocks=drawing.blocks + facets.blocks)


def metres_for(drawing: Drawing, unit: str) -> float:
    """A script's own scaling and a unit that say the same count once."""
    scale = convert(1.0, unit, "m")
    return scale if np.isclose(scale, drawing.scale, rtol=1e-9, atol=0) else scale * drawing.scale


def sound_geometry(path: Path, drawing: Drawing, unit: str) -> Geometry:
    scale = metres_for(drawing, unit)
    with reading(path, MAX_MESH_BYTES):
        geometry = geometry_of(drawing, scale)
        if fault := seam_fault(geometry):
            raise InputError(fault)
        return geometry
