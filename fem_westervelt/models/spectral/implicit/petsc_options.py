"""The options of the implicit stepper's SNES: our defaults, under the user's."""

import itertools
import re
import weakref
from typing import Any

from ....errors import InputError
from ....fem.space import Space
from ....parallel import largest

from petsc4py import PETSc  # isort: skip

_DIRECT_UP_TO = {1: float("inf"), 2: 400_000, 3: 30_000}  # unknowns, by dimension
_MUMPS_FROM = 2000  # unknowns; it is slow to start, but solves for many columns at once
_SOLVER_PREFIXES = ("snes_", "ksp_", "pc_", "mat_", "mg_", "sub_")
_VIEWER = re.compile(r"(?:^|_)(?:monitor|view|converged_reason|converged_rate)(?:_|$)(?!cancel)")
_numbers = itertools.count()


class Options:
    """They stay in PETSc's database under a prefix of their own, because it reads some only at the first solve.

    Attributes:
        chosen: The user's: from the problem, and from PETSC_OPTIONS or the database without a prefix.
        unconfirmed: Those from the problem that PETSc is not yet known to have used.
    """

    def __init__(self, space: Space, stated: dict[str, Any]) -> None:
        self._comm, database = space.comm, PETSc.Options()
        stated = {key.lstrip("-"): value for key, value in stated.items()}
        self.chosen = {
            key: value for key, value in database.getAll().items() if key.startswith(_SOLVER_PREFIXES)
        } | stated
        for key in filter(_VIEWER.search, list(stated)):  # its value says where to write, so true and false are no use
            if str(stated[key]).lower() == "true":
                self.chosen[key] = None
            elif str(stated[key]).lower() == "false":
                del self.chosen[key], stated[key]
        self.unconfirmed = list(stated)
        self.prefix = f"fem_westervelt_{next(_numbers)}_"
        options = {self.prefix + key: value for key, value in (self._defaults(space) | self.chosen).items()}
        try:
            for key, value in options.items():
                database[key] = value
        except PETSc.Error as error:
            raise refusal(error) from None
        # At exit too, or PETSc would list them as unused.
        weakref.finalize(self, _forget, list(options))

    def _defaults(self, space: Space) -> dict[str, Any]:
        options: dict[str, Any] = {"snes_linesearch_type": "basic", "snes_rtol": 1e-12, "snes_stol": 1e-12}
        if space.comm.size > 1 and space.dofs < _MUMPS_FROM and not self.chosen:
            # Each rank factorises the whole, which takes less time than MUMPS's messages.
            return options | {"pc_type": "redundant", "ksp_type": "preonly"}
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        direct = space.dofs <= _DIRECT_UP_TO[space.dimension] and (space.comm.size == 1 or has_mumps)
        options["pc_type"] = self.chosen.get("pc_type", "lu" if direct else "gamg")
        if options["pc_type"] not in ("lu", "cholesky"):
            # Coarsening gently keeps the iterations flat under refinement.
            gentle = {"pc_gamg_aggressive_coarsening": 0} if options["pc_type"] == "gamg" else {}
            return options | gentle | {"ksp_type": "gmres", "ksp_rtol": 1e-5}
        if has_mumps and (space.comm.size > 1 or (space.dimension > 1 and space.dofs >= _MUMPS_FROM)):
            options["pc_factor_mat_solver_type"] = "mumps"
        return options | {"ksp_type": "preonly"}

    def refuse_unused(self) -> None:
        """Call after the first linear solve. Collective."""
        database, keys, self.unconfirmed = PETSc.Options(), self.unconfirmed, []
        for key in keys:
            if not largest(self._comm, database.used(self.prefix + key)):
                raise InputError(
                    f"solver.petsc_options.{key}: PETSc did not use it; check its spelling and its solver."
                )


def refusal(error: Exception) -> InputError:
    return InputError(
        f"solver.petsc_options: PETSc refused them; check the values. It said: {str(error).splitlines()[-1]}"
    )


def _forget(keys: list[str]) -> None:
    database = PETSc.Options()
    for key in keys:
        database.delValue(key)
