"""The two errors that the package raises, for refused input and for a failed computation."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The input cannot be honoured. The message names the key or file, and the remedy."""


class ComputationError(RuntimeError):
    """The computation failed or did not converge.

    Attributes:
        partial: The result as far as it had come, or None.
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


def require_type(given: object, argument: str, *kinds: type) -> None:
    """Raise an `InputError` unless an argument of a public function is an instance of one of these classes."""
    if not isinstance(given, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        hint = f" Pass its .{argument}." if hasattr(given, argument) else ""
        raise InputError(f"{argument}: must be a {wanted}, not an object of type {type(given).__name__}.{hint}")


def suggest_known(word: str, known: Iterable[str]) -> str:
    """Return the part of a message that suggests the known word nearest to an unknown one, and lists them all."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    guess = f"Did you mean '{by_lower_case[nearest[0]]}'? " if nearest else ""
    return f"{guess}Known: {', '.join(by_lower_case.values()) or 'none'}."
