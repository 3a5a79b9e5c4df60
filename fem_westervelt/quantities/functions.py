"""Functions of space and time: a number, a formula, a recorded trace or a Python function."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BeforeValidator

from ..arrays import Array
from ..errors import InputError
from .formula import Formula
from .trace import Trace
from .units import convert, split

AXES = "xyz"


@dataclass(frozen=True)
class Function:
    """A function of some of x, y, z and t."""

    evaluate: Callable[..., Any]
    names: frozenset[str]

    def __call__(self, points: Array, times: Array, key: str) -> Array:
        """Values of shape (times, points). `key` names the function in an error."""
        values = self.unchecked(points, times)
        if not np.isfinite(values).all():
            when, where = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"{key} is not finite at t = {times[when]:g}, position {points[where].tolist()}; "
                "check it for a division by zero or a root of a negative number."
            )
        return values

    def unchecked(self, points: Array, times: Array) -> Array:
        variables = dict(zip(AXES, points.T[:, None, :], strict=False)) | {"t": times[:, None]}
        values = np.asarray(self.evaluate(**{name: variables[name] for name in self.names}), dtype=float)
        return np.broadcast_to(values, (len(times), len(points)))


def function_of(variables: str, unit: str) -> BeforeValidator:
    """A validator that turns what the user gave into a `Function` of the one-letter `variables`."""

    def read(given: Any) -> Function:
        if isinstance(given, Function):
            return given
        if isinstance(given, Trace):
            if "t" not in variables:
                raise InputError("is a function of position; give a number or a formula.")
            return Function(given.require(unit), frozenset("t"))
        if callable(given):
            parameters = inspect.signature(given).parameters.values()
            names = frozenset(p.name for p in parameters if p.default is p.empty or p.name in set(variables))
            if not names <= set(variables):
                raise InputError(f"name the function's parameters among {', '.join(variables)}.")
            return Function(given, names)
        if isinstance(given, str) and not _is_quantity(given):
            formula = Formula(given, list(variables))
            return Function(formula, formula.names)
        number, given_unit = split(given)
        constant = convert(number, given_unit or unit, unit)
        return Function(lambda: constant, frozenset())

    return BeforeValidator(read)


def _is_quantity(text: str) -> bool:
    try:
        unit = split(text)[1]
    except InputError:
        return False
    return unit[:1].isalpha() and len(unit) > 1 and "(" not in unit
