"""What every forward model returns: the record of its sensors, and the discretisation that it used."""

from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Array

# The pressure on a curve is kept at this many final time levels, which gives its rate of change.
FINAL_LEVELS = 3


class SensorRecord(NamedTuple):
    """The pressure at the sensors, in Pa. A tangent has a further, last axis for its directions.

    Attributes:
        traces: Shape (time levels, hydrophones).
        curves: Shape (FINAL_LEVELS, points of all curves), with the final time last.
    """

    traces: Array
    curves: Array


@dataclass(frozen=True, eq=False)
class Discretisation:
    """What was used, whether given or chosen.

    The one-way model has the `scheme` "one_way" and no cells. Its `dofs` are its modes times its frequencies, and its
    `steps` are those of its records.
    """

    scheme: str
    dofs: int
    steps: int
    step: float
    degree: int
    cells: list[int]
    ranks: int
    integrator: str | None = None
    precision: str = "double"
    accuracy: float | None = None

    @property
    def forward_model(self) -> str:
        return "one_way" if self.scheme == "one_way" else "finite_element"
