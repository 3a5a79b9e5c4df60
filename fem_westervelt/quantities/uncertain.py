"""A value with a standard deviation, as in "12.7 ± 0.3 mm"."""

from typing import Self


class Uncertain(float):
    """A float with a standard deviation, which arithmetic ignores. A fit takes the two as a Gaussian prior.

    Attributes:
        unit: The unit in which it was written, for showing the fitted value. The numbers themselves are in SI units.
            It stays out of the repr, from which fingerprints are made.
    """

    std: float
    unit: str

    def __new__(cls, value: float, std: float, unit: str = "") -> Self:
        result = super().__new__(cls, value)
        result.std, result.unit = std, unit
        return result

    def __getnewargs__(self) -> tuple[float, float, str]:  # type: ignore[override]
        return float(self), self.std, self.unit

    def __repr__(self) -> str:
        return f"{float(self)!r} ± {self.std!r}"


def with_std_of(original: float, value: float) -> float:
    """Return `value` with the standard deviation and the unit of `original`, if that is uncertain."""
    return Uncertain(value, original.std, original.unit) if isinstance(original, Uncertain) else value
