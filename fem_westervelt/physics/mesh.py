"""The domain: a built-in shape, or cells that came from a file or from DOLFINx."""

import importlib
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.description import Count, Description, one_of, whole_number
from ..quantities.units import Frequency, Length, Number, as_list

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
TENSOR_CELLS = ("interval", "quadrilateral", "hexahedron")
SIMPLEX_CELLS = ("interval", "triangle", "tetrahedron")
MAX_DEGREE = 16
SHAPE_KEYS = ("interval", "rectangle", "box", "geometry")
_CELL_SIZE_QUANTILE = 0.9
# A boundary with such a name is taken to be meant as the axis of symmetry.
_AXIS_NAME = re.compile(r"axis|achse|\baxe\b|cent(er|re)[ _-]?line", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Geometry:
    """A mesh as plain arrays, such as `read_mesh` returns.

    Attributes:
        points: The coordinates in metres, of shape (points, dimension).
        cells: Indices into `points`, of shape (cells, nodes per cell), in DOLFINx's order of nodes.
        order: The polynomial degree of the cells' shape.
        regions: The indices of the cells in each named group.
        boundaries: For each named side, rows of (cell, local index of the facet).
    """

    points: Array
    cells: Array
    cell_type: str
    order: int = 1
    regions: dict[str, Array] = field(default_factory=dict)
    boundaries: dict[str, Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        names = f"regions {list(self.regions)}, boundaries {list(self.boundaries)}"
        return f"<Geometry: {len(self.cells)} cells of type {self.cell_type}, {names}>"

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def cell_sizes(self) -> tuple[Array, bool]:
        """The 90th percentile of the cells' size along each axis, and whether all edges are parallel to the axes.

        If they are not, a cell's size along every axis is its longest edge.
        """
        return measure_cell_sizes(self, self, bool, partial(np.quantile, axis=0))

    @cached_property
    def _sizes(self) -> dict[bytes, tuple[Array, bool]]:
        return {}


def measure_cell_sizes(
    whole: Geometry, part: Geometry, on_all_parts: Callable[[bool], bool], quantile: Callable[[Array, float], Array]
) -> tuple[Array, bool]:
    """Compute and cache `whole.cell_sizes`, visiting only the cells of `part`.

    The two callbacks reduce over all parts: `on_all_parts` is a logical and, and `quantile` acts on each column.
    """
    extent = np.ptp(whole.points, axis=0).tobytes()  # It is the cache's key, since a script may scale points in place.
    if extent not in whole._sizes:
        ends = part.points[part.cells[:, _edges_of_cell(whole.cell_type, whole.dimension)]]
        edges = np.abs(ends[:, :, 0] - ends[:, :, 1])
        lengths = np.linalg.norm(edges, axis=-1)
        axis_aligned = on_all_parts(np.allclose(edges.max(axis=-1), lengths, rtol=1e-6, atol=0))
        sizes = quantile((edges if axis_aligned else lengths[..., None]).max(axis=1), _CELL_SIZE_QUANTILE)
        whole._sizes[extent] = np.resize(sizes, whole.dimension), axis_aligned
    return whole._sizes[extent]


def _edges_of_cell(cell_type: str, dimension: int) -> list[tuple[int, int]]:
    """Return the pairs of local vertices that an edge joins. In a tensor cell their numbers differ in one bit."""
    if cell_type in TENSOR_CELLS:
        return [(a, b) for a, b in itertools.combinations(range(2**dimension), 2) if (a ^ b).bit_count() == 1]
    return list(itertools.combinations(range(dimension + 1), 2))


def side_of(name: str) -> tuple[int, int]:
    """Return the axis normal to a side of a built-in mesh, and 0 if the side is at its low end or 1 at its high end."""
    return next((axis, pair.index(name)) for axis, pair in enumerate(SIDES) if name in pair)


class Mesh(Description):
    """The domain and its resolution. Give exactly one of `interval`, `rectangle`, `box` and `geometry`.

    The sides of a built-in shape are "left" and "right" (x), "bottom" and "top" (y), and "front" and "back" (z).
    Whatever is not stated of the resolution is chosen automatically.

    Attributes:
        interval, rectangle, box: The lower and the upper end or corner, in metres.
        geometry: A mesh from `read_mesh`. For one of DOLFINx's, see `from_dolfinx`.
        cells: For a built-in shape, the number of cells: one count, or one for each axis.
        cell_type: "triangle" or "tetrahedron", in place of a built-in shape's quadrilaterals or hexahedra.
        degree: The polynomial degree of the elements, from 1 to 16.
        max_frequency: The highest frequency that the mesh must resolve, in Hz.
        accuracy: The relative L² error wanted in the sensors' records, from 1e-8 to 0.3.
        axisymmetric: Whether a 2D mesh stands for the solid that it sweeps out about `axis`.
        axis: The axis of symmetry, "x" or "y". The other coordinate is the radius.
    """

    is_split: ClassVar[bool] = False

    interval: tuple[Length, Length] | None = None
    rectangle: tuple[tuple[Length, Length], tuple[Length, Length]] | None = None
    box: tuple[tuple[Length, Length, Length], tuple[Length, Length, Length]] | None = None
    geometry: Geometry | None = None
    cells: Annotated[tuple[Count, ...], BeforeValidator(as_list)] | None = None
    cell_type: Annotated[str, one_of(*TENSOR_CELLS, *SIMPLEX_CELLS[1:])] | None = None
    degree: Annotated[int, BeforeValidator(whole_number(1, MAX_DEGREE))] | None = None
    max_frequency: Frequency | None = None
    accuracy: Annotated[Number, Field(ge=1e-8, le=0.3)] | None = None
    axisymmetric: bool = False
    axis: Annotated[str, one_of("x", "y")] = "x"

    @classmethod
    def from_dolfinx(cls, mesh: Any, cell_tags: Any = None, facet_tags: Any = None, **keys: Any) -> Self:
        """Return a copy of a `dolfinx.mesh.Mesh`, whose coordinates are in metres. Collective.

        Args:
            cell_tags: `MeshTags` of cells. Each tag is a region that is named by its number, like "2".
            facet_tags: `MeshTags` of facets, which name the boundaries alike. Without any on the outside, all of the
                outside is called "boundary".
            keys: `degree`, `max_frequency`, `accuracy`, `axisymmetric` and `axis`, as for any `Mesh`.
        """
        if "unit" in keys:
            raise InputError("unit: DOLFINx's meshes and functions are taken in metres; scale mesh.geometry.x instead.")
        for key in keys.keys() & {*SHAPE_KEYS, "cells", "cell_type"}:
            raise InputError(f"{key}: a DOLFINx mesh has its own shape and cells; remove the key.")
        # Descriptions must load without DOLFINx, so the converter is imported only when it is needed.
        converter = importlib.import_module("..io.meshes.from_dolfinx", __package__)
        return cls(geometry=converter.geometry_from_dolfinx(mesh, cell_tags, facet_tags), **keys)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        shapes = [key for key in SHAPE_KEYS if getattr(self, key) is not None]
        if len(shapes) != 1:
            raise InputError("give exactly one of interval, rectangle, box and file.")
        if self.geometry is not None:
            self._refuse(["cells", "cell_type"], "a mesh file has its own cells; remove the key.")
        low, high = self.corners
        if (low >= high).any():
            raise InputError(f".{shapes[0]}: give the lower end or corner first, then the upper one.")
        if (high - low).min() < 1e-30:
            raise InputError(f".{shapes[0]}: is too small to compute with; check the numbers and their unit.")
        if self.cells is not None and len(self.cells) not in (1, self.dimension):
            raise InputError(f".cells: give one count, or one for each of the {self.dimension} axes.")
        cell_types = {TENSOR_CELLS[self.dimension - 1], SIMPLEX_CELLS[self.dimension - 1]}
        if self.cell_type not in {None, *cell_types}:
            raise InputError(f".cell_type: a {self.dimension}D mesh takes {' or '.join(sorted(cell_types))}.")
        if self.axisymmetric:
            self._check_axis()
        else:
            self._refuse(["axis"], "applies only to an axisymmetric mesh; add axisymmetric = true, or remove it.")
        return self

    def _check_axis(self) -> None:
        low, high = self.corners
        radius = "xy"[self.radial]
        advice = f'If the mesh turns about {radius}, set mesh.axis = "{radius}".'
        if self.dimension != 2 or low[self.radial] < -1e-9 * high[self.radial]:
            raise InputError(
                f".axisymmetric: needs a 2D mesh with {radius} ≥ 0, which turns about {self.axis}. {advice}"
            )
        if self.geometry is None:
            return
        for name, facets in self.geometry.boundaries.items():
            if _AXIS_NAME.search(name):
                nodes = self.geometry.points[self.geometry.cells[facets[:, 0]]]
                # A coordinate vanishes along the boundary if it does so at two nodes of every cell there.
                vanishes = ((np.abs(nodes) < 1e-9 * high.max()).sum(axis=1) > 1).all(axis=0)
                if vanishes[1 - self.radial] and not vanishes[self.radial]:
                    raise InputError(f".axis: is {self.axis}, but the boundary '{name}' lies along {radius}. {advice}")

    @property
    def radial(self) -> int:
        """The index of the coordinate that is the radius of an axisymmetric mesh."""
        return int(self.axis == "x")

    @property
    def corners(self) -> Array:
        """The lower and upper corner of the bounding box, shape (2, dimension)."""
        if self.geometry is not None:
            return np.array([self.geometry.points.min(axis=0), self.geometry.points.max(axis=0)])
        return np.array(self.interval or self.rectangle or self.box).reshape(2, -1)

    @property
    def dimension(self) -> int:
        return self.corners.shape[1]

    @property
    def kind_of_cell(self) -> str:
        """The type of the cells, whether it was stated, read from a file or left to the default."""
        if self.geometry is not None:
            return self.geometry.cell_type
        return self.cell_type or TENSOR_CELLS[self.dimension - 1]

    @property
    def side_names(self) -> list[str]:
        if self.geometry is not None:
            return list(self.geometry.boundaries)
        return [name for pair in SIDES[: self.dimension] for name in pair]


class SplitMesh(Mesh):
    """A mesh whose simplices are split for the explicit scheme, into a quadrilateral or hexahedron at each vertex."""

    is_split = True
