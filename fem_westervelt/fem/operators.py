"""The matrices that depend on the mesh alone, which are assembled once and shared by all solves."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from ..errors import InputError
from ..parallel import global_max, on_each_rank
from ..physics.local import property_at, speed_range
from ..physics.problem import Problem
from .absorbing import MatchedLayer, matched_layer
from .aperture import apertures
from .axis import axis_matrix
from .coefficients import Coefficients, any_varies
from .forms import Forms
from .quadrature import Quadrature
from .sampling import sampling_matrix
from .space import Space


class Operators:
    """The masses, apertures and constraints of a space. Construction and `stiffness` are collective.

    Attributes:
        compiled_layers: Whether the kernel applies the absorbing layers, so that they need no matrices.
        coefficients: The properties of the problem's media at the nodes.
        boundary_mass: The mass matrix of each Robin or impedance side.
        axis: The matrix that gives the massless nodes of an axisymmetric mesh from their neighbours.
        layer_speed, layer_shift: The sound speed and the frequency shift of the absorbing layers.
        dirichlet: The nodes of each Dirichlet side. No node is in two.
        fixed: The sorted nodes that have no equation of their own: the Dirichlet and the massless ones.
    """

    def __init__(self, space: Space, problem: Problem, lumped: bool, compiled_layers: bool) -> None:
        self.space, self.lumped, self.compiled_layers, self._problem = space, lumped, compiled_layers, problem
        self.layer_speed = speed_range(problem)[1]
        self.coefficients = Coefficients(space, problem)
        self.layer_shift = 1 / problem.time.end
        self._forms = Forms(space, lumped)
        self.mass = self._forms.mass()
        self.boundary_mass = {
            name: self._forms.boundary_mass(name)
            for name, side in problem.boundary.items()
            if side.type in ("robin", "impedance")
        }
        self.axis = axis_matrix(space, lumped)
        self.apertures = apertures(space, problem)

        is_fixed = self._is_massless()
        self.dirichlet = {}
        # Driven sides come first, so that they get the corners that they share with sides at zero pressure.
        for name, side in sorted(problem.boundary.items(), key=lambda item: item[1].pressure is None):
            if side.type in ("neumann", "absorbing"):
                continue
            on_side = space.nodes_on(name)
            if space.domain.axisymmetric:
                self._refuse_if_axis(name, on_side)
            if side.type == "dirichlet":
                self.dirichlet[name] = np.flatnonzero(on_side & ~is_fixed)
                is_fixed |= on_side
        self.fixed = np.flatnonzero(is_fixed).astype(np.int32)

    def _is_massless(self) -> Array:
        return np.diff(self.axis.indptr) > 0

    def _refuse_if_axis(self, name: str, on_side: Array) -> None:
        mesh = self._problem.mesh
        radius = global_max(self.space.comm, self.space.points[on_side, mesh.radial].max(initial=0))
        if radius < 1e-9 * mesh.corners[1, mesh.radial]:
            raise InputError(
                f"boundary.{name}: this is the axis, which takes no condition. Remove it, or check mesh.axis."
            )

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.space)

    @cached_property
    def gauss_coefficients(self) -> Coefficients:
        """The properties of the problem's media at the points of `quadrature`. Its first use is collective."""
        return Coefficients(self.space, self._problem, self.quadrature)

    @cached_property
    def stiffness(self) -> Sparse:
        """The matrix of ∫ ∇w·∇v / ρ dx."""
        weight = 1 / self.coefficients["density"]
        if not any_varies(self._problem, "density"):
            return sparse.csr_array(sparse.diags_array(weight) @ self._forms.stiffness())
        if not self.lumped:
            weight = self.quadrature.function(1 / self.gauss_coefficients["density"])
        return self._forms.stiffness(weight)

    def weighted_boundary_mass(self, side: str, weight: Array, varies: bool) -> Sparse:
        """Return the mass matrix of a side with a weight at each node, which `varies` within a medium or does not."""
        if varies and not self.lumped:
            return self._forms.boundary_mass(side, weight)
        return scaled_rows(self.boundary_mass[side], weight)

    def matched_layer(self, problem: Problem, mass: Sparse | None) -> MatchedLayer:
        """Return the matrices of the absorbing layers, which are empty if the kernel applies them. Collective."""
        space, density = self.space, partial(property_at, problem, "density")
        cells = np.zeros(0, dtype=int) if self.compiled_layers else np.flatnonzero(space.in_layer)
        arguments = space, cells, self.lumped, mass, density, self.layer_speed, self.layer_shift
        return on_each_rank(space.comm, lambda: matched_layer(*arguments))

    def eliminate_axis(self, matrix: Sparse) -> Sparse:
        """Move a matrix's columns for the massless nodes on to the nodes that determine them."""
        if not self.axis.nnz:
            return matrix
        return sparse.csr_array(matrix @ (sparse.diags_array(1.0 * ~self._is_massless()) + self.axis))

    def with_axis(self, values: Array) -> Array:
        """Return node values with those of the massless nodes, which a stepper does not keep, filled in."""
        return np.where(self._is_massless(), self.axis @ values, values) if self.axis.nnz else values

    def sampler(self, points: Array) -> tuple[Sparse, Array]:
        """Return the `sampling_matrix` without massless nodes, and a mask of the points in the mesh. Collective."""
        matrix, found = sampling_matrix(self.space, points)
        return self.eliminate_axis(matrix), found

    def evaluation_points(self, nodes: Array | slice) -> Array:
        """Return where to evaluate the user's functions for some nodes. A layer takes the values at its inner face."""
        return np.clip(self.space.points[nodes], *self._problem.mesh.corners)


def scaled_rows(matrix: Sparse, factors: Array) -> Sparse:
    result = sparse.csr_array(sparse.diags_array(factors) @ matrix)
    result.eliminate_zeros()
    return result
