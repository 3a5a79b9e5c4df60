"""The range of values that a problem accepts for one of its numbers, found by trying them."""

import math
from collections.abc import Mapping

from ..errors import InputError
from .paths import find_uncertain, value_at, with_values
from .problem import Problem

_REACH = 8  # A limit further than this many prior standard deviations from the stated value is not looked for.
_BISECTIONS = 24


def valid_range(problem: Problem, path: str, std: float) -> tuple[float, float]:
    """Return the lowest and the highest value that the number at a path may take. A distant limit is infinite.

    A limit that moves with another uncertain number of the same table, as one face of a layer does with the other, is
    left out. It would hold this number back where both have to move together.
    """
    stated, table = float(value_at(problem, path)), path.rstrip("0123456789.").rpartition(".")[0]
    neighbours = [
        {other: value + shift * value.std}
        for other, value in find_uncertain(problem)
        if other != path and other.startswith(f"{table}.")
        for shift in (-1, 1)
    ]

    def limit(side: int) -> float:
        valid, invalid = stated, stated + side * _REACH * std
        if _accepts(problem, {path: invalid}):
            return side * math.inf
        for _ in range(_BISECTIONS):
            middle = (valid + invalid) / 2
            valid, invalid = (middle, invalid) if _accepts(problem, {path: middle}) else (valid, middle)
        is_fixed = not any(_accepts(problem, {path: invalid, **moved}) for moved in neighbours)
        return valid if is_fixed else side * math.inf

    return limit(-1), limit(1)


def _accepts(problem: Problem, changes: Mapping[str, float]) -> bool:
    try:
        with_values(problem, changes)
    except InputError:
        return False
    return True
