"""Numbers as text, with the SI prefix that suits them."""

import math

_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M"}  # by the power of 1000


def format_with_prefix(value: float, unit: str, digits: int = 4) -> str:
    """Return a value with an SI prefix that suits it, such as "3.03 kPa"."""
    value = float(f"{value:.{digits}g}")  # It is rounded first, or 0.99999 Pa would be 1000 mPa.
    power = math.floor(math.log10(abs(value)) / 3) if value and math.isfinite(value) else 0
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return f"{value / 1000.0**power:z.{max(digits, 6)}g} {_PREFIXES[power]}{unit}"
