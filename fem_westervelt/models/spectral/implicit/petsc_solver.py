"""PETSc's side of the implicit step: SNES for the pressure, and its factorisation for the derivatives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ....arrays import Array, Sparse
from ....errors import ComputationError
from ....fem.compiling.product import Product
from ....fem.space import Space
from ....parallel import largest, summed
from ...stepping.tables.nodal import NodalNonlinearity
from .petsc_options import Options, refusal

from petsc4py import PETSc  # isort: skip

_STALE = 0.01  # the drift in f, relative to 1 - f, at which a kept factorisation is renewed
_STALE_PRECONDITIONER = 0.2  # a Krylov method has the true matrix, so its preconditioner can lag further
_TOLERANCE = 1e-13  # of the residual, relative to the right side


class PetscSolver:
    """Solves linear p - mass F(p) = right side, added over copies, for the free nodes. Collective.

    Attributes:
        pressure, integral, f: The latest solution, with F and f there.
        krylov_iterations, newton_iterations: Running totals.
    """

    def __init__(self, space: Space, linear: Sparse, mass: Sparse, fixed: Array, options: dict[str, Any]) -> None:
        self._space, self._fixed = space, fixed.astype(np.intp)  # or NumPy would convert them at every use
        # In SI units the entries are so small that PETSc would take them for zero pivots.
        self._scale = 1 / largest(space.comm, linear.diagonal().max(initial=0))
        linear, mass = self._scale * linear, self._scale * mass
        self._both = sparse.hstack([linear, -mass], format="csr")
        self._left_side, self._values, self._left = (
            Product(self._both),
            np.zeros((3, space.nodes)),
            np.zeros(space.nodes),
        )
        self.pressure, self.integral, self.f = self._values
        self._multiply = self._left_side.bound(self._values[:2].ravel(), self._left)
        self._misfit, self._copies = np.zeros(space.nodes), space.to_owned(np.ones(space.nodes))
        self._build_matrix(linear, mass)

        self._x, self._b = self._matrix.createVecs()
        self._snes = PETSc.SNES().create(space.comm)
        self._snes.setFunction(self._residual, self._b)
        self._snes.setJacobian(self._jacobian, self._matrix)
        self._options = Options(space, options)
        self._snes.setOptionsPrefix(self._options.prefix)
        self._matrix.setOptionsPrefix(self._options.prefix)
        try:
            self._snes.setFromOptions()
        except PETSc.Error as error:
            raise refusal(error) from None
        self._ksp = self._snes.getKSP()
        self._preconditioner, self._direct = self._ksp.getPC(), self._ksp.getType() == "preonly"
        self._own_tolerance = not {"snes_atol", "snes_rtol"} & set(self._options.chosen)
        # On a line, factorising costs no more than one more iteration.
        self._cheap = (
            self._direct and self._preconditioner.getType() == "lu" and space.dimension == 1 and space.comm.size == 1
        )
        self._blocks: dict[int, list[tuple[Array, Any]]] = {}
        self.krylov_iterations = self.newton_iterations = 0

    def _build_matrix(self, linear: Sparse, mass: Sparse) -> None:
        space, is_free = self._space, np.ones(self._space.nodes)
        is_free[self._fixed] = 0
        free, diagonal = sparse.diags_array(is_free), sparse.diags_array((1 - is_free) * linear.diagonal())
        linear, mass = sparse.coo_array(free @ linear @ free + diagonal), sparse.coo_array(free @ mass @ free)
        self._entries = np.r_[linear.data, mass.data]
        self._mass_entries, self._mass_columns = mass.data, mass.col.astype(np.intp)
        number = space.global_numbers().astype(PETSc.IntType)
        self._matrix = PETSc.Mat().create(space.comm)
        self._matrix.setSizes([(space.owned, space.dofs)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(number[np.r_[linear.row, mass.row]], number[np.r_[linear.col, mass.col]])

    def begin(self, nonlinearity: NodalNonlinearity) -> None:
        """Start a run. Nothing is kept from earlier ones, so its result does not depend on them."""
        self._evaluate = nonlinearity.bound(self.pressure, self._values[1:])
        self._f_in_preconditioner: Array | None = None
        self._margin = 1.0

    def _update(self, f: Array, allowed_drift: float) -> None:
        """Bring the matrix to the Jacobian at f, unless the factorisation in hand is near enough."""
        drift, kept = np.inf, self._f_in_preconditioner
        if kept is not None:
            drift = largest(self._space.comm, np.abs(f - kept).max(initial=0) / self._margin)
        renew = drift > (allowed_drift if self._direct else _STALE_PRECONDITIONER)
        if renew or (drift > 0 and not self._direct):
            f = np.fmin(f, 0.99)
            self._entries[len(self._entries) - len(self._mass_entries) :] = -self._mass_entries * f[self._mass_columns]
            self._matrix.setValuesCOO(self._entries)
            self._preconditioner.setReusePreconditioner(not renew)
        if renew:
            self._f_in_preconditioner, self._margin = f, 1 - f.max(initial=0)

    def _take(self, x: Any) -> None:
        self.pressure[:] = self._space.from_owned(x.array_r)
        self.pressure[self._fixed] = self._given
        self._evaluate()

    def _residual(self, snes: Any, x: Any, result: Any) -> None:
        self._take(x)
        self._multiply()
        np.subtract(self._left, self._right_side, out=self._misfit)
        self._misfit[self._fixed] = 0
        result.setArray(self._space.to_owned(self._misfit))

    def _jacobian(self, snes: Any, x: Any, *matrices: Any) -> None:
        self._update(self.f, _STALE / 10 if self._cheap else _STALE)

    def solve(self, right_side: Array, guess: Array, given: Array) -> tuple[str, int] | None:
        """`given` is the pressure at the fixed nodes. If SNES fails, returns why, and this rank's worst node."""
        space, snes = self._space, self._snes
        right_side = self._scale * right_side
        self._right_side, self._given = right_side, given
        right_side[self._fixed] = 0
        self._x.setArray(space.to_owned(guess) / self._copies)
        if self._own_tolerance:
            snes.setTolerances(
                atol=_TOLERANCE * summed(space.comm, np.array([right_side @ right_side]))[0] ** 0.5 + 1e-300
            )
        try:
            snes.solve(None, self._x)
        except PETSc.Error as error:
            if not self._options.chosen:
                raise
            raise refusal(error) from None
        self.krylov_iterations += snes.getLinearSolveIterations()
        self.newton_iterations += snes.getIterationNumber()
        reason = snes.getConvergedReason()
        if reason <= 0:
            name = next(name for name, value in vars(PETSc.SNES.ConvergedReason).items() if value == reason)
            return name, int(np.argmax(np.abs(self._misfit))) if space.nodes else -1
        if self._options.chosen:
            self._take(self._x)  # not every kind of SNES evaluates at its last iterate
            if self._options.unconfirmed and self.newton_iterations:
                self._options.refuse_unused()
        return None

    def solve_tangent(self, f: Array, change: Array, right_side: Array, guess: Array, tolerance: float) -> Array:
        """dp and d[F(p)] = f dp + change, for each column, such that the linearised equation holds."""
        both, right_side = np.empty((2, *guess.shape)), self._scale * right_side

        def residual() -> Array:
            np.multiply(f[:, None], both[0], out=both[1])
            both[1] += change
            return right_side - self._left_side @ both.reshape(2 * len(f), guess.shape[1])

        both[0] = guess
        self._refine(f, both[0], residual, right_side, tolerance, self._ksp.solve)
        np.multiply(f[:, None], both[0], out=both[1])
        both[1] += change
        return both

    def solve_transposed(self, f: Array, right_side: Array, tolerance: float) -> Array:
        solution, right_side = np.zeros((len(f), 1)), self._scale * right_side

        def residual() -> Array:
            linear, mass = (self._transposed @ solution[:, 0]).reshape(2, len(f))
            return (right_side - linear - f * mass)[:, None]

        self._refine(f, solution, residual, right_side[:, None], tolerance, self._ksp.solveTranspose)
        return solution[:, 0]

    @cached_property
    def _transposed(self) -> Product:
        return Product(self._both.T)

    def _refine(
        self, f: Array, solution: Array, residual: Callable[[], Array], right_side: Array, tolerance: float, solve: Any
    ) -> None:
        """Correct `solution` in place with the kept factorisation, until its residual is small."""
        space, last, scale = self._space, np.inf, None
        self._update(f, 0.0 if self._cheap else _STALE)
        self._ksp.setOperators(self._matrix)
        for _ in range(50):
            left_over = residual()
            left_over[self._fixed] = 0
            left_over = space.to_owned(left_over)
            if not self._cheap:
                norms = self._norms(left_over)
                scale = np.maximum(norms, self._norms(right_side)) + 1e-300 if scale is None else scale
                size = np.max(norms / scale)
                if size <= tolerance or 1e-9 > size > last / 2:  # or at the floor that rounding sets
                    return
                last = size
            solution += space.from_owned(self._apply_inverse(left_over, solve))
            solution[self._fixed] = 0
            # A factorisation shrinks the residual at least by its drift, so there may be no need to look again.
            if self._cheap or (self._direct and self._preconditioner.getType() == "lu" and last * _STALE <= tolerance):
                return
        raise ComputationError("the linearised step did not converge; raise time.steps or change solver.petsc_options.")

    def _norms(self, columns: Array) -> Array:
        return np.sqrt(summed(self._space.comm, np.einsum("ij,ij->j", columns, columns)))

    def _apply_inverse(self, columns: Array, solve: Any) -> Array:
        space, count = self._space, columns.shape[1]
        if count == 1 or not self._direct:
            result = np.empty(columns.shape)
            for column in range(count):
                self._b.setArray(columns[:, column].copy())
                solve(self._b, self._x)
                result[:, column] = self._x.array_r
            return result
        if count not in self._blocks:
            size = ((space.owned, space.dofs), (None, count))
            arrays = [np.zeros(columns.shape, order="F") for _ in range(2)]
            self._blocks = {
                count: [(array, PETSc.Mat().createDense(size, array=array, comm=space.comm)) for array in arrays]
            }
        (known, known_block), (result, result_block) = self._blocks[count]
        known[:] = columns
        self._ksp.matSolve(known_block, result_block)
        return result
