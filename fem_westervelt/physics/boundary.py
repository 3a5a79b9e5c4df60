"""Boundary conditions."""

from typing import Annotated, Self

from pydantic import model_validator

from ..errors import InputError
from ..quantities.description import Count, Description, one_of
from ..quantities.functions import Function, function_of
from ..quantities.units import Bounded, Divisor, NotNegative, Positive, in_units

# Each kind, and the key that belongs to it.
_KEY_OF = {
    "dirichlet": "pressure",
    "neumann": "",
    "robin": "gamma",
    "impedance": "impedance",
    "absorbing": "cells",
}


class Boundary(Description):
    """The condition on one named side.

    Attributes:
        type: "dirichlet" (p = pressure), "neumann" (∂ₙp = 0), "robin" (∂ₙp + gamma p = 0),
            "impedance" (∂ₙp + ρ p_t / impedance = 0) or "absorbing" (a matched layer of `cells` cells outside).
    """

    type: Annotated[str, one_of(*_KEY_OF)]
    pressure: Annotated[Function, function_of("xyzt", "Pa")] | None = None
    gamma: Annotated[float, in_units("1/m"), NotNegative, Bounded] | None = None
    impedance: Annotated[float, in_units("Pa*s/m"), Positive, Divisor] | None = None
    cells: Count | None = None

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> Self:
        for kind, key in _KEY_OF.items():
            if kind != self.type:
                self._refuse([key], f'belongs to type = "{kind}", not "{self.type}"; remove it.')
        if self.type == "robin" and self.gamma is None:
            raise InputError(".gamma: is missing; a robin boundary needs the γ of ∂ₙp + γp = 0.")
        return self
