"""SI prefixes that suit the numbers on an axis."""

import math

_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def si_scale(maximum: float, quantity: str, unit: str) -> tuple[float, str]:
    """Return the factor for values up to `maximum` and their axis label, such as (1e-6, "pressure (MPa)")."""
    power = math.floor(math.log10(2 * maximum) / 3) if 0 < maximum < math.inf else 0
    power = min(max(power, -3), 3)
    return 1000.0**-power, f"{quantity} ({_PREFIXES[power]}{unit})"
