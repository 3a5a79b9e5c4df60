"""A simulation's field as a DOLFINx function, on the mesh that was stepped or interpolated into a user's space."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import basix.ufl
import numpy as np
import ufl
from scipy.spatial import KDTree

from ..arrays import Array
from ..errors import InputError, suggest_known
from ..fem import reference
from ..fem.cellwise import CellwiseFunction, lagrange_space
from ..fem.dolfinx_build import dolfinx
from ..fem.meshing.collectives import dense_numbering, local_indices
from ..fem.meshing.local_partition import LocalPartition
from ..parallel import MPI, WORLD, Communicator, any_rank, on_each_rank, on_root
from ..physics.mesh import Geometry
from ..sharing import concatenate_over_ranks

if TYPE_CHECKING:
    from .results import Field

# A point of a discontinuous space is looked up this fraction of the way to its cell's centre, which puts it on that
# cell's side of a jump. It is far above the rounding of a float32 mesh, and far below the size of our cells.
_INWARD_STEP = 1e-4
_SAME_POINT = 1e-10  # Two nodes are copies of each other if they are closer than this fraction of the mesh.


class FieldExport:
    """Turns the arrays of one field into DOLFINx functions. Construction and all methods are collective.

    Args:
        field: What this rank holds of the field: all of it, a part of it, or None.
        comm: The ranks of the run, or None for a result that was loaded. Each rank then has the whole field, and a
            function without a space of the user's is distributed over all ranks.
    """

    def __init__(self, field: "Field | None", comm: Communicator | None) -> None:
        if comm is None and field is not None and field.rank is not None:
            raise InputError("this copy of a result has only one rank's part of the field; use what simulate returned.")
        self._holders = MPI.COMM_SELF if comm is None else comm
        self._mesh_comm = WORLD if comm is None else comm
        field = _with_mesh(field) if field is not None else None
        no_cells = on_root(self._holders, lambda: _without_cells(field))
        self._field = field = field or no_cells
        assert field.mesh_cells is not None and field.mesh_points is not None and field.mesh_point_numbers is not None
        self._shapes, self._point_numbers = concatenate_over_ranks(
            self._holders, [field.mesh_points[field.mesh_cells], field.mesh_point_numbers[field.mesh_cells]]
        )
        self._spaces: dict[bool, Any] = {}

    def function(self, name: str, space: Any) -> Any:
        field = self._field
        if not isinstance(name, str) or name not in field.values:
            advice = "" if len(field.values) > 1 else " For the maps, set output.maps = true."
            raise InputError(f"name: the field has no {name!r:.40}. {suggest_known(str(name), field.values)}{advice}")
        if space is not None:
            _check_space(space)
        (values,) = concatenate_over_ranks(self._holders, [field.values[name][field.cells]])
        function = self._on_own_mesh(values) if space is None else self._interpolated(values, space)
        function.name = name
        return function

    def _on_own_mesh(self, values: Array) -> Any:
        """Return the function with these values in each cell. It is continuous unless two cells disagree."""
        values = values[self._mesh.topology.original_cell_index]
        function = self._filled(values, discontinuous=False)
        jumps = np.abs(function.x.array[function.function_space.dofmap.list] - values)
        return self._filled(values, discontinuous=True) if any_rank(self._mesh.comm, jumps.any()) else function

    def _filled(self, values: Array, discontinuous: bool) -> Any:
        if discontinuous not in self._spaces:
            self._spaces[discontinuous] = lagrange_space(self._mesh, self._field.degree, discontinuous)
        function = dolfinx.fem.Function(self._spaces[discontinuous])
        function.x.array[function.function_space.dofmap.list] = values
        function.x.scatter_forward()
        return function

    @cached_property
    def _mesh(self) -> Any:
        """The field's cells as a DOLFINx mesh, partitioned and ghosted as DOLFINx's built-in meshes are."""
        comm, field = self._mesh_comm, self._field
        cells = local_indices(len(self._shapes), comm)
        keys, first_uses, nodes = np.unique(self._point_numbers[cells], return_index=True, return_inverse=True)
        dimension = self._shapes.shape[2]
        points = self._shapes[cells].reshape(-1, dimension)[first_uses]
        geometry = Geometry(points, nodes.reshape(len(cells), self._shapes.shape[1]), field.cell_type, field.mesh_order)
        partition = LocalPartition(comm, geometry, cells, dense_numbering(comm, keys))
        variant = basix.LagrangeVariant.equispaced
        shape = ufl.Mesh(basix.ufl.element("P", field.cell_type, field.mesh_order, variant, shape=(dimension,)))
        ghosted = (
            dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2) if comm.size > 1 else None
        )
        cell_points = partition.point_numbers[geometry.cells]
        return dolfinx.mesh.create_mesh(comm, cell_points, shape, partition.owned_points(), ghosted)

    def _interpolated(self, values: Array, space: Any) -> Any:
        field = self._field
        source = CellwiseFunction(field.cell_type, field.mesh_order, self._shapes, field.degree, values)
        layout = space.dofmap.dof_layout
        is_discontinuous = len(layout.entity_dofs(space.mesh.topology.dim, 0)) == layout.num_dofs
        cell_count = len(space.dofmap.list)
        # A point is off the line or the plane of a 1D or 2D field beyond this distance.
        tolerance = _SAME_POINT * np.ptp(self._shapes, axis=(0, 1)).max()

        def evaluate(x: Array) -> Array:
            points, seen_from, repeats = x.T.astype(float), None, np.arange(x.shape[1])
            if is_discontinuous:
                by_cell = points.reshape(cell_count, -1, 3)
                inside = by_cell + _INWARD_STEP * (by_cell.mean(axis=1, keepdims=True) - by_cell)
                seen_from = self._in_field_coordinates(inside.reshape(-1, 3))[:, : source.dimension]
            else:  # DOLFINx lists a point once for each cell that has it.
                points, repeats = np.unique(points, axis=0, return_inverse=True)
            coordinates = self._in_field_coordinates(points)
            found = source.at(coordinates[:, : source.dimension], seen_from)
            is_outside = np.isnan(found) | (np.abs(coordinates[:, source.dimension :]) > tolerance).any(axis=1)
            if is_outside.any():
                raise InputError(
                    f"space: its point {points[is_outside][0].round(9).tolist()} lies outside the simulated domain. "
                    "Use a mesh within that domain, in metres."
                )
            return found[repeats.ravel()]

        function = dolfinx.fem.Function(space, dtype=space.mesh.geometry.x.dtype)
        on_each_rank(space.mesh.comm, lambda: function.interpolate(evaluate) if cell_count else None)
        function.x.scatter_forward()
        return function

    def _in_field_coordinates(self, points: Array) -> Array:
        """Return points of shape (points, 3), turned about the axis of an axisymmetric field into its half plane."""
        if not self._field.axisymmetric:
            return points
        radial, turned = int(self._field.axis == "x"), points * [1, 1, 0]
        turned[:, radial] = np.hypot(points[:, radial], points[:, 2])
        return turned


def _check_space(space: Any) -> None:
    if not isinstance(space, dolfinx.fem.FunctionSpace):
        raise InputError(
            f"space: must be a dolfinx.fem.FunctionSpace, not an object of type {type(space).__name__}. "
            'Make one like dolfinx.fem.functionspace(mesh, ("Lagrange", 2)).'
        )
    if space.value_shape != () or space.component():
        raise InputError("space: must be a scalar space of its own; for a component, pass space.sub(i).collapse()[0].")


def _without_cells(field: "Field | None") -> "Field":
    """Return the empty part of a field, for the ranks that hold none of it."""
    if field is None:
        raise InputError(
            "this result has no field. A completed finite-element run has one unless output.field = false. To have it "
            "in a saved result, set output.field = true and leave output.parallel off."
        )
    arrays = {name: value[:0] for name, value in vars(field).items() if isinstance(value, np.ndarray)}
    return replace(field, **arrays, values={name: values[:0] for name, values in field.values.items()})  # type: ignore[arg-type]


def _with_mesh(field: "Field") -> "Field":
    """Return the field with the shape of its cells. A result stored without that takes it from its nodes."""
    if field.mesh_cells is not None:
        return field
    points = np.empty_like(field.points)
    points[field.cells] = reference.to_equispaced(field.cell_type, field.degree).T @ field.points[field.cells]
    copies = KDTree(points).query_ball_point(points, _SAME_POINT * np.ptp(points, axis=0).max())
    numbers = np.array([min(indices) for indices in copies])
    return replace(
        field, mesh_points=points, mesh_cells=field.cells, mesh_point_numbers=numbers, mesh_order=field.degree
    )
