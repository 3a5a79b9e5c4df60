"""Boundary conditions."""

from typing import Annotated, Self

from pydantic import model_validator

from ..errors import InputError
from ..quantities.description import Count, Description, one_of
from ..quantities.functions import Function, function_of
from ..quantities.units import Bounded, Divisor, NotNegative, Positive, in_units
from .influence import ActsOn, trace_delay

_KEY_OF_TYPE = {
    "dirichlet": "pressure",
    "neumann": "",
    "robin": "gamma",
    "impedance": "impedance",
    "absorbing": "cells",
}


class Boundary(Description):
    """The condition on one named side of the mesh. A side that is given none is "neumann".

    Attributes:
        type: "dirichlet" (p is given), "neumann" (∂ₙp = 0, a rigid wall), "robin" (∂ₙp + γp = 0), "impedance"
            (∂ₙp + ρ pₜ / Z = 0) or "absorbing" (a perfectly matched layer outside the domain).
        pressure: For "dirichlet", p in Pa: a number, a `Trace`, or a formula or Python function of x, y, z and t.
            The default is 0.
        gamma: For "robin", γ in 1/m.
        impedance: For "impedance", Z in Pa·s/m. The default is the medium's ρc.
        cells: For "absorbing", the thickness of the layer in cells. By default it is chosen automatically.
    """

    type: Annotated[str, one_of(*_KEY_OF_TYPE)]
    pressure: Annotated[Annotated[Function, function_of("xyzt", "Pa")] | None, trace_delay(ActsOn.SYSTEM)] = None
    gamma: Annotated[float, in_units("1/m"), NotNegative, Bounded] | None = None
    impedance: Annotated[float, in_units("Pa*s/m"), Positive, Divisor] | None = None
    cells: Count | None = None

    @model_validator(mode="after")
    def _check_keys_of_type(self) -> Self:
        for other_type, key in _KEY_OF_TYPE.items():
            if other_type != self.type:
                self._refuse([key], f'belongs to type = "{other_type}", not "{self.type}"; remove it.')
        if self.type == "robin" and self.gamma is None:
            raise InputError(".gamma: is missing; a robin boundary needs the γ of ∂ₙp + γp = 0.")
        return self
