"""The solves of an implicit step: SNES for the pressure, and its factorisation reused for the derivatives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ....arrays import Array, Sparse
from ....errors import ComputationError
from ....fem.compiling.product import SparseProduct
from ....fem.space import Space
from ....parallel import global_max, global_sum
from ...stepping.petsc_options import SolverOptions, options_error
from ...stepping.tables.nodal import NodalNonlinearity

from petsc4py import PETSc  # isort: skip

# A factorisation is renewed once f has drifted by this much since it was made, relative to the least 1 - f.
_MAX_DRIFT = 0.01
_MAX_PRECONDITIONER_DRIFT = 0.2  # A Krylov solver has the true matrix, so its preconditioner can lag further.
_MAX_F_IN_JACOBIAN = 0.99  # The Jacobian degenerates at f = 1, which an iterate may pass.
_NEWTON_TOLERANCE = 1e-13  # of the residual, relative to the right-hand side
_MAX_REFINEMENTS = 50
_ROUNDING_FLOOR = 1e-9  # A smaller relative residual that no longer halves has reached the level of rounding.


class PetscSolver:
    """The solver of `linear p - mass F(p) = right side`, added over copies, for p at all but the `fixed` nodes.

    The Jacobian is `linear - mass diag(f)`. It changes little from step to step, so its factorisation or preconditioner
    is reused until f has drifted. All methods are collective.

    Attributes:
        pressure, integral, f: The latest solution p, with F(p) and f(p).
        krylov_iterations, newton_iterations: The totals over all calls of `solve`.
    """

    def __init__(self, space: Space, linear: Sparse, mass: Sparse, fixed: Array, options: dict[str, Any]) -> None:
        self._space = space
        self._fixed = fixed.astype(np.intp)  # NumPy would otherwise convert the indices at every use.
        # In SI units the entries are so small that PETSc would take them for zero pivots.
        self._scale = 1 / global_max(space.comm, linear.diagonal().max(initial=0))
        linear, mass = self._scale * linear, self._scale * mass
        self._operator = sparse.hstack([linear, -mass], format="csr")  # It acts on [p, F(p)].
        self._product = SparseProduct(self._operator)
        self._iterate = np.zeros((3, space.nodes))
        self.pressure, self.integral, self.f = self._iterate
        self._left_side, self._residual = np.zeros(space.nodes), np.zeros(space.nodes)
        self._compute_left_side = self._product.bind(self._iterate[:2].ravel(), self._left_side)
        self._copies = space.to_owned(np.ones(space.nodes))
        self._dense_buffers: dict[int, list[tuple[Array, Any]]] = {}
        self.krylov_iterations = self.newton_iterations = 0
        self._create_jacobian(linear, mass)
        self._create_snes(options)

    def _create_jacobian(self, linear: Sparse, mass: Sparse) -> None:
        """Preallocate in COO form, with the entries of `mass` last. The fixed nodes keep only their diagonal."""
        space = self._space
        is_free = np.ones(space.nodes)
        is_free[self._fixed] = 0
        free, diagonal = sparse.diags_array(is_free), sparse.diags_array((1 - is_free) * linear.diagonal())
        linear, mass = sparse.coo_array(free @ linear @ free + diagonal), sparse.coo_array(free @ mass @ free)
        self._entries = np.r_[linear.data, mass.data]
        self._mass_entries, self._mass_columns = mass.data, mass.col.astype(np.intp)
        dofs = space.global_numbers().astype(PETSc.IntType)
        self._jacobian = PETSc.Mat().create(space.comm)
        self._jacobian.setSizes([(space.owned_dofs, space.dofs)] * 2)
        self._jacobian.setType("aij")
        self._jacobian.setPreallocationCOO(dofs[np.r_[linear.row, mass.row]], dofs[np.r_[linear.col, mass.col]])

    def _create_snes(self, options: dict[str, Any]) -> None:
        space = self._space
        self._x, self._b = self._jacobian.createVecs()
        self._snes = PETSc.SNES().create(space.comm)
        self._snes.setFunction(self._snes_residual, self._b)
        self._snes.setJacobian(self._snes_jacobian, self._jacobian)
        self._options = SolverOptions(space, options, {"snes_rtol": 1e-12, "snes_stol": 1e-12})
        self._snes.setOptionsPrefix(self._options.prefix)
        self._jacobian.setOptionsPrefix(self._options.prefix)
        try:
            self._snes.setFromOptions()
        except PETSc.Error as error:
            raise options_error(error) from None
        self._default_tolerance = not {"snes_atol", "snes_rtol"} & set(self._options.from_user)
        self._ksp = self._snes.getKSP()
        self._preconditioner = self._ksp.getPC()
        self._is_direct = self._ksp.getType() == "preonly"
        self._is_lu = self._is_direct and self._preconditioner.getType() == "lu"
        # In 1D, factorising costs no more than one more iteration.
        self._factorising_is_cheap = self._is_lu and space.dimension == 1 and space.comm.size == 1

    def start(self, nonlinearity: NodalNonlinearity) -> None:
        """Begin a run. The factorisation is discarded, so that the result does not depend on earlier runs."""
        self._evaluate_nonlinearity = nonlinearity.bind(self.pressure, self._iterate[1:])
        self._factorised_f: Array | None = None
        self._drift_scale = 1.0

    def _update_jacobian(self, f: Array, max_drift: float) -> None:
        """Assemble the Jacobian at f, unless a direct solver has a factorisation within `max_drift` of it."""
        drift = np.inf
        if self._factorised_f is not None:
            drift = global_max(self._space.comm, np.abs(f - self._factorised_f).max(initial=0) / self._drift_scale)
        refactorise = drift > (max_drift if self._is_direct else _MAX_PRECONDITIONER_DRIFT)
        if refactorise or (drift > 0 and not self._is_direct):
            f = np.fmin(f, _MAX_F_IN_JACOBIAN)
            self._entries[len(self._entries) - len(self._mass_entries) :] = -self._mass_entries * f[self._mass_columns]
            self._jacobian.setValuesCOO(self._entries)
            self._preconditioner.setReusePreconditioner(not refactorise)
        if refactorise:
            self._factorised_f, self._drift_scale = f, 1 - f.max(initial=0)

    def _set_iterate(self, x: Any) -> None:
        self.pressure[:] = self._space.from_owned(x.array_r)
        self.pressure[self._fixed] = self._fixed_pressure
        self._evaluate_nonlinearity()

    def _snes_residual(self, snes: Any, x: Any, result: Any) -> None:
        self._set_iterate(x)
        self._compute_left_side()
        np.subtract(self._left_side, self._right_side, out=self._residual)
        self._residual[self._fixed] = 0
        result.setArray(self._space.to_owned(self._residual))

    def _snes_jacobian(self, snes: Any, x: Any, *matrices: Any) -> None:
        self._update_jacobian(self.f, _MAX_DRIFT / 10 if self._factorising_is_cheap else _MAX_DRIFT)

    def solve(self, right_side: Array, guess: Array, fixed_pressure: Array) -> tuple[str, int] | None:
        """Solve for `pressure`. If SNES fails, return its reason and this rank's node with the largest residual."""
        space, snes = self._space, self._snes
        self._right_side, self._fixed_pressure = self._scale * right_side, fixed_pressure
        self._right_side[self._fixed] = 0
        self._x.setArray(space.to_owned(guess) / self._copies)
        if self._default_tolerance:
            norm = global_sum(space.comm, np.array([self._right_side @ self._right_side]))[0] ** 0.5
            snes.setTolerances(atol=_NEWTON_TOLERANCE * norm + 1e-300)
        try:
            snes.solve(None, self._x)
        except PETSc.Error as error:
            if not self._options.from_user:
                raise
            raise options_error(error) from None
        self.krylov_iterations += snes.getLinearSolveIterations()
        self.newton_iterations += snes.getIterationNumber()
        reason = snes.getConvergedReason()
        if reason <= 0:
            name = next(name for name, value in vars(PETSc.SNES.ConvergedReason).items() if value == reason)
            return name, int(np.argmax(np.abs(self._residual))) if space.nodes else -1
        if self._options.from_user:
            self._set_iterate(self._x)  # Not every kind of SNES evaluates the residual at its last iterate.
            if self._options.unchecked and self.newton_iterations:
                self._options.refuse_unused()
        return None

    def solve_tangent(self, f: Array, d_integral: Array, right_side: Array, guess: Array, tolerance: float) -> Array:
        """Solve `linear dp - mass (f dp + dF) = right side`, where `d_integral` is the perturbation dF at constant p.

        Return dp and f dp + dF, shape (2, nodes, directions).
        """
        right_side = self._scale * right_side
        result = np.empty((2, *guess.shape))
        dp, total = result

        def update_total() -> None:
            np.multiply(f[:, None], dp, out=total)
            np.add(total, d_integral, out=total)

        def residual() -> Array:
            update_total()
            return right_side - self._product @ result.reshape(2 * len(f), guess.shape[1])

        dp[:] = guess
        self._refine(f, dp, residual, right_side, tolerance, self._ksp.solve)
        update_total()
        return result

    def solve_transposed(self, f: Array, right_side: Array, tolerance: float) -> Array:
        """Return the solution λ of `(linear - mass diag(f))ᵀ λ = right side`, which is 0 at the fixed nodes."""
        right_side = self._scale * right_side
        solution = np.zeros((len(f), 1))

        def residual() -> Array:
            linear_part, mass_part = (self._transposed_product @ solution[:, 0]).reshape(2, len(f))
            return (right_side - linear_part - f * mass_part)[:, None]

        self._refine(f, solution, residual, right_side[:, None], tolerance, self._ksp.solveTranspose)
        return solution[:, 0]

    @cached_property
    def _transposed_product(self) -> SparseProduct:
        return SparseProduct(self._operator.T)

    def _refine(
        self, f: Array, solution: Array, residual: Callable[[], Array], right_side: Array, tolerance: float, solve: Any
    ) -> None:
        """Improve `solution` in place by iterative refinement, which makes up for an outdated factorisation."""
        space, exact = self._space, self._factorising_is_cheap
        self._update_jacobian(f, 0.0 if exact else _MAX_DRIFT)
        self._ksp.setOperators(self._jacobian)
        last_error, reference = np.inf, None
        for _ in range(_MAX_REFINEMENTS):
            defect = residual()
            defect[self._fixed] = 0
            defect = space.to_owned(defect)
            if not exact:
                norms = self._column_norms(defect)
                if reference is None:
                    reference = np.maximum(norms, self._column_norms(right_side)) + 1e-300
                error = np.max(norms / reference)
                if error <= tolerance or last_error / 2 < error < _ROUNDING_FLOOR:
                    return
                last_error = error
            solution += space.from_owned(self._solve_columns(defect, solve))
            solution[self._fixed] = 0
            # LU shrinks the residual at least by the factor of its drift, which may make another check needless.
            if exact or (self._is_lu and last_error * _MAX_DRIFT <= tolerance):
                return
        raise ComputationError("the linearised step did not converge; raise time.steps or change solver.petsc_options.")

    def _column_norms(self, columns: Array) -> Array:
        return np.sqrt(global_sum(self._space.comm, np.einsum("ij,ij->j", columns, columns)))

    def _solve_columns(self, columns: Array, solve: Any) -> Array:
        """Apply the KSP's `solve` to each column. A direct solver takes several at once, but only untransposed."""
        space, count = self._space, columns.shape[1]
        if count == 1 or not self._is_direct:
            result = np.empty(columns.shape)
            for column in range(count):
                self._b.setArray(columns[:, column].copy())
                solve(self._b, self._x)
                result[:, column] = self._x.array_r
            return result
        if count not in self._dense_buffers:
            size = ((space.owned_dofs, space.dofs), (None, count))
            arrays = [np.zeros(columns.shape, order="F") for _ in range(2)]
            self._dense_buffers = {
                count: [(array, PETSc.Mat().createDense(size, array=array, comm=space.comm)) for array in arrays]
            }
        (right_sides, right_sides_matrix), (result, result_matrix) = self._dense_buffers[count]
        right_sides[:] = columns
        self._ksp.matSolve(right_sides_matrix, result_matrix)
        return result
