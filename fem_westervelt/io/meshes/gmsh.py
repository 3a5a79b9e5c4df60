"""The reader of .msh and .geo files, which has Gmsh parse them in a subprocess."""

import contextlib
import json
import mmap
import shutil
import tempfile
from pathlib import Path

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...fem.dolfinx_build import dolfinx
from ...fem.meshing.collectives import local_slice
from ...parallel import Communicator  # MPI must start before DOLFINx loads
from ...sharing import CHUNK_SIZE
from ..text import decode
from ..workers import WorkerError, run_worker
from .raw_mesh import CellBlock, RawMesh

_CELL_TYPES = {"Point": "point", "Line": "interval"} | {
    name: name.lower() for name in ("Triangle", "Quadrilateral", "Tetrahedron", "Hexahedron")
}
_HEADER = b"$MeshFormat"


def load(path: Path) -> dict[str, Array]:
    """Return the arrays that gmsh_worker.py makes of a file."""
    if path.suffix.lower() == ".geo":
        unended_line = path.read_bytes().rpartition(b"\n")[2]
        if unended_line.partition(b"//")[0].count(b";") > 1:
            raise InputError(
                "has several statements on a last line that is not ended, which Gmsh skips; add a line end."
            )
    with tempfile.TemporaryDirectory() as folder:
        source = _checked_copy(path, Path(folder)) if path.suffix.lower() == ".msh" else path.resolve()
        try:
            return run_worker(Path(__file__).with_name("gmsh_worker.py"), source)
        except WorkerError as error:
            if error.lacks_library or str(error).startswith("OSError"):
                raise InputError(
                    f"needs Gmsh, which did not load ({error}). Run: pip install gmsh; and on Debian or Ubuntu: "
                    "apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
                ) from None
            reason = str(error).removeprefix("Exception: ")
            raise InputError(f"Gmsh cannot read it ({reason:.200}); check it in Gmsh and save it again.") from None


def _checked_copy(path: Path, folder: Path) -> Path:
    """Copy a .msh file into a folder, with any text as plain UTF-8, and check that it is a whole mesh.

    Gmsh would run a file without the header as a script, and it fails on the encodings that editors may write.
    """
    target = folder / "mesh.msh"
    with path.open("rb") as file, target.open("w+b") as copy:
        head = file.peek(400)[:400]
        is_binary = head.startswith(_HEADER) and head[:60].split()[2:3] == [b"1"]  # The flag follows the version.
        if is_binary:
            shutil.copyfileobj(file, copy)
        else:
            # Null bytes indicate UTF-16. That is read whole, because it cannot be cut after the byte that ends a line.
            chunk_size = -1 if 0 in head else CHUNK_SIZE
            while lines := file.read(chunk_size) + file.readline():
                copy.write((decode(lines) if copy.tell() else decode(lines).lstrip()).encode())
        copy.seek(0)
        if copy.read(len(_HEADER)) != _HEADER:
            raise InputError("does not begin with $MeshFormat; save it from Gmsh in format 2.2 or 4.1.")
        with mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content.rfind(b"$EndElements", 0) < 0:
                raise InputError("has no complete list of elements; it may be cut short. Save it again.")
    return target


def distribute(arrays: dict[str, Array], comm: Communicator) -> RawMesh:
    """Return the mesh with this rank's slice of the cells and facets that `load` found."""
    descriptions = json.loads(str(arrays["blocks"]))
    mesh_dimension = max((block["dimension"] for block in descriptions), default=0)
    blocks = []
    for index, block in enumerate(descriptions):
        if block["dimension"] >= mesh_dimension - 1:
            nodes = arrays[f"block{index}"]
            nodes = nodes[local_slice(len(nodes), comm)]
            blocks.append(_cell_block(block["type"], block["dimension"], block["order"], nodes, block["groups"]))
    return RawMesh(comm, arrays["points"], blocks, float(arrays["scale"]))


def _cell_block(gmsh_type: str, dimension: int, order: int, nodes: Array, group_names: list[str]) -> CellBlock:
    """Return a block with its nodes in DOLFINx's order, or one that is marked as unsupported."""
    kind = _CELL_TYPES.get(gmsh_type.split()[0])
    if kind == "point":
        return CellBlock(kind, 1, nodes, group_names)
    if kind is not None and reference.lagrange(kind, order, equispaced=True).dim == nodes.shape[1]:
        with contextlib.suppress(RuntimeError):  # DOLFINx has no permutation for some orders.
            permutation = dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.CellType[kind], nodes.shape[1])
            return CellBlock(kind, order, nodes[:, permutation], group_names)
    return CellBlock(gmsh_type, order, nodes, group_names, dimension_if_unsupported=dimension)
