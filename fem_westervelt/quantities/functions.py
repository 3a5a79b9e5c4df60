"""Functions of space and time: a number, a formula, a recorded trace, a Python function or one of DOLFINx's."""

import contextlib
import importlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BeforeValidator

from ..arrays import Array
from ..errors import InputError
from .formula import Formula
from .real import require_real
from .signatures import accepts
from .trace import Trace
from .units import convert_unit, split_quantity

AXES = "xyz"


@dataclass(frozen=True)
class Constant:
    """A function that has one value whatever its arguments. Unlike a lambda, it can be pickled."""

    value: float

    def __call__(self, *arguments: Array) -> float:
        return self.value


@dataclass(frozen=True)
class Function:
    """A function of position and time. Any rank may evaluate it, at any points, without the others.

    Attributes:
        evaluate: It takes the variables in `names`, some of x, y, z and t, by keyword.
        remedy: What the user is advised to do if a value is not finite.
    """

    evaluate: Callable[..., Any]
    names: frozenset[str]
    remedy: str = "check it for a division by zero or a root of a negative number."

    def __repr__(self) -> str:
        return repr(self.evaluate)

    def __call__(self, points: Array, times: Array, key: str) -> Array:
        """Return the values, of shape (times, points). If any is not finite, raise an error that names `key`."""
        values = self.unchecked(points, times, key)
        if not np.isfinite(values).all():
            when, where = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"{key} is not finite at t = {times[when]:g}, position {points[where].tolist()}; {self.remedy}"
            )
        return values

    def unchecked(self, points: Array, times: Array, key: str = "") -> Array:
        """Return the values, of shape (times, points), whether or not they are finite."""
        variables = dict(zip(AXES, points.T[:, None, :], strict=False)) | {"t": times[:, None]}
        try:
            values = self.evaluate(**{name: variables[name] for name in self.names})
            values = require_real(values, key or f"the Python function of {', '.join(sorted(self.names)) or 'nothing'}")
            return np.broadcast_to(np.asarray(values, dtype=float), (len(times), len(points)))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the Python function of {', '.join(sorted(self.names)) or 'nothing'} fails on arrays ({error!s:.100})."
                " It must return a number for each entry; write it with NumPy's functions, such as numpy.sin."
            ) from error


def function_of(variables: str, unit: str) -> BeforeValidator:
    """Return a validator that turns the user's input into a `Function` of the one-letter `variables`, in `unit`."""

    @accepts("float | str | Callable" + " | Trace" * ("t" in variables))
    def read(given: Any) -> Function:
        if isinstance(given, Function):
            return given
        if isinstance(given, Trace):
            if "t" not in variables:
                raise InputError("is a function of position; give a number or a formula.")
            return Function(given.require(unit), frozenset("t"))
        if is_ufl_expression(given):
            return from_dolfinx(given)
        if callable(given):
            return Function(given, _named_variables(given, variables))
        if isinstance(given, str) and not _is_quantity(given):
            formula = Formula(given, list(variables))
            return Function(formula, formula.names)
        number, given_unit = split_quantity(given)
        return Function(Constant(convert_unit(number, given_unit or unit, unit)), frozenset())

    return BeforeValidator(read)


def is_ufl_expression(given: Any) -> bool:
    """Return whether an object is a DOLFINx `Function` or another UFL expression, without importing either library."""
    return "ufl" in sys.modules and isinstance(given, sys.modules["ufl"].core.expr.Expr)


def from_dolfinx(function: Any) -> Function:
    """Return a copy of a DOLFINx `Function`, which is NaN outside its mesh. It is collective on that mesh."""
    # Descriptions must load without DOLFINx, so the converter is imported only when it is needed.
    copy = importlib.import_module("..fem.cellwise", __package__).copy_of_function(function)
    remedy = "the mesh of its DOLFINx Function does not reach there. Give it one that covers the domain, in metres."
    return Function(copy, frozenset(AXES[: copy.dimension]), remedy)


def _named_variables(function: Callable[..., Any], variables: str) -> frozenset[str]:
    """Return the variables that a Python function takes by name. Refuse a function that requires any others."""
    with contextlib.suppress(TypeError, ValueError):
        signature = inspect.signature(function)
        names = frozenset(
            name
            for name, parameter in signature.parameters.items()
            if parameter.default is parameter.empty or name in set(variables)
        )
        signature.bind(**dict.fromkeys(names))
        if names <= set(variables):
            return names
    last = variables[-1]
    raise InputError(f"name the function's parameters among {', '.join(variables)}, as in lambda {last}: g({last}).")


def _is_quantity(text: str) -> bool:
    """Return whether a text is a number with a unit, such as "2 kPa", and not a formula, such as "2 * x"."""
    try:
        unit = split_quantity(text)[1]
    except InputError:
        return False
    return unit[:1].isalpha() and len(unit) > 1 and "(" not in unit
