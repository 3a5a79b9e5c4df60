"""The paper's fixed-point iteration."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from pydantic import Field

from ...arrays import Array
from ...errors import ComputationError
from ...quantities.description import Increasing
from ...quantities.units import Number, in_units
from ..state import Search
from .method import Method
from .fixed_point import image_of, start

_PATIENCE = 8  # iterations without a smaller update
_GROWN, _BLOWN_UP = 3, 30  # times the smallest update: what counts as diverging, and what ends the iteration at once
_ADVICE = 'Use method = "newton", or try damping, bounds or a smaller basis_size.'


class Picard(Method):
    """The paper's fixed-point iteration, for monotone data.

    Attributes:
        damping: The part of each update that is taken.
        rate_bounds: Clamp on p_t in the time-trace scheme, in Pa/s.
        inverse_rate_bounds: Clamp on 1/p_t in the final-time scheme, in s/Pa.
    """

    name = "picard"
    default_size = 400

    damping: Annotated[Number, Field(gt=0, le=1)] = 1.0
    rate_bounds: (
        Annotated[tuple[Annotated[float, in_units("Pa/s")], Annotated[float, in_units("Pa/s")]], Increasing] | None
    ) = None
    inverse_rate_bounds: (
        Annotated[tuple[Annotated[float, in_units("s/Pa")], Annotated[float, in_units("s/Pa")]], Increasing] | None
    ) = None

    def mixer(self) -> Callable[[Array, Array], Array]:
        """From an iterate and its image to the next iterate."""
        return lambda current, image: current + self.damping * (image - current)

    def run(self, search: Search) -> str:
        scheme = start(search, self.rate_bounds, self.inverse_rate_bounds)
        mix = self.mixer()
        updates = []
        while True:
            if all(scheme.noise) and search.discrepancy(np.array(scheme.noise)) <= (self.discrepancy or 1.0):
                return "the misfit reached the noise"
            image = image_of(search, scheme)
            if search.change(image) <= self.tolerance:
                return "f stopped changing"
            updates.append(np.linalg.norm(image - search.latest.coefficients))
            if len(updates) - np.argmin(updates) > _PATIENCE or updates[-1] > _BLOWN_UP * min(updates):
                trend = "diverges" if updates[-1] > _GROWN * min(updates) else "stalls"
                raise ComputationError(
                    f"the fixed-point iteration {trend}: its updates have stopped shrinking. {_ADVICE}"
                )
            if len(updates) > self.max_iterations:
                raise ComputationError(
                    f"no convergence in {self.max_iterations} iterations. Raise max_iterations. {_ADVICE}"
                )
            try:
                search.accept(search.evaluate(search.admissible.project(mix(search.latest.coefficients, image))))
            except ComputationError:
                raise ComputationError(
                    f"the fixed-point iteration diverges: its next f cannot be simulated. {_ADVICE}"
                ) from None
