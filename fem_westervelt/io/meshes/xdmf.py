"""The reader of XDMF meshes, as DOLFINx and meshio write them. Each integer tag on cells names a group."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ...fem.meshing.collectives import local_indices, local_slice
from ...parallel import Communicator, any_rank, on_each_rank
from ..workers import read_hdf5
from .raw_mesh import CellBlock, RawMesh, blocks_by_tag

_CELL_TYPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}  # The other names are DOLFINx's.
# In a mixed topology each cell starts with a code for its type and number of nodes. Where that is 0 here, it follows.
_MIXED_CODES = {
    1: ("point", 0), 2: ("interval", 0), 4: ("triangle", 3), 5: ("quadrilateral", 4), 6: ("tetrahedron", 4),
    9: ("hexahedron", 8), 34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6), 38: ("tetrahedron", 10),
}  # fmt: skip
_ORDERS = (1, 2, 3)


@dataclass(frozen=True, eq=False)
class Grid:
    """One <Grid> element. `attributes` holds its scalar values on cells, with Gmsh's physical groups first."""

    topology: str
    nodes: Array
    attributes: list[Array]


def load(path: Path) -> tuple[Array, list[Grid]]:
    """Return the points of a file, and its first grid followed by any others that have attributes."""
    hdf5_datasets = functools.cache(lambda name: read_hdf5(path.parent / name))

    def read_data(element: ElementTree.Element) -> Array:
        item = element.findall("DataItem")[0]
        text = item.text or ""
        if item.get("Format", "XML") == "XML":
            return np.array(text.split(), dtype=float).reshape([int(n) for n in item.attrib["Dimensions"].split()])
        name, _, dataset = text.strip().rpartition(":")
        if not (path.parent / name).is_file():
            raise InputError(
                f"keeps its numbers in {name or dataset}, which is missing or not HDF5; copy that file too."
            )
        return hdf5_datasets(name)["/" + dataset.lstrip("/")]

    def read_grid(element: ElementTree.Element) -> Grid:
        topology = element.findall("Topology")[0]
        name = (topology.get("TopologyType") or topology.attrib["Type"]).lower().partition("_")[0]
        attributes = element.findall("Attribute[@Center='Cell']")
        attributes.sort(key=lambda attribute: "physical" not in attribute.get("Name", ""))
        nodes = read_data(topology)
        scalars = [values.ravel() for values in map(read_data, attributes) if values.size == len(values)]
        return Grid(name, nodes, scalars)

    with _refusing_malformed_files():
        grids = ElementTree.parse(path).findall("./Domain/Grid[Topology]")
        points = read_data(grids[0].findall("Geometry")[0])
        if points.ndim != 2 or points.shape[1] > 3 or points.dtype.kind not in "iuf":
            raise ValueError("its points are not rows of up to three numbers")
        return points, [read_grid(grid) for grid in grids if grid is grids[0] or grid.find("Attribute") is not None]


def distribute(loaded: tuple[Array, list[Grid]], comm: Communicator) -> RawMesh:
    """Return the mesh with this rank's slice of the cells, grouped by their first integer attribute. Collective."""
    points, grids = loaded
    blocks = []
    for grid in grids:
        for block, attributes in on_each_rank(comm, functools.partial(_local_cells, grid, len(points), comm)):
            tags = next((values for values in attributes if not any_rank(comm, (values % 1 != 0).any())), None)
            if tags is not None:
                blocks += blocks_by_tag(block, tags, comm)
            elif any_rank(comm, len(block.nodes)):
                blocks.append(block)
    return RawMesh(comm, points, blocks)


@contextlib.contextmanager
def _refusing_malformed_files() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ElementTree.ParseError, IndexError, KeyError, ValueError, StopIteration) as error:
        raise InputError(f"is not an XDMF mesh ({error!s:.100}); write it with DOLFINx's XDMFFile or meshio.") from None


def _local_cells(grid: Grid, point_count: int, comm: Communicator) -> list[tuple[CellBlock, list[Array]]]:
    """Return this rank's cells of each type in a grid, with their attributes."""
    with _refusing_malformed_files():
        if grid.topology == "mixed":
            by_type = _parse_mixed_topology(grid.nodes.ravel(), local_slice(grid.nodes.size, comm))
        else:
            cells = local_indices(len(grid.nodes), comm)
            kind = _CELL_TYPES.get(grid.topology, grid.topology)
            by_type = [(kind, grid.nodes.reshape(len(grid.nodes), -1)[cells], cells)]
        return [
            (_cell_block(kind, nodes.astype(int), point_count), [values[cells] for values in grid.attributes])
            for kind, nodes, cells in by_type
        ]


def _cell_block(kind: str, nodes: Array, point_count: int) -> CellBlock:
    """Return a block with its nodes permuted from VTK's order, which XDMF uses, to DOLFINx's."""
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < point_count:
        raise ValueError("a cell has a point that does not exist")
    if kind == "point":
        return CellBlock(kind, 1, nodes)
    order = next(order for order in _ORDERS if reference.lagrange(kind, order, equispaced=True).dim == nodes.shape[1])
    return CellBlock(kind, order, nodes[:, np.argsort(reference.vtk_cell(kind, nodes.shape[1])[1])])


def _parse_mixed_topology(stream: Array, local: slice) -> list[tuple[str, Array, Array]]:
    """Return (type, nodes, cell indices) of the cells that begin within the slice `local` of the stream.

    Every type in the stream is listed, even if it has no cells in the slice, so that all ranks get the same blocks.
    """
    cells_by_type: dict[tuple[str, int], list[tuple[int, int]]] = {}
    position = cell = 0
    while position < len(stream):
        kind, node_count = _MIXED_CODES[stream[position]]
        first_node = position + 1
        if not node_count:
            first_node, node_count = position + 2, max(int(stream[position + 1]), 1)
        cells = cells_by_type.setdefault((kind, node_count), [])
        if local.start <= position < local.stop:
            cells.append((first_node, cell))
        position = first_node + node_count
        cell += 1
    parsed = []
    for (kind, node_count), cells in cells_by_type.items():
        first_nodes, indices = np.array(cells, dtype=int).reshape(-1, 2).T
        parsed.append((kind, stream[first_nodes[:, None] + np.arange(node_count)], indices))
    return parsed
