"""SI prefixes that suit the numbers on an axis."""

import math
from typing import Any

import numpy as np

from ..arrays import Array

_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def si_scale(maximum: float, quantity: str, unit: str) -> tuple[float, str]:
    """Return the factor for values up to `maximum` and their axis label, such as (1e-6, "pressure (MPa)")."""
    power = math.floor(math.log10(2 * maximum) / 3) if 0 < maximum < math.inf else 0
    power = min(max(power, -3), 3)
    return 1000.0**-power, f"{quantity} ({_PREFIXES[power]}{unit})"


def time_title(time: float, end: float) -> str:
    """Return a title such as "t = 26 µs", in a unit that suits the whole run."""
    per_second, unit = si_scale(end, "", "s")
    return f"t = {per_second * time:.4g} {unit.strip(' ()')}"


def label_axis(set_label: Any, quantity: str, unit: str, *arrays: Array) -> float:
    """Label an axis with an SI prefix that suits the arrays, and return the factor by which to multiply them."""
    factor, label = si_scale(max(float(np.abs(array).max()) for array in arrays), quantity, unit)
    set_label(label)
    return factor
