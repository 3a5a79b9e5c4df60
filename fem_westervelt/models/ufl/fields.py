"""The DOLFINx functions and constants of the form, and how values at the nodes of `fem.space` get into them."""

from collections.abc import Sequence
from typing import Any, NoReturn

import basix.ufl
import numpy as np
import ufl

from ...arrays import Array
from ...fem.coefficients import any_varies
from ...fem.dolfinx_build import dolfinx
from ...fem.quadrature import Quadrature
from ...fem.system import System
from ...physics.nonlinearity import Nonlinearity
from ..stepping.inertia import PointInertia
from ..stepping.tables.nodal import NodalNonlinearity
from .measures import named_measures, weighted
from .memory import Memory


class IntegralOfF:
    """F(p) = ∫₀ᵖ f as a UFL expression, for any f. It is the tangent line of F at each quadrature point.

    At the pressure of the latest `update`, its value is exactly F, and UFL finds its derivative to be exactly f.
    Since f enters only by these values, another f needs no compiling.
    """

    def __init__(self, quadrature: Quadrature) -> None:
        self._quadrature = quadrature
        self.intercept, self.f = (dolfinx.fem.Function(quadrature.function_space) for _ in range(2))
        self._intercepts, self._slopes = self.intercept.x.array, self.f.x.array

    def __call__(self, pressure: Any) -> Any:
        return self.intercept + self.f * pressure

    @property
    def at_points(self) -> Array:
        """The rows p, F(p) and f(p) of the latest `update`, in the order of the quadrature's points."""
        return self._values

    def set_nonlinearity(self, nonlinearity: NodalNonlinearity) -> None:
        self._values = np.zeros((3, len(self._slopes)))  # p, F(p) and f(p)
        self._evaluate = nonlinearity.bind(self._values[0], self._values[1:])
        self._latest_pressure: bytes | None = None

    def update(self, nodal_pressure: Array) -> None:
        if (key := nodal_pressure.tobytes()) == self._latest_pressure:  # It was the last iterate, or the guess.
            return
        self._latest_pressure, dofs, (pressure, integral, f) = key, self._quadrature.dofs, self._values
        pressure[:] = self._quadrature.from_nodes(nodal_pressure)
        self._evaluate()
        self._intercepts[dofs], self._slopes[dofs] = integral - f * pressure, f


class _Time(dolfinx.fem.Constant):
    """A constant that does not convert to a number, since a term with `math.sin(s.t)` would silently stand still."""

    def __float__(self) -> NoReturn:
        raise TypeError("the time changes from step to step, so use UFL's functions on it, as in ufl.sin(s.t)")

    __complex__ = __float__


class StepFields:
    """All that the residual of a step depends on. Construction is collective.

    Attributes:
        function_space: The space of `p`, which is the pressure at the end of the step, and of the test function `v`.
        node_space: A space that holds a value for each node, and so may jump between media.
        node_of_dof: The node of each local degree of freedom of `node_space`.
        p_old, psi_old: The pressure and the potential at the start of the step.
        t, dt: The time at the middle of the step, and its length.
        F, F_old: The integral of f, at `p` and at `p_old`.
        w_memory, w_t_memory, w_gain, w_t_gain: The parts of w and of w_t; see `memory`.
        source: r̃ at the middle of the step, at the quadrature points.
        robin, admittance: γ / ρ of each Robin side, and 1 / Z of each impedance side.
        coefficients: The media at the quadrature points.
        inertia: What applies the loss, if that or the sound speed varies in space.
    """

    def __init__(self, system: System) -> None:
        space, problem, media = system.space, system.problem, system.problem.media
        self._space, self.mesh, self.function_space = space, space.mesh, space.function_space
        self.quadrature, self.memory = system.operators.quadrature, Memory(system)
        self.coefficients = system.gauss_coefficients
        self.inertia = PointInertia(system, at_nodes=False) if system.has_point_inertia else None
        self.dx, self.ds = named_measures(space, self.quadrature.degree)
        self.x, self.v = ufl.SpatialCoordinate(self.mesh), ufl.TestFunction(self.function_space)
        self.t, self.dt = _Time(self.mesh, system.step / 2), dolfinx.fem.Constant(self.mesh, system.step)

        self.node_space = self.function_space
        if len(media) > 1:
            variant = basix.LagrangeVariant.gll_warped
            element = basix.ufl.element("DG", space.cell_type, space.degree, lagrange_variant=variant)
            self.node_space = dolfinx.fem.functionspace(self.mesh, element)
        self.p = dolfinx.fem.Function(self.function_space, name="p")
        self.p_old, self.psi_old, self.w_memory, self.w_t_memory = (
            dolfinx.fem.Function(self.node_space, name=name) for name in ("p_old", "psi_old", "w_memory", "w_t_memory")
        )
        self.node_of_dof = np.zeros(len(self.p_old.x.array), dtype=np.intp)
        self.node_of_dof[self.node_space.dofmap.list] = space.cell_nodes
        self._dof_of_node = np.zeros(space.nodes, dtype=np.intp)
        self._dof_of_node[self.node_of_dof] = np.arange(len(self.node_of_dof))

        self.F, self.F_old = IntegralOfF(self.quadrature), IntegralOfF(self.quadrature)
        self.source = dolfinx.fem.Function(self.quadrature.function_space, name="source")
        self._cell_space = dolfinx.fem.functionspace(self.mesh, ("DG", 0))
        self.rho, self.c = self._coefficient("density"), self._coefficient("sound_speed")
        if self.inertia:  # Within a step, the loss makes the medium stiffer.
            self.c = self.quadrature.function(self.coefficients["sound_speed"] * np.sqrt(self.inertia.gain))
        self.w_gain, self.w_t_gain = self.by_medium(self.memory.w_gain), self.by_medium(self.memory.w_t_gain)
        self.robin: dict[str, Any] = {}
        self.admittance: dict[str, Any] = {}
        for name in system.operators.boundary_mass:
            sides = self.robin if problem.boundary[name].type == "robin" else self.admittance
            sides[name] = dolfinx.fem.Function(self.node_space)
            self.assign(sides[name], system.side_weight(name))

    def _coefficient(self, key: str) -> Any:
        problem = self.coefficients.problem
        if any_varies(problem, key):
            return self.quadrature.function(self.coefficients[key])
        return self.by_medium([medium.at(key, problem.mesh.corners)[0] for medium in problem.media])

    def by_medium(self, values: Any) -> Any:
        """Return the function that has one value in each medium."""
        function = dolfinx.fem.Function(self._cell_space)
        function.x.array[self._cell_space.dofmap.list[:, 0]] = np.asarray(values, dtype=float)[self._space.medium]
        return function

    def revolved(self, form: Any) -> Any:
        """Return the form with the radius as a weight, if the mesh is axisymmetric."""
        domain = self._space.domain
        return weighted(form, self.x[domain.radial]) if domain.axisymmetric else form

    def set_nonlinearity(self, functions: Sequence[Nonlinearity]) -> None:
        """Set the f of each medium."""
        self.nonlinearity = NodalNonlinearity(functions, self.quadrature.medium_slices, self.coefficients.f_scale)
        self.F.set_nonlinearity(self.nonlinearity)
        self.F_old.set_nonlinearity(self.nonlinearity)

    def assign(self, function: Any, nodal_values: Array) -> None:
        """Set `p`, or a function of `node_space`, from its values at the nodes."""
        if function is self.p:
            function.x.array[self._space.dof] = nodal_values
        else:
            function.x.array[:] = nodal_values[self.node_of_dof]

    def by_node(self, form: Any) -> Any:
        """Return a form with a test function for each node, so that the media's contributions stay apart."""
        return ufl.replace(form, {self.v: ufl.TestFunction(self.node_space)})

    def assemble_at_nodes(self, compiled: Any) -> Array:
        """Return the vector of a compiled form from `by_node`, not added over copies."""
        vector = dolfinx.fem.assemble_vector(compiled)
        return np.bincount(self.node_of_dof, vector.array, self._space.nodes).astype(float)  # Empty, it has integers.

    def update(self, old: bool = True) -> None:
        """Evaluate f and its integral at `p` and, if `old`, at `p_old`. Call it after changing either."""
        self.F.update(self.p.x.array[self._space.dof])
        if old:
            self.F_old.update(self.p_old.x.array[self._dof_of_node])
