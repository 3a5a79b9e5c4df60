"""What every recorder of the whole field offers to `simulate`."""

from typing import Protocol

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..physics.problem import Problem


class Recorder(Protocol):
    """It is made afresh for each attempt at a run, once the stepper has started. All methods are collective.

    Attributes:
        name: Of its arrays in a checkpoint.
        arrays: All that it has to remember, as rows of values at the nodes. Resuming overwrites them in place.
    """

    name: str
    arrays: Array

    def __init__(self, model: DiscreteModel) -> None: ...

    @staticmethod
    def wanted(problem: Problem) -> bool:
        """If it is, every cell is stepped to the end."""

    def note(self, level: int) -> None:
        """Look at `model.stepper.pressure`, at each level from 0 on."""

    def at_nodes(self) -> dict[str, Array]:
        """What it adds to `Field.values`."""
