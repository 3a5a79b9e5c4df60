"""Snapshots of the whole pressure field."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..physics.averaging import STEADY_PERIODS, first_settled_level
from ..physics.problem import Problem


class Snapshots:
    """A `Recorder` whose `arrays` hold the pressure at the time `levels`, which are evenly spaced up to the end."""

    name = "snapshots"

    def __init__(self, model: DiscreteModel) -> None:
        self._model = model
        problem, count = model.problem, model.problem.output.snapshots
        levels = np.linspace(model.steps, 0, count)
        if problem.time.is_steady:  # They cover the last period, and so make a film that loops.
            period = (model.steps - first_settled_level(problem, model.steps)) / STEADY_PERIODS
            levels = np.linspace(model.steps, model.steps - period, count, endpoint=False)
        self.levels = np.unique(levels.round().astype(int))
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
