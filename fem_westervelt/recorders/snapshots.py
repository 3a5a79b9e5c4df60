"""Snapshots of the whole pressure field."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..physics.problem import Problem


class Snapshots:
    """A `Recorder` whose `arrays` hold the pressure at the time `levels`, which are evenly spaced up to the end."""

    name = "snapshots"

    def __init__(self, model: DiscreteModel) -> None:
        self._model = model
        self.levels = np.unique(np.linspace(model.steps, 0, model.problem.output.snapshots).round().astype(int))
        self._row_of_level = {level: row for row, level in enumerate(self.levels.tolist())}
        self.arrays = np.zeros((len(self.levels), model.space.nodes))

    @staticmethod
    def wanted(problem: Problem) -> bool:
        return problem.output.snapshots > 0

    def record(self, level: int) -> None:
        if level in self._row_of_level:
            self.arrays[self._row_of_level[level]] = self._model.operators.with_axis(self._model.stepper.pressure)

    def at_nodes(self) -> dict[str, Array]:
        return {}
