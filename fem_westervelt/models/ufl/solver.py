"""The solves of a step: DOLFINx's `NonlinearProblem` for the pressure, and linear ones for its derivatives."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ...arrays import Array
from ...errors import ComputationError
from ...fem.dolfinx_build import dolfinx
from ...fem.forms import compile_form
from ...fem.system import System
from ..stepping.petsc_options import SolverOptions, options_error
from .form import WeakForm

from dolfinx.fem import petsc  # isort: skip
from petsc4py import PETSc  # isort: skip

# Newton's method converges so fast that an update of 1e-8 leaves an error of 1e-12 at most.
_TOLERANCES = {"snes_rtol": 1e-12, "snes_stol": 1e-8}
_FAST_CONTRACTION = 1e-4  # After an iteration that cuts the residual by this factor, its Jacobian serves once more.
_ROUNDING = 1e-15  # A residual of this size, relative to its largest terms, cannot be reduced further.


class _NonlinearProblem(petsc.NonlinearProblem):
    def __del__(self) -> None:
        """Leave the PETSc objects to petsc4py. Destroying them here would hang ranks that collect at other times."""


class StepSolver:
    """The solver of `residual(p; v) = load · v` for all v that vanish on the Dirichlet sides. It is collective.

    Vectors have a row for each node, and a load is a partial sum over the copies.

    Args:
        residual: That of `form`, weighted so that the mass term of its Jacobian has entries up to 1.
    """

    def __init__(self, system: System, form: WeakForm, residual: Any) -> None:
        self._space, self._form, self._fixed = system.space, form, system.operators.fixed.astype(np.intp)
        space = self._space
        # `Space.to_owned` may order its rows otherwise than DOLFINx does.
        is_owned = space.dof < space.owned_dofs
        self._dof_of_row = np.zeros(space.owned_dofs, dtype=np.intp)
        self._dof_of_row[space.global_numbers()[is_owned] - space.index_map.local_range[0]] = space.dof[is_owned]

        self._boundary_pressure = dolfinx.fem.Function(form.function_space)
        self._conditions = []
        if system.operators.dirichlet:
            dofs = np.unique(space.dof[self._fixed]).astype(np.int32)
            self._conditions.append(dolfinx.fem.dirichletbc(self._boundary_pressure, dofs))
        self._jacobian = ufl.derivative(residual, form.p)
        self._options = SolverOptions(space, system.problem.solver.petsc_options, _TOLERANCES)
        self._problem = _NonlinearProblem(
            compile_form(residual, space.comm),
            form.p,
            bcs=self._conditions,
            J=compile_form(self._jacobian, space.comm),
            petsc_options_prefix=self._options.prefix,
        )
        self._problem.A.setOptionsPrefix(self._options.prefix)
        self._load = self._problem.b.duplicate()
        self._set_assemblers()
        try:
            self._problem.solver.setFromOptions()
        except PETSc.Error as error:
            raise options_error(error) from None
        self._has_default_tolerance = not {"snes_atol", "snes_rtol"} & set(self._options.from_user)

    def _set_assemblers(self) -> None:
        """Have SNES evaluate f at its iterate before each assembly.

        Every guess has the Dirichlet values already, so the residual needs none of DOLFINx's lifting.
        """
        form, conditions, residual, jacobian = self._form, self._conditions, self._problem.F, self._problem.J
        vector, owned = dolfinx.la.vector(self._space.index_map), self._space.owned_dofs
        pressure, boundary_pressure, values = form.p.x.array, self._boundary_pressure.x.array, vector.array
        fixed = self._space.dof[self._fixed].astype(np.intp)
        last_norm = 0.0

        def set_iterate(x: Any) -> None:
            pressure[:owned] = x.array_r
            form.p.x.scatter_forward()
            form.update(old=False)

        def assemble_residual(snes: Any, x: Any, result: Any) -> None:
            set_iterate(x)
            values[:] = 0
            dolfinx.fem.assemble_vector(values, residual)
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
            values[fixed] = pressure[fixed] - boundary_pressure[fixed]
            result.array_w[:] = values[:owned]

        def assemble_jacobian(snes: Any, x: Any, matrix: Any, preconditioner: Any) -> None:
            nonlocal last_norm
            norm = snes.getFunctionNorm()
            if not (snes.getIterationNumber() and norm < _FAST_CONTRACTION * last_norm):
                set_iterate(x)
                _assemble(preconditioner, jacobian, conditions)
            last_norm = norm
            if matrix != preconditioner:  # The option snes_mf_operator makes it a product by differences.
                matrix.assemble()

        self._problem.solver.setFunction(assemble_residual, self._problem.b)
        self._problem.solver.setJacobian(assemble_jacobian, self._problem.A)

    def start(self) -> None:
        """Measure the size of the Jacobian at the form's present fields, which sets the level of rounding."""
        _assemble(self._problem.A, self._problem.J, self._conditions)
        self._largest_entry = max(1.0, self._problem.A.getDiagonal().norm(PETSc.NormType.INFINITY))

    def solve(self, load: Array, size: float) -> str | None:
        """Solve for `form.p`, which holds a guess with the Dirichlet values. If SNES fails, return its reason.

        `size` is the norm of the pressures whose rounding errors enter the residual.
        """
        problem, snes, pressure = self._problem, self._problem.solver, self._form.p.x
        self._boundary_pressure.x.array[:] = pressure.array
        problem.x.array_w[:] = pressure.array[: self._space.owned_dofs]
        self._load.array_w[self._dof_of_row] = self._free_rows(load)
        if self._has_default_tolerance:
            snes.setTolerances(atol=_ROUNDING * self._largest_entry * size + 1e-300)
        try:
            snes.solve(self._load, problem.x)
        except PETSc.Error as error:
            if not self._options.from_user:
                raise
            raise options_error(error) from None
        pressure.array[: self._space.owned_dofs] = problem.x.array_r
        pressure.scatter_forward()
        if (reason := snes.getConvergedReason()) <= 0:
            return next(name for name, value in vars(PETSc.SNES.ConvergedReason).items() if value == reason)
        if self._options.unchecked and snes.getIterationNumber():
            self._options.refuse_unused()
        return None

    def solve_linearised(self, loads: Array, tolerance: float, adjoint: bool = False) -> Array:
        """Solve with the Jacobian at the form's present fields, or with its adjoint, for each column of `loads`."""
        space, ksp = self._space, self._linear_solver
        _assemble(ksp.getOperators()[0], self._adjoint_jacobian if adjoint else self._problem.J, self._conditions)
        arrays = [np.zeros((space.owned_dofs, loads.shape[1]), order="F") for _ in range(2)]
        arrays[0][self._dof_of_row] = self._free_rows(loads)
        size = ((space.owned_dofs, space.dofs), (None, loads.shape[1]))
        matrices = [PETSc.Mat().createDense(size, array=array, comm=space.comm) for array in arrays]
        ksp.setTolerances(rtol=tolerance)
        ksp.matSolve(*matrices)
        for matrix in matrices:
            matrix.destroy()
        if ksp.getConvergedReason() < 0:
            raise ComputationError("the linearised step failed; raise time.steps or change solver.petsc_options.")
        return space.from_owned(arrays[1][self._dof_of_row])

    @cached_property
    def _adjoint_jacobian(self) -> Any:
        return compile_form(ufl.adjoint(self._jacobian), self._space.comm)

    @cached_property
    def _linear_solver(self) -> Any:
        ksp, matrix = PETSc.KSP().create(self._space.comm), petsc.create_matrix(self._problem.J)
        for member in (ksp, matrix):
            member.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        is_exact = ksp.getPC().getType() == "lu" or not self._options.from_user
        if ksp.getType() == "preonly" and not is_exact:  # Newton's method makes up for it, but nothing would here.
            ksp.setType("gmres")
        return ksp

    def _free_rows(self, loads: Array) -> Array:
        loads = loads.copy()
        loads[self._fixed] = 0
        return self._space.to_owned(loads)


def _assemble(matrix: Any, form: Any, conditions: list[Any]) -> None:
    matrix.zeroEntries()
    petsc.assemble_matrix(matrix, form, conditions)
    matrix.assemble()
