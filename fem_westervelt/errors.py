"""The two ways in which a run is refused or fails."""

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
    """Refuse an argument of a public function that is none of these classes."""
    if not isinstance(given, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        hint = f" Pass its .{argument}." if hasattr(given, argument) else ""
        raise InputError(f"{argument}: must be a {wanted}, not an object of type {type(given).__name__}.{hint}")


def choices(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown word: the nearest known one, then all of them."""
    by_lower_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    guess = f"Did you mean '{by_lower_case[near[0]]}'? " if near else ""
    return f"{guess}Known: {', '.join(by_lower_case.values()) or 'none'}."
