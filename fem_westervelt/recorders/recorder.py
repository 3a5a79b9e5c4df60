"""The interface through which `simulate` records a quantity at every node."""

from typing import Protocol

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.stepping.redistribution import AT_NODES
from ..physics.problem import Problem


class Recorder(Protocol):
    """A recorder accumulates values at the nodes while a run goes on. All its methods are collective.

    It is constructed anew for each attempt at a run. Its class may also declare `units`, a dictionary with the unit of
    each map that is not in Pa, and `checkpoint_prefix` (see `checkpoint_key`).

    Attributes:
        name: The name of `arrays` in a checkpoint.
        arrays: The recorder's whole state, of shape (rows, nodes). Resuming overwrites it in place.
    """

    name: str
    arrays: Array

    def __init__(self, model: DiscreteModel) -> None: ...

    @staticmethod
    def wanted(problem: Problem) -> bool:
        """Return whether the problem asks for this recorder. If it does, every cell is stepped to the final time."""

    def record(self, level: int) -> None:
        """Update `arrays` from `model.stepper.pressure`. This is called at every time level, from 0 on."""

    def at_nodes(self) -> dict[str, Array]:
        """Return the named maps that this recorder adds to `Field.values`."""


def checkpoint_key(recorder: Recorder) -> str:
    """Return the key of a recorder's arrays in a checkpoint. Its prefix says how to redistribute them over ranks."""
    return getattr(recorder, "checkpoint_prefix", AT_NODES) + recorder.name


def find_recorder[R](recorders: list[Recorder], kind: type[R]) -> R | None:
    return next((recorder for recorder in recorders if isinstance(recorder, kind)), None)
