"""Gmsh's .msh and .geo, read by Gmsh itself."""

import contextlib
import json
import tempfile
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...parallel import MPI  # noqa: F401 (it must start before DOLFINx loads)
from ..text import decode
from ..workers import WorkerError, run_worker
from .drawing import Block, Drawing

import dolfinx  # isort: skip

_CELL_TYPES = {"Point": "point", "Line": "interval"} | {
    name: name.lower() for name in ("Triangle", "Quadrilateral", "Tetrahedron", "Hexahedron")
}


def read_gmsh(path: Path) -> Drawing:
    arrays = _run_gmsh(path)
    listed, by_tag, blocks = json.loads(str(arrays["blocks"])), np.argsort(arrays["tags"]), []
    top = max((block["dimension"] for block in listed), default=0)
    for number, block in enumerate(listed):
        if block["dimension"] >= top - 1:
            nodes = by_tag[np.searchsorted(arrays["tags"], arrays[f"block{number}"], sorter=by_tag)]
            blocks.append(_block(block["title"], block["dimension"], block["order"], nodes, block["names"]))
    return Drawing(arrays["points"], blocks, float(arrays["scale"]))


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


def _run_gmsh(path: Path) -> dict[str, Array]:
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
    raw = path.read_bytes()
    if not (raw.startswith(b"$MeshFormat") and raw[:60].split()[2:3] == [b"1"]):
        raw = decode(raw).lstrip().encode()
    if not raw.startswith(b"$MeshFormat"):
        raise InputError("does not begin with $MeshFormat; save it from Gmsh in format 2.2 or 4.1.")
    if b"$EndElements" not in raw:
        raise InputError("has no complete list of elements; it may be cut short. Save it again.")
    (folder / "mesh.msh").write_bytes(raw)
    return folder / "mesh.msh"
