"""Formulas from a case file, parsed into a list of NumPy operations. Nothing is passed to eval."""

import ast
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import InputError, choices

MAX_LENGTH = 20_000
MAX_NESTING = 50

type Operation = tuple[Callable[..., Any], int]  # a function, and how many values it takes off the stack


def _as_number(comparison: Callable[..., Any]) -> Callable[..., Any]:
    return lambda left, right: comparison(left, right) * 1.0


_CONSTANTS = {"pi": np.pi, "e": np.e}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{
        name: (getattr(np, name), 1)
        for name in "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil".split()  # noqa: SIM905
    },
    **{prefix + name: (getattr(np, "arc" + name), 1) for name in ("sin", "cos", "tan") for prefix in ("a", "arc")},
    **{name: (getattr(special, name), 1) for name in ("erf", "gamma", "j0", "j1")},
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "heaviside": (lambda value: np.heaviside(value, 0.5), 1),
    "where": (np.where, 3),
    "min": (np.minimum, None),
    "max": (np.maximum, None),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: _as_number(np.less),
    ast.LtE: _as_number(np.less_equal),
    ast.Gt: _as_number(np.greater),
    ast.GtE: _as_number(np.greater_equal),
}
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*", "π": "pi"}


class Formula:
    """Arithmetic on named arrays.

    Attributes:
        names: The variables that the formula uses.
    """

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        self._variables = variables
        self._program: list[float | str | Operation] = []
        pending = [_syntax_tree(text)]
        while pending:  # no recursion: a long sum is a deep tree
            instruction, operands = self._translate(pending.pop())
            self._program.append(instruction)
            pending += operands
        self._program.reverse()
        self.names = frozenset(item for item in self._program if isinstance(item, str))

    def __call__(self, **values: Array) -> Array:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for item in self._program:
                if isinstance(item, tuple):
                    function, count = item
                    stack[-count:] = [function(*stack[-count:])]
                else:
                    stack.append(values[item] if isinstance(item, str) else item)
        return np.asarray(stack[0], dtype=float)

    def _translate(self, node: ast.expr) -> tuple[float | str | Operation, list[ast.expr]]:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if number > 1e308:
                    raise InputError("a number in the formula is too large; stay below 1e308.")
                return float(number), []
            case ast.Name(id=name):
                if name in self._variables:
                    return name, []
                if name in _CONSTANTS:
                    return _CONSTANTS[name], []
                known = [*self._variables, *_CONSTANTS]
                raise InputError(f"the formula does not know '{name:.40}'. {choices(name, known)}")
            case ast.BinOp(left=base, op=ast.Pow(), right=exponent):  # it chains to the right, so that goes first
                return (lambda exponent, base: np.power(base, exponent), 2), [exponent, base]
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return (_OPERATORS[type(operator)], 1), [operand]
            case (
                ast.BinOp(left=left, op=operator, right=right)
                | ast.Compare(left=left, ops=[operator], comparators=[right])
            ) if type(operator) in _OPERATORS:
                return (_OPERATORS[type(operator)], 2), [left, right]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise InputError(f"the formula has no function '{name:.40}'. {choices(name, _FUNCTIONS)}")
                function, count = _FUNCTIONS[name]
                if len(arguments) != (count or max(2, len(arguments))):
                    raise InputError(f"{name}() takes {count or 'two or more'} argument(s).")
                if count is None and len(arguments) > 2:  # in pairs, so that the terms are not all held at once
                    half = len(arguments) // 2
                    parts = arguments[:half], arguments[half:]
                    arguments = [ast.Call(node.func, part, []) if len(part) > 1 else part[0] for part in parts]
                return (function, len(arguments)), arguments
        raise InputError(
            "a formula may hold only numbers (with a decimal point), names, + - * / ** %, "
            "single comparisons and calls such as sin(x)."
        )


def _without_repeats(tree: ast.expr, text: bytes) -> ast.expr:
    """A term counts once in min or max, however often it is written."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("min", "max") and len(node.args) > 2:
            terms = list({text[term.col_offset : term.end_col_offset]: term for term in node.args}.values())
            node.args = terms if len(terms) > 1 else node.args[:2]
    return tree


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than {MAX_LENGTH:,} characters; give a table in a file.")
    if max(itertools.accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_NESTING:
        raise InputError(f"the formula nests more than {MAX_NESTING} brackets; simplify it.")
    plain = " ".join(text.split()).translate(str.maketrans(_SPELLINGS))
    try:
        if "#" in plain:  # Python would drop the rest as a comment
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            return _without_repeats(ast.parse(plain, mode="eval").body, plain.encode())
    except (RecursionError, MemoryError):
        raise InputError("the formula chains too many operations; give a table in a file.") from None
    except (SyntaxError, ValueError):
        raise InputError(
            f"cannot read the formula '{plain:.60}'. Check the brackets, write products with *, "
            "and use SI numbers without units."
        ) from None
