"""A user's terms of the weak form: checking them, and carrying their coefficients over to the solver's mesh.

The solver builds a DOLFINx mesh for itself, with its own order of cells and its own ranks, and a finer one to estimate
its error. So whatever the user has defined on another mesh is replaced by a copy on that one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import compute_form_data, extract_type
from ufl.algorithms.check_arities import ArityMismatch

from ...errors import InputError
from ...fem.dolfinx_build import dolfinx
from ...fem.meshing.collectives import global_minimum
from ...fem.space import Space
from ...fem.system import System
from ...parallel import MPI, any_rank, on_each_rank

# A point may lie outside the other mesh's cells by this fraction of the domain, as curved walls differ a little.
_PADDING = 1e-3
_MAX_SIZE_RATIO = 5  # A mesh whose size differs from the solver's by a larger factor is taken to be in other units.
_EXAMPLE = "such as 0.1 * s.p * s.v * s.dx"
_ON_OUR_MESH = "create it inside the function, on s.mesh"


@dataclass(frozen=True, eq=False)
class Symbols:
    """The argument `s` of `Problem.weak_terms`. All that depends on time is taken at the middle of the step.

    Attributes:
        p, p_t, psi: The pressure, its time derivative, and the velocity potential, which is its time integral.
        v: The test function.
        x, t: The position and the time.
        dx, ds: The measures of the domain and of its boundary. They take names and tag numbers.
        mesh: The solver's DOLFINx mesh.
    """

    p: Any
    p_t: Any
    psi: Any
    v: Any
    x: Any
    t: Any
    dx: Any
    ds: Any
    mesh: Any


class WeakTerms:
    """The terms that a problem adds to the equation. Construction and `refresh` are collective.

    Attributes:
        form: Their sum, on the solver's mesh alone. It is empty if there are none.
    """

    def __init__(self, system: System, symbols: Symbols) -> None:
        self._space, self._symbols = system.space, symbols
        self._copiers: list[Callable[[], None]] = []
        self.form = ufl.Form([])
        if (function := system.problem.weak_terms) is None:
            return
        try:
            integrals = on_each_rank(self._space.comm, lambda: self._integrals(function))
            self.form = self._carried_over(integrals)
            self._require_valid()
        except InputError as error:
            raise InputError(f"weak_terms: {error}") from error.__cause__

    def refresh(self) -> None:
        """Copy the present values of the user's constants and functions."""
        for copy in self._copiers:
            copy()

    def _integrals(self, function: Callable[[Symbols], Any]) -> list[Any]:
        """Call the user's function, and return its integrals with the solver's measures."""
        symbols = self._symbols
        try:
            form = function(symbols)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the function raised {error!r:.300}. It has to return a UFL form, {_EXAMPLE}.") from error
        if not isinstance(form, ufl.Form):
            raise InputError(f"the function returned {type(form).__name__}, not a UFL form {_EXAMPLE}.")
        measures = {"cell": symbols.dx, "exterior_facet": symbols.ds}
        integrals = []
        for integral in form.integrals():
            if (measure := measures.get(integral.integral_type())) is None:
                raise InputError(
                    f"integrals of the type {integral.integral_type()} are not supported; use s.dx or s.ds."
                )
            if integral.subdomain_data() is not measure.subdomain_data() and integral.subdomain_id() != "everywhere":
                raise InputError(
                    "a measure has tags that the solver's mesh lacks. Give the tags to the problem's mesh, and "
                    "use s.dx(tag) or s.ds(tag)."
                )
            if not isinstance(integral.integrand(), ufl.classes.Zero):
                integrals.append(
                    ufl.Integral(
                        integral.integrand(),
                        integral.integral_type(),
                        measure.ufl_domain(),
                        integral.subdomain_id(),
                        measure.metadata() | integral.metadata(),
                        measure.subdomain_data(),
                    )
                )
        return integrals

    def _carried_over(self, integrals: list[Any]) -> Any:
        # The copies are made collectively, so every rank has to meet the terminals in the same order.
        nodes = (node for each in integrals for node in ufl.corealg.traversal.pre_traversal(each.integrand()))
        terminals = dict.fromkeys(node for node in nodes if isinstance(node, ufl.classes.Terminal))
        copies = {terminal: copy for terminal in terminals if (copy := self._copy_of(terminal)) is not None}
        return ufl.Form([each.reconstruct(integrand=ufl.replace(each.integrand(), copies)) for each in integrals])

    def _copy_of(self, terminal: Any) -> Any:
        """Return what stands for a terminal on the solver's mesh, or None if it can stay."""
        mesh = self._space.mesh
        if isinstance(terminal, ufl.Argument) and terminal != self._symbols.v:
            raise InputError("the form has a test or trial function besides s.v. Write it with s.v and s.p.")
        if isinstance(terminal, ufl.Constant | ufl.Coefficient) and not isinstance(
            terminal, dolfinx.fem.Constant | dolfinx.fem.Function
        ):
            raise InputError("a coefficient has no values; use dolfinx.fem.Constant or dolfinx.fem.Function.")
        if isinstance(terminal, ufl.Constant):
            if terminal.ufl_domain() == mesh.ufl_domain():
                return None
            constant = dolfinx.fem.Constant(mesh, np.array(_real(terminal.value), dtype=float))
            self._copiers.append(lambda: np.copyto(constant.value, terminal.value))
            return constant
        if isinstance(terminal, ufl.Coefficient) and terminal.function_space.mesh.ufl_domain() != mesh.ufl_domain():
            function, copy = _interpolated(terminal, self._space)
            self._copiers.append(copy)
            return function
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            domain = ufl.domain.extract_unique_domain(terminal)
            if domain != mesh.ufl_domain():
                if domain.ufl_cargo() is not None:
                    _require_same_scale(domain.ufl_cargo(), self._space, type(terminal).__name__)
                return type(terminal)(mesh)
        return None

    def _require_valid(self) -> None:
        integrals = self.form.integrals()
        if not all(extract_type(integral.integrand(), ufl.Argument) for integral in integrals):
            raise InputError(f"every term needs the test function s.v as a factor, {_EXAMPLE}.")
        try:
            if integrals:
                compute_form_data(self.form)
        except ArityMismatch:
            raise InputError(f"every term has to be linear in the test function s.v, {_EXAMPLE}.") from None
        except ValueError as error:
            raise InputError(f"UFL refused the form: {error!s:.300} Mend that term.") from error


def _real(values: Any) -> Any:
    if np.iscomplexobj(values):
        raise InputError("a coefficient is complex, but the equation is real; give it real values.")
    return values


def _require_same_scale(mesh: Any, space: Space, name: str) -> None:
    """Refuse another mesh whose coordinates cannot mean the same as the solver's. Collective."""
    points = mesh.geometry.x
    extremes = np.array([points.min(axis=0, initial=np.inf), (-points).min(axis=0, initial=np.inf)])
    extent = -global_minimum(space.comm, extremes).sum(axis=0)
    ratio = extent.max() / np.ptp(space.bounds, axis=0).max()
    if mesh.geometry.dim != space.dimension or not 1 / _MAX_SIZE_RATIO < ratio < _MAX_SIZE_RATIO:
        raise InputError(
            f"{name} lives on a {mesh.geometry.dim}D mesh that is {ratio:.3g} times as large as the problem's "
            f"{space.dimension}D one. Define it on the same domain in metres, or {_ON_OUR_MESH}."
        )


def _interpolated(original: Any, space: Space) -> tuple[Any, Callable[[], None]]:
    """Return a function on the solver's mesh, and the call that interpolates `original` into it. Collective.

    Its nodes all lie inside the cells. So where the two meshes have the same cells, it is exact even at a jump.
    """
    source, name = original.function_space, f"the Function '{original.name}'"
    element = source.ufl_element()
    if element.is_quadrature or element.is_mixed or original.dtype != np.float64:
        raise InputError(
            f"{name} is of a mixed or a quadrature space, or not real in double precision; {_ON_OUR_MESH}."
        )
    if MPI.Comm.Compare(source.mesh.comm, space.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"{name} lives on other ranks than the solver, as when they share out shots; {_ON_OUR_MESH}.")
    _require_same_scale(source.mesh, space, name)
    degree, variant = max(element.embedded_superdegree, space.degree), basix.LagrangeVariant.gl_centroid
    interior = basix.ufl.element("DG", space.cell_type, degree, variant, shape=original.ufl_shape or None)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, interior))
    cells, padding = np.arange(len(space.medium), dtype=np.int32), _PADDING * np.ptp(space.bounds, axis=0).max()
    ownership = dolfinx.fem.create_interpolation_data(function.function_space, source, cells, padding)
    if any_rank(space.comm, (np.asarray(ownership.src_owner) < 0).any()):
        raise InputError(f"{name} is not defined on all of the problem's mesh. Extend its mesh, or {_ON_OUR_MESH}.")
    return function, lambda: function.interpolate_nonmatching(original, cells, ownership)
