"""The UFL forms of the velocity-potential formulation, assembled by DOLFINx.

With w = ψ + (b/c²) I^(1-α) p, and for every test function v,

    d/dt ∫ Φ(p) v / (ρc²) dx + ∫ ∇w·∇v / ρ dx + ∫ (γ w / ρ + w_t / Z) v ds = ∫ r̃ v / (ρc²) dx.

Φ is applied at the nodes and a uniform medium scales a whole block, so three forms serve every problem.
"""

import contextlib
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from cffi import VerificationError
from scipy import sparse

from ..arrays import Array, Sparse
from ..errors import ComputationError, InputError
from .compiling.compiler import cache_folder, cache_lock
from .compiling.toolchain import COMPILER_KILLED, c_compiler
from .dolfinx_build import dolfinx
from .quadrature import gauss_degree
from .space import Space


class Forms:
    """Assembles matrices on this rank's nodes, a block for each medium, not added over copies. Methods are collective.

    Args:
        lumped: Integrate at the element's own Gauss–Lobatto nodes, which makes the masses diagonal.
    """

    def __init__(self, space: Space, lumped: bool) -> None:
        self._space, self._lumped = space, lumped
        self._trial, self._test = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
        self._radius = ufl.SpatialCoordinate(space.mesh)[space.domain.radial] if space.domain.axisymmetric else 1
        self._cells = np.arange(len(space.medium), dtype=np.int32)[:, None]

    def stiffness(self, weight: Any = 1) -> Sparse:
        """Return the stiffness with a weight, which is a UFL expression or an array of its values at the nodes."""
        return self._assemble(ufl.inner(ufl.grad(self._trial), ufl.grad(self._test)), "dx", self._cells, weight)

    def mass(self) -> Sparse:
        return self._assemble(self._mass_integrand(), "dx", self._cells)

    def boundary_mass(self, side: str, weight: Any = 1) -> Sparse:
        return self._assemble(self._mass_integrand(), "ds", self._space.facets(side), weight)

    def _mass_integrand(self) -> Any:
        # A diagonal matrix is the vector of its row sums, which is far cheaper to assemble.
        return self._test if self._lumped else self._trial * self._test

    def _assemble(self, integrand: Any, integral_type: str, entities: Array, weight: Any = 1) -> Sparse:
        """Integrate over `entities`, which are rows of (cell) for "dx" and of (cell, facet) for "ds"."""
        space = self._space
        rule: dict[str, Any] = {"quadrature_degree": gauss_degree(space)}
        if self._lumped:
            rule = {"quadrature_rule": "GLL", "quadrature_degree": 2 * space.degree - 1}
        is_nodal = isinstance(weight, np.ndarray)
        factor = dolfinx.fem.Function(space.function_space) if is_nodal else weight
        blocks = []
        for medium, nodes in enumerate(space.medium_slices):
            in_medium = entities[space.medium[entities[:, 0]] == medium]
            measure = ufl.Measure(integral_type, space.mesh, subdomain_data=[(1, in_medium.ravel())], metadata=rule)
            form = compile_form(factor * integrand * self._radius * measure(1), space.comm)
            dofs = space.dof[nodes]
            if is_nodal:
                factor.x.array[dofs] = weight[nodes]
            if form.rank == 1:
                block = sparse.diags_array(dolfinx.fem.assemble_vector(form).array[dofs]).tocsr()
            else:
                matrix = dolfinx.fem.assemble_matrix(form)
                block = sparse.csr_array(matrix.to_scipy(ghosted=True))[dofs][:, dofs]
            blocks.append(_without_rounding_errors(block))
        return blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, format="csr")


def _without_rounding_errors(matrix: Sparse) -> Sparse:
    """Drop the entries that are zero but for rounding, as most are in a box-shaped spectral element's stiffness."""
    scale = np.repeat(np.abs(matrix.diagonal()), np.diff(matrix.indptr))
    matrix.data[np.abs(matrix.data) < 1e-14 * scale] = 0
    matrix.eliminate_zeros()
    return matrix.copy()


def compile_form(form: Any, comm: Any) -> Any:
    """Call `dolfinx.fem.form` safely, even while other runs compile or after one was killed. Collective."""
    folder = cache_folder() / "forms"
    c_compiler()
    with cache_lock() if comm.rank == 0 else contextlib.nullcontext():
        if comm.rank == 0:
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():  # FFCx would wait for this leftover, then give up.
                    source.unlink(missing_ok=True)
        # FFCx rounds table entries within 1e-6 of a whole number unless told otherwise.
        options = {"table_rtol": 1e-13, "table_atol": 1e-13}
        try:
            return dolfinx.fem.form(form, form_compiler_options=options, jit_options={"cache_dir": folder})
        except (RuntimeError, VerificationError) as error:
            if re.search(r"died with|exit (code|status) -\d", str(error)):  # This is how setuptools reports a signal.
                raise ComputationError(COMPILER_KILLED) from None
            raise InputError(_compiler_advice(error)) from None


def _compiler_advice(error: Exception) -> str:
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return f"the C headers of {sys.executable} are missing. On Debian or Ubuntu: apt-get install python3-dev"
    return (
        f"the C compiler could not build a form ({error!s:.300}). It needs the headers of Python "
        "(apt-get install python3-dev); check those, and CC."
    )
