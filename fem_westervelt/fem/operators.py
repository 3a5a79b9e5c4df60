"""What depends on the mesh alone, assembled once and shared by all solves."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from ..errors import InputError
from ..parallel import largest
from ..physics.problem import Problem
from .absorbing import MatchedLayer, matched_layer
from .aperture import apertures
from .axis import axis_values
from .forms import Forms
from .sampling import sampling_matrix
from .space import Space


class Operators:
    """Collective, also its cached properties.

    Attributes:
        axis: Gives the massless nodes of an axisymmetric mesh from their neighbours.
        layer_speed, layer_shift: See `matched_layer`.
        dirichlet: The nodes of each Dirichlet side; no node is in two.
        fixed: The sorted nodes that have no equation of their own.
    """

    def __init__(self, space: Space, problem: Problem, lumped: bool, compiled_layers: bool) -> None:
        self.space, self.lumped, self.compiled_layers, self._problem = space, lumped, compiled_layers, problem
        self.layer_speed, self.layer_shift = max(medium.sound_speed for medium in problem.media), 1 / problem.time.end
        self._forms = Forms(space, lumped)
        self.mass = self._forms.mass()
        self.boundary_mass = {
            name: self._forms.boundary_mass(name)
            for name, side in problem.boundary.items()
            if side.type in ("robin", "impedance")
        }
        self.axis = axis_values(space, lumped)
        self.apertures = apertures(space, problem)

        taken = np.diff(self.axis.indptr) > 0
        self.dirichlet = {}
        # A driven side wins the corners that it shares with a silent one.
        for name, side in sorted(problem.boundary.items(), key=lambda item: item[1].pressure is None):
            if side.type == "neumann":
                continue
            on_side = space.nodes_on(name) if side.type != "absorbing" else None
            if on_side is not None and space.domain.axisymmetric:
                reach = largest(space.comm, space.points[on_side, problem.mesh.radial].max(initial=0))
                if reach < 1e-9 * problem.mesh.corners[1, problem.mesh.radial]:
                    raise InputError(
                        f"boundary.{name}: this is the axis, which takes no condition. Remove it, or check mesh.axis."
                    )
            if side.type == "dirichlet":
                self.dirichlet[name] = np.flatnonzero(on_side & ~taken)
                taken |= on_side
        self.fixed = np.flatnonzero(taken).astype(np.int32)

    @cached_property
    def stiffness(self) -> Sparse:
        """Weighted by 1/ρ."""
        density = self.space.by_medium([medium.rho for medium in self._problem.media])
        return sparse.csr_array(sparse.diags_array(1 / density) @ self._forms.stiffness())

    def matched_layer(self, problem: Problem, mass: Sparse) -> MatchedLayer:
        """Empty where the kernel has the layers."""
        density = np.array([medium.rho for medium in problem.media])
        cells = np.flatnonzero(self.space.in_layer & (not self.compiled_layers))
        return matched_layer(self.space, cells, self.lumped, mass, density, self.layer_speed, self.layer_shift)

    def off_axis(self, matrix: Sparse) -> Sparse:
        """Move a matrix's columns for the massless nodes on to the nodes that determine them."""
        if not self.axis.nnz:
            return matrix
        others = sparse.diags_array(1.0 * (np.diff(self.axis.indptr) == 0))
        return sparse.csr_array(matrix @ (others + self.axis))

    def sampler(self, points: Array) -> tuple[Sparse, Array]:
        """See `sampling_matrix`."""
        matrix, found = sampling_matrix(self.space, points)
        return self.off_axis(matrix), found

    def stated_points(self, nodes: Array | slice) -> Array:
        """Where to evaluate the user's functions: an absorbing layer takes the values at its face."""
        return np.clip(self.space.points[nodes], *self._problem.mesh.corners)

    def with_axis(self, values: Array) -> Array:
        """Node values with those of the massless nodes, which a stepper does not keep, filled in."""
        return np.where(np.diff(self.axis.indptr), self.axis @ values, values) if self.axis.nnz else values
