"""XDMF, as DOLFINx and meshio write it. Whole numbers on cells become groups, named by the number."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...fem.meshing.collectives import joined, own_block, own_run
from ...parallel import Communicator, on_all, on_any
from ..workers import read_hdf5
from .drawing import Block, Drawing

_KINDS = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}
# In a mixed topology each cell starts with its code; a polyline or polyvertex then gives its size.
_CODES = {
    1: ("point", 0), 2: ("interval", 0), 4: ("triangle", 3), 5: ("quadrilateral", 4), 6: ("tetrahedron", 4),
    9: ("hexahedron", 8), 34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6), 38: ("tetrahedron", 10),
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Grid:
    """`attributes` are those on the cells, with Gmsh's physical groups first."""

    topology: str
    nodes: Array
    attributes: list[Array]


def load(path: Path) -> tuple[Array, list[Grid]]:
    """The points and the grids."""
    files = functools.cache(lambda name: read_hdf5(path.parent / name))

    def numbers(holder: ElementTree.Element) -> Array:
        item = holder.findall("DataItem")[0]
        if item.get("Format", "XML") == "XML":
            return np.array((item.text or "").split(), dtype=float).reshape(
                [int(n) for n in item.attrib["Dimensions"].split()]
            )
        name, _, inner = (item.text or "").strip().rpartition(":")
        if not (path.parent / name).is_file():
            raise InputError(f"keeps its numbers in {name or inner}, which is missing or not HDF5; copy that file too.")
        return files(name)["/" + inner.lstrip("/")]

    def grid_of(element: ElementTree.Element) -> Grid:
        topology, on_cells = element.findall("Topology")[0], element.findall("Attribute[@Center='Cell']")
        name = (topology.get("TopologyType") or topology.attrib["Type"]).lower().partition("_")[0]
        on_cells.sort(key=lambda own: "physical" not in own.get("Name", ""))
        return Grid(name, numbers(topology), [own.ravel() for own in map(numbers, on_cells) if own.size == len(own)])

    with _well_formed():
        grids = ElementTree.parse(path).findall("./Domain/Grid[Topology]")
        points = numbers(grids[0].findall("Geometry")[0])
        if points.ndim != 2 or points.shape[1] > 3 or points.dtype.kind not in "iuf":
            raise ValueError("its points are not rows of up to three numbers")
        return points, [grid_of(own) for own in grids if own is grids[0] or own.find("Attribute") is not None]


def drawing_of(loaded: tuple[Array, list[Grid]], comm: Communicator) -> Drawing:
    """Collective."""
    (points, grids), blocks = loaded, []
    for grid in grids:
        for block, tags in on_all(comm, functools.partial(_own_cells, grid, len(points), comm)):
            whole = next((own for own in tags if not on_any(comm, (own % 1 != 0).any())), None)
            if whole is None:
                blocks += [block] * on_any(comm, len(block.nodes))
                continue
            for tag in np.unique(joined(comm, np.unique(whole))):
                blocks.append(replace(block, nodes=block.nodes[whole == tag], names=[str(abs(int(tag)))]))
    return Drawing(comm, points, blocks)


@contextlib.contextmanager
def _well_formed() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ElementTree.ParseError, IndexError, KeyError, ValueError, StopIteration) as error:
        raise InputError(f"is not an XDMF mesh ({error!s:.100}); write it with DOLFINx's XDMFFile or meshio.") from None


def _own_cells(grid: Grid, points: int, comm: Communicator) -> list[tuple[Block, list[Array]]]:
    """This rank's run of the cells of each type, and their attributes."""
    found = []
    with _well_formed():
        if grid.topology == "mixed":
            parts = _unmixed(grid.nodes.ravel(), own_run(grid.nodes.size, comm))
        else:
            places, kind = own_block(len(grid.nodes), comm), _KINDS.get(grid.topology, grid.topology)
            parts = [(kind, grid.nodes.reshape(len(grid.nodes), -1)[places], places)]
        for kind, nodes, places in parts:
            own, order = nodes.astype(int), 1
            if own.size and not 0 <= own.min() <= own.max() < points:
                raise ValueError("a cell has a point that does not exist")
            if kind != "point":
                order = next(n for n in range(1, 4) if reference.lagrange(kind, n, even=True).dim == own.shape[1])
                own = own[:, np.argsort(reference.vtk_cell(kind, own.shape[1])[1])]
            found.append((Block(kind, order, own), [values[places] for values in grid.attributes]))
    return found


def _unmixed(stream: Array, run: slice) -> list[tuple[str, Array, Array]]:
    """Of every type in the stream, the cells that begin within the run, and their places among all cells."""
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    at = place = 0
    while at < len(stream):
        kind, size = _CODES[stream[at]]
        first, size = (at + 1, size) if size else (at + 2, max(int(stream[at + 1]), 1))
        found.setdefault((kind, size), []).extend([(first, place)] * (run.start <= at < run.stop))
        at, place = first + size, place + 1
    tables = {key: np.array(own, dtype=int).reshape(-1, 2) for key, own in found.items()}
    return [(kind, stream[own[:, :1] + np.arange(size)], own[:, 1]) for (kind, size), own in tables.items()]
