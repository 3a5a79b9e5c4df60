"""The nonlinearity f(p)."""

import contextlib
import inspect
from collections.abc import Callable
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator

from ..arrays import Array
from ..errors import InputError
from ..quantities.formula import Formula
from ..quantities.functions import Constant
from ..quantities.piecewise import Piecewise, approximate_by_cubics, from_cubics
from ..quantities.real import require_real
from ..quantities.signatures import accepts
from ..quantities.units import split_quantity

_TRIAL_PRESSURE = 1e-6  # In Pa. Any f is defined there, also in a problem without units.


class Nonlinearity:
    """The nonlinearity f(p) of the generalised Westervelt equation. Call it with pressures in Pa to evaluate it.

    Give a formula in p such as "3e-9 * p", a Python function of the pressure, or a constant. For tabulated values, use
    `Nonlinearity.table`. The classical Westervelt equation has f(p) = (2 + B/A) p / ρc².
    """

    def __init__(self, function: str | float | Callable[[Array], Any]) -> None:
        # None of these is a lambda, so that f can be pickled.
        if isinstance(function, str):
            self._function: Callable[[Array], Any] = partial(_formula_at, Formula(function, ["p"]))
        elif callable(function):
            _require_function_of_pressure(function)
            self._function = partial(_python_function_at, function)
        else:
            self._function = Constant(split_quantity(require_real(function, "f"))[0])
        self._origin = repr(function)
        self._slope: float | None = None  # It is set if f is a line through 0, for which p - ∫f inverts in closed form.
        self._known_range = (-np.inf, np.inf)

    @staticmethod
    def table(pressure: ArrayLike, f: ArrayLike, interpolation: str = "linear") -> "Nonlinearity":
        """Return the f that interpolates values at pressures in Pa, and continues linearly beyond the table's ends.

        `interpolation` is "linear" for straight pieces, or "spline" for a cubic spline.
        """
        from scipy.interpolate import make_interp_spline

        knots, values = (np.asarray(require_real(column, "a table of f"), dtype=float) for column in (pressure, f))
        if interpolation not in ("linear", "spline"):
            raise InputError(f"interpolation must be 'linear' or 'spline', not '{interpolation}'.")
        degree = 1 if interpolation == "linear" else 3
        if knots.ndim != 1 or knots.shape != values.shape or len(knots) <= degree:
            raise InputError(f"a table of f needs two columns of one length, at least {degree + 1}.")
        if not np.isfinite([knots, values]).all() or len(np.unique(knots)) < len(knots):
            raise InputError("a table of f needs finite values and each pressure once; mend those rows.")
        order = np.argsort(knots)
        spline = make_interp_spline(knots[order], values[order], k=degree)

        def extrapolated(p: Array) -> Array:
            inside = np.clip(p, knots.min(), knots.max())
            return spline(inside) + spline(inside, 1) * (p - inside)

        result = from_pieces(from_cubics(extrapolated, knots[order]))
        result._known_range = (knots.min(), knots.max())
        return result

    def __call__(self, pressure: ArrayLike) -> Array:
        values = np.asarray(pressure, dtype=float)
        try:
            return np.broadcast_to(self._function(values), values.shape).astype(float)
        except (TypeError, ValueError):  # The function was written for one number at a time.
            return np.vectorize(self._function, otypes=[float])(values)

    def __repr__(self) -> str:
        return f"Nonlinearity({self._origin})"

    @cached_property
    def _pieces(self) -> Piecewise:
        return approximate_by_cubics(self._function)


def _formula_at(formula: Formula, pressure: Array) -> Array:
    return formula(p=pressure)


def _python_function_at(function: Callable[[Array], Any], pressure: Array) -> Any:
    return require_real(function(pressure), "f")


def _pieces_at(pieces: Piecewise, pressure: Array) -> Array:
    return pieces(np.ravel(pressure)).reshape(np.shape(pressure))


def _require_function_of_pressure(function: Callable[..., Any]) -> None:
    takes_one_argument = getattr(function, "nin", 1) == 1  # A NumPy ufunc states its number of inputs.
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        takes_one_argument = False
    except ValueError:
        pass  # A compiled function may have no signature.
    if not takes_one_argument:
        raise InputError("f must take the pressure as its only argument. Fix any others, as in lambda p: f(p, 0.5).")
    # An f that is complex from the start is refused here, where its key is known. One that turns complex at a higher
    # pressure ends there, as a root of a negative number does. Any other fault is reported when f is first needed.
    for pressure in (np.array([-_TRIAL_PRESSURE, _TRIAL_PRESSURE]), _TRIAL_PRESSURE):
        values = 0.0
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            values = function(pressure)
        require_real(values, "f")


# What follows are functions and not methods, to keep them out of the public interface of `Nonlinearity`.


def pieces_of(f: Nonlinearity) -> Piecewise:
    """Return f as the piecewise cubic that the solvers evaluate."""
    return f._pieces


def slope_of(f: Nonlinearity) -> float | None:
    """Return the slope of f if it is known to be a line through 0, and otherwise None."""
    return f._slope


def known_range(f: Nonlinearity) -> tuple[float, float]:
    """Return the pressures between which f was given and is not extrapolated."""
    return f._known_range


def from_pieces(pieces: Piecewise) -> Nonlinearity:
    result = Nonlinearity(0.0)
    result._function, result._pieces, result._origin = partial(_pieces_at, pieces), pieces, "<piecewise cubic>"
    return result


def straight_line(slope: float) -> Nonlinearity:
    """Return f(p) = slope·p, whose antiderivative is slope·p²/2 on both sides of 0."""
    result = from_pieces(Piecewise(np.zeros(1), np.tile([[0], [0], [slope / 2], [0], [0]], (2, 1, 1))))
    result._slope = slope
    return result


@accepts("Nonlinearity | str | float | Callable")
def as_nonlinearity(given: Any) -> Nonlinearity:
    return given if isinstance(given, Nonlinearity) else Nonlinearity(given)


AnyNonlinearity = Annotated[Nonlinearity, BeforeValidator(as_nonlinearity)]
