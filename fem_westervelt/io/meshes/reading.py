"""Reading meshes: Gmsh's .msh and .geo, and XDMF."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...parallel import MPI, WORLD, Communicator, on_root
from ...physics.mesh import Geometry
from ...quantities.units import convert
from ..text import decode, reading

import dolfinx  # isort: skip

MAX_MESH_BYTES = 4_000_000_000
_CELL_TYPES = {
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
}

type Groups = dict[str, list[Array]]  # rows of vertices, by name


def read_mesh(file: str | os.PathLike[str], unit: str = "m", comm: Communicator = WORLD) -> Geometry:
    """Read a mesh that was drawn in `unit`, for `Mesh(geometry=...)`. Collective.

    A .geo file is a program, and reading it runs it.
    """
    path = Path(file)

    def read() -> Geometry:
        scale = convert(1.0, unit, "m")
        with reading(path, MAX_MESH_BYTES):
            if path.suffix.lower() not in (".msh", ".geo", ".xdmf"):
                raise InputError("is not a mesh; give a Gmsh .msh or .geo file, or .xdmf.")
            kind, order, points, cells, regions, sides = (_from_xdmf if path.suffix.lower() == ".xdmf" else _from_gmsh)(
                path
            )
            return _geometry(kind, order, scale * points, cells, regions, sides)

    return on_root(comm, read)


def _run_gmsh(path: Path) -> dict[str, Array]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = path.resolve(), Path(folder) / "mesh.npz"
        if path.suffix.lower() == ".msh":
            source = _clean_copy(path, Path(folder))
        # Gmsh may be built with MPI, and must not take itself for a rank of this run.
        alone = {key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_", "HYDRA"))}
        command = [
            sys.executable,
            "-P",
            str(Path(__file__).with_name("gmsh_worker.py")),
            str(source),
            str(target),
        ]
        outcome = subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            env=alone,
            stdin=subprocess.DEVNULL,
            check=False,
        )
        said = (outcome.stderr.strip().splitlines() or ["it crashed"])[-1]
        if said.startswith(("ModuleNotFoundError", "OSError")):
            raise InputError(
                f"needs Gmsh, which did not load ({said}). Run: pip install gmsh; and on Debian or Ubuntu: "
                "apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
            )
        if outcome.returncode or not target.exists():
            raise InputError(
                f"Gmsh cannot read it ({said.removeprefix('Exception: '):.200}); check it in Gmsh and save it again."
            )
        with np.load(target) as archive:
            return dict(archive)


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


def _from_gmsh(path: Path) -> tuple[str, int, Array, Array, Groups, Groups]:
    arrays = _run_gmsh(path)
    blocks = json.loads(str(arrays["blocks"]))
    dimension = max((block["dimension"] for block in blocks), default=0)
    if dimension == 0:
        raise InputError("holds no cells; mesh it in Gmsh first.")
    titles = sorted({block["title"] for block in blocks if block["dimension"] == dimension})
    if len(titles) > 1:
        raise InputError(
            f"mixes cell types ({', '.join(titles)}), and a mesh takes one. Recombine all surfaces, or none."
        )
    by_tag = np.argsort(arrays["tags"])
    cells, groups = [], {dimension: {}, dimension - 1: {}}  # type: ignore[var-annotated]
    for number, block in enumerate(blocks):
        nodes = by_tag[np.searchsorted(arrays["tags"], arrays[f"block{number}"], sorter=by_tag)]
        for name in block["names"] if block["dimension"] in groups else ():
            groups[block["dimension"]].setdefault(name, []).append(nodes[:, : block["vertices"]])
        if block["dimension"] == dimension:
            cells.append(nodes)
            order = block["order"]
    kind, joined = _CELL_TYPES.get(titles[0].split()[0]), np.concatenate(cells)
    if kind is None or reference.lagrange(kind, order, even=True).dim != joined.shape[1]:
        raise InputError(
            f"has cells of type '{titles[0]}'. Use lines, triangles, quadrilaterals, tetrahedra or hexahedra, "
            "with Mesh.SecondOrderIncomplete = 0."
        )
    try:
        permutation = dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.CellType[kind], joined.shape[1])
    except RuntimeError:
        raise InputError(f"has cells of order {order}, which DOLFINx cannot read; use Mesh.ElementOrder = 2.") from None
    return kind, order, arrays["points"], joined[:, permutation], groups[dimension], groups[dimension - 1]


def _from_xdmf(path: Path) -> tuple[str, int, Array, Array, Groups, Groups]:
    """The first grid is the mesh. Whole numbers on cells or facets become groups, named by the number."""
    try:
        tree = ElementTree.parse(path)
        for item in tree.iterfind(".//DataItem[@Format='HDF']"):
            if not (path.parent / (name := (item.text or "").strip().rpartition(":")[0])).is_file():
                raise InputError(f"keeps its numbers in {name}, which is missing; copy that file too.")
        grids = tree.findall("./Domain/Grid[Topology]")
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
            mesh = file.read_mesh(name=grids[0].get("Name"))
            top = mesh.topology.dim
            mesh.topology.create_connectivity(top - 1, top)
            groups: dict[int, Groups] = {top: {}, top - 1: {}}
            for grid in grids:
                for attribute in grid.findall("Attribute[@Center='Cell']")[:1]:
                    tags = file.read_meshtags(mesh, grid.get("Name"), attribute.get("Name"))
                    for value in np.unique(tags.values) if tags.dim in groups else ():
                        nodes = dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.find(value))
                        count = reference.vertex_count(mesh.topology.cell_name(), tags.dim)
                        groups[tags.dim].setdefault(str(value), []).append(nodes[:, :count])
    except (ElementTree.ParseError, RuntimeError, IndexError) as error:
        raise InputError(
            f"is not an XDMF mesh that DOLFINx can read ({error!s:.100}); write it with XDMFFile."
        ) from None
    shape = mesh.geometry.cmaps[0].degree
    return (
        mesh.topology.cell_name(),
        shape,
        mesh.geometry.x.copy(),
        mesh.geometry.dofmaps[0].copy(),
        groups[top],
        groups[top - 1],
    )


def _geometry(kind: str, order: int, points: Array, cells: Array, regions: Groups, sides: Groups) -> Geometry:
    corners, dimension = reference.vertices(kind).shape
    # Format 2.2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(reference.row_labels(cells[:, :corners]), return_index=True)[1])]
    used = np.unique(cells)
    if np.ptp(points[used, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(points[used], axis=0).max():
        raise InputError(
            f"has {dimension}D cells that do not lie {'along the x axis' if dimension == 1 else 'in the xy plane'}. "
            "Draw it there; or, if it bounds a domain, put that domain in a physical group so that Gmsh saves it."
        )
    points = points[:, :dimension]
    volumes = np.linalg.det(reference.jacobians(kind, order, points[cells], reference.lagrange(kind, order).points))
    spoilt = ~(volumes.min(axis=1) * volumes.max(axis=1) > 1e-12 * np.abs(volumes).max(axis=1) ** 2)
    if spoilt.any():
        where = points[cells[spoilt.argmax()]].mean(axis=0).round(9).tolist()
        raise InputError(
            f"has {spoilt.sum()} flat or tangled cells, one near {where}; refine or optimise the mesh there."
        )

    def members(candidates: Array, blocks: list[Array]) -> Array:
        labels = reference.row_labels(
            np.concatenate([candidates, *(b for b in blocks if b.shape[1] == candidates.shape[1])])
        )
        return np.flatnonzero(np.isin(labels[: len(candidates)], labels[len(candidates) :]))

    outer = reference.exterior_facets(kind, cells)
    outer_vertices = reference.facet_nodes(kind, cells, outer)
    boundaries = {
        name: facets for name, blocks in sides.items() if len(facets := outer[members(outer_vertices, blocks)])
    }
    return Geometry(
        np.ascontiguousarray(points[used]),
        np.searchsorted(used, cells),
        kind,
        order,
        {name: members(cells[:, :corners], blocks) for name, blocks in regions.items()},
        boundaries or {"boundary": outer},
    )
