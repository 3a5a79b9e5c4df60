"""Formulas from a case file, compiled to a postfix program of NumPy operations. Nothing is passed to eval."""

import ast
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import InputError, suggest_known

MAX_LENGTH = 20_000
MAX_NESTING = 50

type Operation = tuple[Callable[..., Any], int]  # This is a function, and how many values it takes off the stack.
type Instruction = float | str | Operation  # A number, or the name of a variable, is pushed on to the stack.


def _as_number(comparison: Callable[..., Any]) -> Callable[..., Any]:
    return lambda left, right: comparison(left, right) * 1.0


_CONSTANTS = {"pi": np.pi, "e": np.e}
# Each function comes with its number of arguments. None stands for two or more.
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
    ast.And: _as_number(np.logical_and),
    ast.Or: _as_number(np.logical_or),
    ast.Not: lambda value: np.logical_not(value) * 1.0,
}
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*", "π": "pi"}


class Formula:
    """An arithmetic expression in the given variables. Call it with an array for each, by name.

    Attributes:
        names: The variables that the formula uses.
    """

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        self.text, self._variables = text, variables
        self._program: list[Instruction] = []
        pending = [_syntax_tree(text)]
        while pending:  # A long sum is a deep tree, which would exceed the recursion limit.
            instruction, operands = self._translate(pending.pop())
            self._program.append(instruction)
            pending += operands
        self._program.reverse()
        self.names = frozenset(instruction for instruction in self._program if isinstance(instruction, str))

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self._variables)  # The program holds lambdas, so it is compiled again.

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __call__(self, **values: Array) -> Array:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for instruction in self._program:
                if isinstance(instruction, tuple):
                    function, count = instruction
                    stack[-count:] = [function(*stack[-count:])]
                else:
                    stack.append(values[instruction] if isinstance(instruction, str) else instruction)
        return np.asarray(stack[0], dtype=float)

    def _translate(self, node: ast.expr) -> tuple[Instruction, list[ast.expr]]:
        """Return the instruction for a node, and its operands in the order in which they are evaluated."""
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
                raise InputError(f"the formula does not know '{name:.40}'. {suggest_known(name, known)}")
            case ast.BinOp(left=base, op=ast.Pow(), right=exponent):
                # Powers chain to the right, so evaluating the exponent first keeps the stack short.
                return (lambda exponent, base: np.power(base, exponent), 2), [exponent, base]
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return (_OPERATORS[type(operator)], 1), [operand]
            case (
                ast.BinOp(left=left, op=operator, right=right)
                | ast.Compare(left=left, ops=[operator], comparators=[right])
            ) if type(operator) in _OPERATORS:
                return (_OPERATORS[type(operator)], 2), [left, right]
            case ast.Compare(left=low, ops=[first, second], comparators=[inner, high]) if (
                type(first) in _OPERATORS and type(second) in _OPERATORS
            ):
                below, above = _OPERATORS[type(first)], _OPERATORS[type(second)]
                return (lambda low, inner, high: below(low, inner) * above(inner, high), 3), [low, inner, high]
            case ast.BoolOp(op=operator, values=[*others, last]):
                rest = ast.BoolOp(operator, others) if len(others) > 1 else others[0]
                return (_OPERATORS[type(operator)], 2), [rest, last]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise InputError(f"the formula has no function '{name:.40}'. {suggest_known(name, _FUNCTIONS)}")
                function, count = _FUNCTIONS[name]
                if len(arguments) != (count or max(2, len(arguments))):
                    raise InputError(f"{name}() takes {count or 'two or more'} argument(s).")
                if count is None and len(arguments) > 2:
                    # Reducing in pairs avoids holding an array for every argument at once.
                    middle = len(arguments) // 2
                    halves = arguments[:middle], arguments[middle:]
                    arguments = [ast.Call(node.func, half, []) if len(half) > 1 else half[0] for half in halves]
                return (function, len(arguments)), arguments
        raise InputError(
            "a formula may hold only numbers (with a decimal point), names, + - * / ** %, "
            "comparisons such as 0 < x < 1, the words and, or and not, and calls such as sin(x)."
        )


def _without_repeats(tree: ast.expr, text: bytes) -> ast.expr:
    """Remove the repeated arguments of min and max, so that each is evaluated once."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("min", "max") and len(node.args) > 2:
            terms = list({text[term.col_offset : term.end_col_offset]: term for term in node.args}.values())
            node.args = terms if len(terms) > 1 else node.args[:2]
    return tree


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than {MAX_LENGTH:,} characters; give a table in a file.")
    depths = itertools.accumulate((character == "(") - (character == ")") for character in text)
    if max(depths, default=0) > MAX_NESTING:
        raise InputError(f"the formula nests more than {MAX_NESTING} brackets; simplify it.")
    plain = " ".join(text.split()).translate(str.maketrans(_SPELLINGS))
    try:
        if "#" in plain:  # Python would drop the rest as a comment.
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
