"""What the steppers share in differentiating by maps of B/A and of the sound speed.

Whatever a scheme derives from a coefficient at a point depends on its value at that point alone. So one central
difference, in which the coefficient moves at all points at once, gives the derivative of each such quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...arrays import Array
from ...fem.system import System

# Everything is linear in B/A. For c, this relative step leaves errors of truncation and of rounding near 1e-10.
_B_OVER_A_STEP, _RELATIVE_SPEED_STEP = 1.0, 1e-5


class Map(NamedTuple):
    """A coefficient that varies: "b_over_a" or "sound_speed", in the medium with this index."""

    medium: int
    key: str

    @property
    def is_speed(self) -> bool:
        return self.key == "sound_speed"

    def difference_step(self, system: System) -> float:
        return _RELATIVE_SPEED_STEP * system.operators.layer_speed if self.is_speed else _B_OVER_A_STEP

    def derivative(self, system: System, evaluate: Callable[[float], Array]) -> Array:
        """Return the derivative of what `evaluate` gives for a change of the map at all of its points."""
        step = self.difference_step(system)
        return (evaluate(step) - evaluate(-step)) / (2 * step)


@dataclass(frozen=True, eq=False)
class MapDirections:
    """The directions of a tangent or an adjoint by maps. An adjoint's gradient holds that of each map in turn.

    Attributes:
        columns: For a tangent, the change of each map at `Stepper.coefficient_points`, shape (points, directions).
    """

    maps: list[Map]
    columns: list[Array]

    @property
    def count(self) -> int:
        return self.columns[0].shape[1]

    @property
    def has_speed(self) -> bool:
        return any(changed.is_speed for changed in self.maps)
