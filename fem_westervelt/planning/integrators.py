"""The accuracy and stability of each time integrator, for an oscillation that advances by θ = ωΔt in a step."""

import math
from typing import NamedTuple

from .plan import Integrator


class IntegratorProperties(NamedTuple):
    """The relative error in frequency is θ^order / error_divisor, and a step is stable up to θ = stability_limit."""

    order: int
    error_divisor: float
    stability_limit: float


INTEGRATORS: dict[Integrator, IntegratorProperties] = {
    "leapfrog": IntegratorProperties(4, 720, math.sqrt(12)),
    "runge_kutta": IntegratorProperties(4, 120, 2.6),  # 2√2 without loss; 2.6 holds in the whole left half-plane
    "crank_nicolson": IntegratorProperties(2, 12, math.inf),
}
