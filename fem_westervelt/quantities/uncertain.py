"""A value with a standard deviation, as in "12.7 ± 0.3 mm"."""

from typing import Self


class Uncertain(float):
    """A float with a standard deviation, which arithmetic ignores. A fit takes the two as a Gaussian prior."""

    std: float

    def __new__(cls, value: float, std: float) -> Self:
        result = super().__new__(cls, value)
        result.std = std
        return result

    def __getnewargs__(self) -> tuple[float, float]:  # type: ignore[override]
        return float(self), self.std

    def __repr__(self) -> str:
        return f"{float(self)!r} ± {self.std!r}"


def with_std_of(original: float, value: float) -> float:
    """Return `value` with the standard deviation of `original`, if that has one."""
    return Uncertain(value, original.std) if isinstance(original, Uncertain) else value
