"""The refusal of complex input, whose imaginary part NumPy would drop with no more than a warning."""

from typing import Any

import numpy as np

from ..errors import InputError


def require_real(values: Any, subject: str) -> Any:
    """Return a number or an array as it is, or its real part if that is all of it. `subject` starts the message."""
    if not np.iscomplexobj(values):
        return values
    if np.any(np.imag(values)):
        raise InputError(
            f"{subject} must be real, not complex, because the equation is solved in time. "
            "Take the real part if that is what you mean."
        )
    return np.real(values)
