"""A value with a standard deviation, as in "12.7 ± 0.3 mm"."""

from typing import Self


class Uncertain(float):
    """It computes as its value. A reconstruction fits it, with that Gaussian prior."""

    std: float

    def __new__(cls, value: float, std: float) -> Self:
        result = super().__new__(cls, value)
        result.std = std
        return result

    def __getnewargs__(self) -> tuple[float, float]:  # type: ignore[override]
        return float(self), self.std

    def __repr__(self) -> str:
        return f"{float(self)!r} ± {self.std!r}"


def like(model: float, value: float) -> float:
    """`value`, as uncertain as `model` is."""
    return Uncertain(value, model.std) if isinstance(model, Uncertain) else value
