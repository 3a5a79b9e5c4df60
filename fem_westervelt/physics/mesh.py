"""The domain: a built-in shape, or cells that were read from a file."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.description import Count, Description, one_of, whole_number
from ..quantities.units import Frequency, Length, Number, listed

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
TENSOR_CELLS = ("interval", "quadrilateral", "hexahedron")
SIMPLEX_CELLS = ("interval", "triangle", "tetrahedron")
MAX_DEGREE = 16
_AXIS_NAME = re.compile(r"axis|achse|\baxe\b|cent(er|re)[ _-]?line", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Cells as plain arrays.

    Attributes:
        points: Shape (points, dimension), in metres.
        cells: Shape (cells, nodes per cell), in DOLFINx's order of nodes.
        order: Polynomial degree of the cells' shape.
        regions: The cells of each named group.
        boundaries: Rows of (cell, facet within it) for each named side.
    """

    points: Array
    cells: Array
    cell_type: str
    order: int = 1
    regions: dict[str, Array] = field(default_factory=dict)
    boundaries: dict[str, Array] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def cell_sizes(self) -> tuple[Array, bool]:
        """What nine in ten cells stay under along each axis, and whether they are upright. If not, the longest edge."""
        return measure_cells(self, self, bool, partial(np.quantile, axis=0))

    @cached_property
    def _sizes(self) -> dict[bytes, tuple[Array, bool]]:
        return {}


def measure_cells(
    whole: Geometry, part: Geometry, everywhere: Callable[[bool], bool], quantile: Callable[[Array, float], Array]
) -> tuple[Array, bool]:
    """Work out `whole.cell_sizes` from a part of its cells. The two calls take in all the other parts."""
    extent = np.ptp(whole.points, axis=0).tobytes()  # a script may have scaled the points in place
    if extent not in whole._sizes:
        tensor = whole.cell_type in TENSOR_CELLS
        pairs = itertools.combinations(range(2**whole.dimension if tensor else whole.dimension + 1), 2)
        ends = part.points[part.cells[:, [(a, b) for a, b in pairs if not tensor or (a ^ b).bit_count() == 1]]]
        edges = np.abs(ends[:, :, 0] - ends[:, :, 1])
        lengths = np.linalg.norm(edges, axis=-1)
        upright = everywhere(np.allclose(edges.max(axis=-1), lengths, rtol=1e-6, atol=0))
        sizes = quantile((edges if upright else lengths[..., None]).max(axis=1), 0.9)
        whole._sizes[extent] = np.resize(sizes, whole.dimension), upright
    return whole._sizes[extent]


def side_of(name: str) -> tuple[int, int]:
    """The axis of a built-in side, and 0 for its low end or 1 for its high end."""
    return next((axis, pair.index(name)) for axis, pair in enumerate(SIDES) if name in pair)


class Mesh(Description):
    """One of `interval`, `rectangle`, `box` (lower and upper corner) and `geometry` (from `read_mesh`).

    Attributes:
        accuracy: The relative L2 error wanted in the sensors' records. It chooses whatever is not stated.
        axis: What an axisymmetric mesh turns about.
    """

    is_split: ClassVar[bool] = False

    interval: tuple[Length, Length] | None = None
    rectangle: tuple[tuple[Length, Length], tuple[Length, Length]] | None = None
    box: tuple[tuple[Length, Length, Length], tuple[Length, Length, Length]] | None = None
    geometry: Geometry | None = None
    cells: Annotated[tuple[Count, ...], BeforeValidator(listed)] | None = None
    cell_type: Annotated[str, one_of(*TENSOR_CELLS, *SIMPLEX_CELLS[1:])] | None = None
    degree: Annotated[int, BeforeValidator(whole_number(1, MAX_DEGREE))] | None = None
    max_frequency: Frequency | None = None
    accuracy: Annotated[Number, Field(ge=1e-8, le=0.3)] | None = None
    axisymmetric: bool = False
    axis: Annotated[str, one_of("x", "y")] = "x"

    @model_validator(mode="after")
    def _one_sound_shape(self) -> Self:
        shapes = [key for key in ("interval", "rectangle", "box", "geometry") if getattr(self, key) is not None]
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
        fitting = {TENSOR_CELLS[self.dimension - 1], SIMPLEX_CELLS[self.dimension - 1]}
        if self.cell_type not in {None, *fitting}:
            raise InputError(f".cell_type: a {self.dimension}D mesh takes {' or '.join(sorted(fitting))}.")
        if self.axisymmetric:
            self._check_axis()
        else:
            self._refuse(["axis"], "applies only to an axisymmetric mesh; add axisymmetric = true, or remove it.")
        return self

    def _check_axis(self) -> None:
        (low, high), radius = self.corners, "xy"[self.radial]
        advice = f'If the mesh turns about {radius}, set mesh.axis = "{radius}".'
        if self.dimension != 2 or low[self.radial] < -1e-9 * high[self.radial]:
            raise InputError(
                f".axisymmetric: needs a 2D mesh with {radius} ≥ 0, which turns about {self.axis}. {advice}"
            )
        for name, facets in self.geometry.boundaries.items() if self.geometry else ():
            assert self.geometry
            if _AXIS_NAME.search(name):
                on_zero = (np.abs(self.geometry.points[self.geometry.cells[facets[:, 0]]]) < 1e-9 * high.max()).sum(
                    axis=1
                ) > 1
                if on_zero[:, 1 - self.radial].all() and not on_zero[:, self.radial].all():
                    raise InputError(f".axis: is {self.axis}, but the boundary '{name}' lies along {radius}. {advice}")

    @property
    def radial(self) -> int:
        """The coordinate that is the radius of an axisymmetric mesh."""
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
        if self.geometry is not None:
            return self.geometry.cell_type
        return self.cell_type or TENSOR_CELLS[self.dimension - 1]

    @property
    def side_names(self) -> list[str]:
        if self.geometry is not None:
            return list(self.geometry.boundaries)
        return [name for pair in SIDES[: self.dimension] for name in pair]


class SplitMesh(Mesh):
    """Triangles or tetrahedra as the explicit stepper takes them: a quadrilateral or hexahedron at each vertex."""

    is_split = True
