"""XDMF, as DOLFINx and meshio write it. Whole numbers on cells become groups, named by the number."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem import reference
from ..workers import read_hdf5
from .drawing import Block, Drawing

_KINDS = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}
# In a mixed topology each cell starts with its code; a polyline or polyvertex then gives its size.
_CODES = {
    1: ("point", 0), 2: ("interval", 0), 4: ("triangle", 3), 5: ("quadrilateral", 4), 6: ("tetrahedron", 4),
    9: ("hexahedron", 8), 34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6), 38: ("tetrahedron", 10),
}  # fmt: skip

type Numbers = Callable[[ElementTree.Element], Array]


def read_xdmf(path: Path) -> Drawing:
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

    try:
        grids = ElementTree.parse(path).findall("./Domain/Grid[Topology]")
        points = numbers(grids[0].findall("Geometry")[0]).astype(float)
        grids = [grids[0], *(grid for grid in grids[1:] if grid.find("Attribute") is not None)]
        blocks = [block for grid in grids for block in _blocks(grid, numbers) if len(block.nodes)]
        if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
            raise ValueError("a cell has a point that does not exist")
        return Drawing(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks)
    except InputError:
        raise
    except (ElementTree.ParseError, IndexError, KeyError, ValueError, StopIteration) as error:
        raise InputError(f"is not an XDMF mesh ({error!s:.100}); write it with DOLFINx's XDMFFile or meshio.") from None


def _blocks(grid: ElementTree.Element, numbers: Numbers) -> Iterator[Block]:
    topology = grid.findall("Topology")[0]
    name, nodes = (
        (topology.get("TopologyType") or topology.attrib["Type"]).lower().partition("_")[0],
        numbers(topology).astype(int),
    )
    parts = (
        _unmixed(nodes.ravel())
        if name == "mixed"
        else [(_KINDS.get(name, name), nodes.reshape(len(nodes), -1), slice(None))]
    )
    tags = _tags(grid, numbers)
    for kind, own, places in parts:
        order = 1
        if kind != "point":
            order = next(n for n in range(1, 4) if reference.lagrange(kind, n, even=True).dim == own.shape[1])
            own = own[:, np.argsort(reference.vtk_cell(kind, own.shape[1])[1])]
        if tags is None:
            yield Block(kind, order, own)
        for tag in np.unique(tags[places]) if tags is not None else ():
            assert tags is not None
            yield Block(kind, order, own[tags[places] == tag], [str(abs(int(tag)))])


def _tags(grid: ElementTree.Element, numbers: Numbers) -> Array | None:
    """Gmsh's physical groups if they are there, and else the first whole numbers on the cells."""
    attributes = sorted(
        grid.findall("Attribute[@Center='Cell']"), key=lambda own: "physical" not in own.get("Name", "")
    )
    return next(
        (
            values.ravel()
            for values in map(numbers, attributes)
            if values.size == len(values) and (values % 1 == 0).all()
        ),
        None,
    )


def _unmixed(stream: Array) -> list[tuple[str, Array, Array | slice]]:
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    at = place = 0
    while at < len(stream):
        kind, size = _CODES[stream[at]]
        first, size = (at + 1, size) if size else (at + 2, max(int(stream[at + 1]), 1))
        found.setdefault((kind, size), []).append((first, place))
        at, place = first + size, place + 1
    return [
        (kind, stream[np.array(own)[:, :1] + np.arange(size)], np.array(own)[:, 1])
        for (kind, size), own in found.items()
    ]
