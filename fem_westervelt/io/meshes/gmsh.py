"""Gmsh's .msh and .geo, read by Gmsh itself."""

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
from ...fem.meshing.collectives import own_run
from ...parallel import Communicator  # MPI must start before DOLFINx loads
from ...sharing import PIECE
from ..text import decode
from ..workers import WorkerError, run_worker
from .drawing import Block, Drawing

_CELL_TYPES = {"Point": "point", "Line": "interval"} | {
    name: name.lower() for name in ("Triangle", "Quadrilateral", "Tetrahedron", "Hexahedron")
}


def drawing_of(arrays: dict[str, Array], comm: Communicator) -> Drawing:
    listed, blocks = json.loads(str(arrays["blocks"])), []
    top = max((block["dimension"] for block in listed), default=0)
    for number, block in enumerate(listed):
        if block["dimension"] >= top - 1:
            nodes = arrays[f"block{number}"]
            nodes = nodes[own_run(len(nodes), comm)]
            blocks.append(_block(block["title"], block["dimension"], block["order"], nodes, block["names"]))
    return Drawing(comm, arrays["points"], blocks, float(arrays["scale"]))


def _block(title: str, dimension: int, order: int, nodes: Array, names: list[str]) -> Block:
    kind = _CELL_TYPES.get(title.split()[0])
    if kind == "point":
        return Block(kind, 1, nodes, names)
    if kind is not None and reference.lagrange(kind, order, even=True).dim == nodes.shape[1]:
        with contextlib.suppress(RuntimeError):  # an order that DOLFINx cannot read
            return Block(
                kind,
                order,
                nodes[:, dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.CellType[kind], nodes.shape[1])],
                names,
            )
    return Block(title, order, nodes, names, dimension)


def load(path: Path) -> dict[str, Array]:
    if path.suffix.lower() == ".geo" and path.read_bytes().rpartition(b"\n")[2].partition(b"//")[0].count(b";") > 1:
        raise InputError("has several statements on a last line that is not ended, which Gmsh skips; add a line end.")
    with tempfile.TemporaryDirectory() as folder:
        source = _clean_copy(path, Path(folder)) if path.suffix.lower() == ".msh" else path.resolve()
        try:
            return run_worker(Path(__file__).with_name("gmsh_worker.py"), source)
        except WorkerError as error:
            if error.lacks_library or str(error).startswith("OSError"):
                raise InputError(
                    f"needs Gmsh, which did not load ({error}). Run: pip install gmsh; and on Debian or Ubuntu: "
                    "apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
                ) from None
            said = str(error).removeprefix("Exception: ")
            raise InputError(f"Gmsh cannot read it ({said:.200}); check it in Gmsh and save it again.") from None


def _clean_copy(path: Path, folder: Path) -> Path:
    """Gmsh would run anything else as a script, and stumbles over what editors do to text."""
    with path.open("rb") as file, (folder / "mesh.msh").open("w+b") as copy:
        head = file.peek(400)[:400]
        if head.startswith(b"$MeshFormat") and head[:60].split()[2:3] == [b"1"]:
            shutil.copyfileobj(file, copy)
        size = -1 if 0 in head else PIECE  # UTF-16 cannot be cut after the byte that ends a line
        while lines := file.read(size) + file.readline():
            copy.write((decode(lines) if copy.tell() else decode(lines).lstrip()).encode())
        copy.seek(0)
        if copy.read(11) != b"$MeshFormat":
            raise InputError("does not begin with $MeshFormat; save it from Gmsh in format 2.2 or 4.1.")
        with mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content.rfind(b"$EndElements", 0) < 0:
                raise InputError("has no complete list of elements; it may be cut short. Save it again.")
    return folder / "mesh.msh"
