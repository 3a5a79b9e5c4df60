"""The PETSc options of the implicit stepper and of the UFL model: our defaults, overridden by the user's."""

import itertools
import re
import weakref
from typing import Any

from ...errors import InputError
from ...fem.space import Space
from ...parallel import global_max

from petsc4py import PETSc  # isort: skip

_MAX_DIRECT_DOFS = {1: float("inf"), 2: 400_000, 3: 30_000}  # by dimension; beyond them, multigrid replaces LU
_MIN_MUMPS_DOFS = 2000  # MUMPS is slow to start, but solves for many right-hand sides at once.
_SOLVER_PREFIXES = ("snes_", "ksp_", "pc_", "mat_", "mg_", "sub_")
_VIEWER_KEY = re.compile(r"(?:^|_)(?:monitor|view|converged_reason|converged_rate)(?:_|$)(?!cancel)")
_prefix_numbers = itertools.count()


class SolverOptions:
    """The options of one SNES, entered in PETSc's database under a unique `prefix`.

    They stay there as long as this object lives, because PETSc reads some of them only at the first solve.

    Args:
        tolerances: The solver's defaults for the options that end Newton's method.

    Attributes:
        from_user: The problem's options, over those without a prefix in PETSC_OPTIONS or in the database.
        unchecked: The keys of the problem's options that PETSc is not yet known to have used.
    """

    def __init__(self, space: Space, from_problem: dict[str, Any], tolerances: dict[str, float]) -> None:
        self._comm = space.comm
        database = PETSc.Options()
        from_problem = {key.lstrip("-"): value for key, value in from_problem.items()}
        from_database = {key: value for key, value in database.getAll().items() if key.startswith(_SOLVER_PREFIXES)}
        self.from_user = from_database | from_problem
        # PETSc reads the value of a viewer as the place to write to, so true and false have to be translated.
        for key in filter(_VIEWER_KEY.search, list(from_problem)):
            if str(from_problem[key]).lower() == "true":
                self.from_user[key] = None
            elif str(from_problem[key]).lower() == "false":
                del self.from_user[key], from_problem[key]
        self.unchecked = list(from_problem)
        self.prefix = f"fem_westervelt_{next(_prefix_numbers)}_"
        values = self._defaults(space) | tolerances | self.from_user
        options = {self.prefix + key: value for key, value in values.items()}
        try:
            for key, value in options.items():
                database[key] = value
        except PETSc.Error as error:
            raise options_error(error) from None
        # This also runs at exit, where PETSc would otherwise list them as unused.
        weakref.finalize(self, _remove_from_database, list(options))

    def _defaults(self, space: Space) -> dict[str, Any]:
        options: dict[str, Any] = {"snes_linesearch_type": "basic"}
        parallel = space.comm.size > 1
        if parallel and space.dofs < _MIN_MUMPS_DOFS and not self.from_user:
            # Each rank factorises the whole matrix, which takes less time than MUMPS's messages.
            return options | {"pc_type": "redundant", "ksp_type": "preonly"}
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        direct = space.dofs <= _MAX_DIRECT_DOFS[space.dimension] and (has_mumps or not parallel)
        options["pc_type"] = self.from_user.get("pc_type", "lu" if direct else "gamg")
        if options["pc_type"] == "gamg":  # Without aggressive coarsening, the iterations stay flat under refinement.
            options["pc_gamg_aggressive_coarsening"] = 0
        if options["pc_type"] not in ("lu", "cholesky"):
            return options | {"ksp_type": "gmres", "ksp_rtol": 1e-5}
        if has_mumps and (parallel or (space.dimension > 1 and space.dofs >= _MIN_MUMPS_DOFS)):
            options["pc_factor_mat_solver_type"] = "mumps"
        return options | {"ksp_type": "preonly"}

    def refuse_unused(self) -> None:
        """Raise `InputError` if PETSc ignored an option. Call it after the first linear solve. Collective."""
        database = PETSc.Options()
        keys, self.unchecked = self.unchecked, []
        for key in keys:
            if not global_max(self._comm, database.used(self.prefix + key)):
                raise InputError(
                    f"solver.petsc_options.{key}: PETSc did not use it; check its spelling and its solver."
                )


def options_error(error: Exception) -> InputError:
    return InputError(
        f"solver.petsc_options: PETSc refused them; check the values. It said: {str(error).splitlines()[-1]}"
    )


def _remove_from_database(keys: list[str]) -> None:
    database = PETSc.Options()
    for key in keys:
        database.delValue(key)
