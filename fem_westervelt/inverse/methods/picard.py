"""The paper's fixed-point iteration."""

from collections.abc import Callable, Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from ...arrays import Array
from ...errors import ComputationError
from ...quantities.description import Increasing
from ...quantities.units import Number, in_units
from ..state import FitState
from .fixed_point import FixedPointMap
from .method import Method

_PATIENCE = 8  # The iteration ends after this many updates without a smaller one.
_DIVERGING, _BLOWN_UP = 3, 30  # An update this many times the smallest counts as divergence, or ends it at once.
_ADVICE = 'Use method = "newton", or try damping, bounds or a smaller basis_size.'


class Picard(Method):
    """The paper's fixed-point iteration, for monotone data.

    Attributes:
        damping: The fraction of each update that is taken.
        rate_bounds: The limits to which p_t is clipped for a time trace, in Pa/s.
        inverse_rate_bounds: The limits to which 1/p_t is clipped for final-time data, in s/Pa.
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
        """Return the function that takes an iterate and its image under the fixed-point map to the next iterate."""
        return lambda current, image: current + self.damping * (image - current)

    def iterations(self, state: FitState) -> Iterator[FitState]:
        fixed_point_map = FixedPointMap(state.experiment, self.rate_bounds, self.inverse_rate_bounds)
        noise, admissible, mix = fixed_point_map.noise, state.parameters.nonlinearity.admissible, self.mixer()
        yield (state := fixed_point_map.initial_state(state))
        update_norms = []
        while not (all(noise) and state.discrepancy(np.array(noise)) <= (self.discrepancy or 1.0)):
            image = fixed_point_map(state.latest)
            if state.relative_change(image) <= self.tolerance:
                yield state.stopped("f stopped changing")
                return
            update_norms.append(float(np.linalg.norm(image - state.latest.coefficients)))
            self._require_progress(update_norms)
            try:
                iterate = state.evaluate(admissible.project(mix(state.latest.coefficients, image)))
            except ComputationError:
                raise ComputationError(
                    f"the fixed-point iteration diverges: its next f cannot be simulated. {_ADVICE}"
                ) from None
            yield (state := state.with_iterate(iterate))
        yield state.stopped("the misfit reached the noise")

    def _require_progress(self, update_norms: list[float]) -> None:
        latest, smallest = update_norms[-1], min(update_norms)
        if len(update_norms) - np.argmin(update_norms) > _PATIENCE or latest > _BLOWN_UP * smallest:
            trend = "diverges" if latest > _DIVERGING * smallest else "stalls"
            raise ComputationError(f"the fixed-point iteration {trend}: its updates have stopped shrinking. {_ADVICE}")
        if len(update_norms) > self.max_iterations:
            raise ComputationError(
                f"no convergence in {self.max_iterations} iterations. Raise max_iterations. {_ADVICE}"
            )
