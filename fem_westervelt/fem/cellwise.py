"""A finite element function as plain arrays, which any rank can evaluate at any point without the others.

DOLFINx evaluates a function on another mesh only collectively, and gives 0 where it finds no cell. Planning and
checkpoints evaluate a problem's functions on one rank at a time, so a user's `Function` is copied into this form. Our
own field takes it too, on its way to a user's space.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..parallel import MPI, any_rank
from ..sharing import concatenate_over_ranks
from . import reference
from .dolfinx_build import dolfinx
from .meshing.collectives import bounding_box
from .user_mesh import cell_type_and_order, equispaced_points, owned_cell_count

# Two meshes of one curved domain differ along its wall. So a point counts as covered if it misses a cell by less than
# both of these fractions, of that cell and of the whole mesh. They allow for a circle drawn with twelve straight edges.
_MARGIN_OF_CELL, _MARGIN_OF_MESH = 0.25, 0.02
_ROUNDING = 1e-6  # This fraction of the mesh is all the margin in 1D, where no wall is curved. It allows for float32.
# Within the margin, a polynomial is extrapolated by up to this fraction of its cell, divided by the square of its
# degree. That magnifies its error at most 27 times (cosh 4). Farther out, the value there is held.
_EXTRAPOLATION = 4
_ON_FACET = 1e-9  # A point is shared by the cells that it misses by less than this fraction.
_BULGE = 0.1  # A curved cell may reach beyond the box around its nodes by this fraction of the box.
_VALUES_PER_CHUNK = 2**16  # The points of a chunk times the nodes of a cell, which bounds the temporary arrays.


@dataclass(frozen=True, eq=False)
class CellwiseFunction:
    """A polynomial on each cell of a whole mesh. It may jump between cells, and is the mean of their values there.

    Attributes:
        order: The polynomial degree of the cells' shape.
        nodes: The equispaced points that define each cell's shape, shape (cells, points, dimension).
        values: The values at each cell's Gauss–Lobatto points of the given `degree`, shape (cells, points).
    """

    cell_type: str
    order: int
    nodes: Array
    degree: int
    values: Array

    @property
    def dimension(self) -> int:
        return self.nodes.shape[2]

    def __call__(self, **coordinates: Array) -> Array:
        """Return the values at arrays of x, y and z, as `quantities.functions.Function` asks for them."""
        arrays = np.broadcast_arrays(*(coordinates[axis] for axis in "xyz"[: self.dimension]))
        points = np.column_stack([array.ravel() for array in arrays])
        # A source is evaluated at the same points in every block of steps, so the latest answer is kept.
        latest = vars(self).get("_latest")
        if latest is None or not np.array_equal(latest[0], points):
            latest = vars(self)["_latest"] = points, self.at(points)
        return latest[1].reshape(arrays[0].shape).copy()

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def at(self, points: Array, seen_from: Array | None = None) -> Array:
        """Return the values at points of shape (points, dimension), or NaN where the mesh does not cover one.

        Args:
            seen_from: A point close to each of `points`, which chooses the cell and thus the side of a jump.
        """
        element = reference.lagrange(self.cell_type, self.degree)
        values = np.empty(len(points))
        chunk_size = max(1, _VALUES_PER_CHUNK // element.dim)
        for first in range(0, len(points), chunk_size):
            chunk = slice(first, first + chunk_size)
            point, cell, coordinates = self._locate((points if seen_from is None else seen_from)[chunk])
            if seen_from is not None:
                coordinates = reference.pull_back(self.cell_type, self.order, self.nodes[cell], points[chunk][point])
            coordinates = reference.clipped(self.cell_type, coordinates, _EXTRAPOLATION / self.degree**2)
            basis = reference.tabulate(element, coordinates, with_derivatives=False)[0]
            in_cells = np.einsum("pn,pn->p", basis, self.values[cell])
            count = len(values[chunk])
            with np.errstate(invalid="ignore"):
                values[chunk] = np.bincount(point, in_cells, count) / np.bincount(point, minlength=count)
        return values

    def _locate(self, points: Array) -> tuple[Array, Array, Array]:
        """Return (point, cell, X) for all the cells that hold each point, or else for the nearest within its margin."""
        point, cell, coordinates = self._candidates(self._tree, points)
        holds = reference.distance_outside(self.cell_type, coordinates) <= _ON_FACET
        inside = point[holds], cell[holds], coordinates[holds]
        missed = np.setdiff1d(np.arange(len(points)), inside[0])
        if not len(missed):
            return inside

        point, cell, coordinates = self._candidates(self._tree_with_margins, points[missed])
        shape = reference.lagrange(self.cell_type, self.order, equispaced=True)
        weights = reference.tabulate(shape, reference.clipped(self.cell_type, coordinates), with_derivatives=False)[0]
        gaps = np.linalg.norm(np.einsum("pn,pni->pi", weights, self.nodes[cell]) - points[missed[point]], axis=1)
        least_gaps = np.full(len(missed), np.inf)
        np.minimum.at(least_gaps, point, gaps)
        margins = self._margins[cell]
        nearest = (gaps <= margins) & (gaps <= least_gaps[point] + _ON_FACET * margins)
        outside = missed[point[nearest]], cell[nearest], coordinates[nearest]
        return np.r_[inside[0], outside[0]], np.r_[inside[1], outside[1]], np.r_[inside[2], outside[2]]

    def _candidates(self, tree: Any, points: Array) -> tuple[Array, Array, Array]:
        """Return (point, cell, X) for each box of the tree that holds a point, if the cell's map reaches that point."""
        found = dolfinx.geometry.compute_collisions_points(tree, np.pad(points, [(0, 0), (0, 3 - self.dimension)]))
        point, cell = np.repeat(np.arange(len(points)), np.diff(found.offsets)), found.array
        coordinates = reference.pull_back(self.cell_type, self.order, self.nodes[cell], points[point])
        reached = np.isfinite(coordinates[:, 0])
        return point[reached], cell[reached], coordinates[reached]

    def _boxes(self) -> Array:
        """Return the lower and the upper corner of a box around each cell, shape (cells, 2, dimension)."""
        low, high = self.nodes.min(axis=1), self.nodes.max(axis=1)
        padding = (high - low) * (_BULGE if self.order > 1 else _ON_FACET)
        return np.stack([low - padding, high + padding], axis=1)

    @cached_property
    def _margins(self) -> Array:
        """The distance in metres by which a point may miss each cell."""
        of_cells = np.linalg.norm(np.ptp(self.nodes, axis=1), axis=1)
        of_mesh = np.linalg.norm(np.ptp(self.nodes, axis=(0, 1)))
        return np.minimum(_MARGIN_OF_CELL * of_cells, (_MARGIN_OF_MESH if self.dimension > 1 else _ROUNDING) * of_mesh)

    @cached_property
    def _tree(self) -> Any:
        return _box_tree(self._boxes())

    @cached_property
    def _tree_with_margins(self) -> Any:
        """The margins multiply the candidates, so this tree is searched only for the points that no cell holds."""
        return _box_tree(self._boxes() + self._margins[:, None, None] * [[-1], [1]])


def _box_tree(boxes: Array) -> Any:
    """Return DOLFINx's search tree for boxes, which are given by their corners in the shape (boxes, 2, dimension).

    DOLFINx builds a tree only around a mesh's cells and pads them all alike, so each box's diagonal is made a cell.
    """
    corners = np.pad(boxes.reshape(2 * len(boxes), -1), [(0, 0), (0, 3 - boxes.shape[2])])
    element = dolfinx.fem.coordinate_element(dolfinx.mesh.CellType.interval, 1)
    diagonals = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(len(corners)).reshape(-1, 2), element, corners)
    # DOLFINx may have reordered the cells. Writing their points again makes cell i the diagonal of box i.
    diagonals.geometry.x[diagonals.geometry.dofmaps[0].ravel()] = corners
    return dolfinx.geometry.bb_tree(diagonals, 1)


def copy_of_function(function: Any) -> CellwiseFunction:
    """Return an exact copy of a scalar `dolfinx.fem.Function` on every rank. It is collective on the function's mesh.

    The ranks of a machine share the copy's arrays.
    """
    if not isinstance(function, dolfinx.fem.Function):
        raise InputError(
            f"is a UFL expression ({type(function).__name__}); interpolate it into a dolfinx.fem.Function, "
            "or give a number or a formula."
        )
    mesh, element = function.function_space.mesh, function.ufl_element()
    if function.ufl_shape != () or np.issubdtype(function.dtype, np.complexfloating):
        raise InputError("must have one real value at each point; take a component with sub(), or the real part.")
    if element.is_quadrature or element.polyset_type != basix.PolysetType.standard:
        raise InputError("must be a polynomial on each cell; project it on to a Lagrange or DG space.")
    cell_type, order = cell_type_and_order(mesh)
    comm, dimension, owned = mesh.comm, mesh.topology.dim, slice(owned_cell_count(mesh))
    points = equispaced_points(mesh)
    extent = np.ptp(bounding_box(comm, points), axis=0)
    if extent[dimension:].max(initial=0) > _ON_FACET * extent.max():
        raise InputError("is defined on a curve or a surface in space; give a Function on a mesh of the whole domain.")

    source = function.collapse() if function.function_space.component() else function.copy()
    source.x.scatter_forward()  # The user may have set only the values that each rank owns.
    degree = max(element.embedded_superdegree, 1)
    broken = dolfinx.fem.Function(lagrange_space(mesh, degree, discontinuous=True), dtype=function.dtype)
    broken.interpolate(source)
    values = broken.x.array[broken.function_space.dofmap.list[owned]].astype(float)
    if any_rank(comm, not np.isfinite(values).all()):
        raise InputError("has values that are not finite; check how the Function was computed.")
    nodes, values = concatenate_over_ranks(comm, [points[mesh.geometry.dofmaps[0][owned], :dimension], values])
    return CellwiseFunction(cell_type, order, nodes, degree, values)


def lagrange_space(mesh: Any, degree: int, discontinuous: bool) -> Any:
    """Return the DOLFINx space whose values on a cell are those of `reference.lagrange`, in the same order."""
    variant, dtype = basix.LagrangeVariant.gll_warped, mesh.geometry.x.dtype
    element = basix.ufl.element("P", mesh.basix_cell(), degree, variant, discontinuous=discontinuous, dtype=dtype)
    return dolfinx.fem.functionspace(mesh, element)
