"""Where shock capturing acted, and the energy that it took."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.spectral.explicit.stepper import ExplicitStepper
from ..parallel import largest, summed
from ..physics.problem import Problem
from ..planning.fronts import RISE, carried_width
from .results import Fronts

_NOTICEABLE = 1e-2  # of the greatest loss for each volume
_ACTED = 1e-5  # of the energy for each volume at the peak pressure


class FrontLoss:
    """A `Recorder` that the plan asks for, and not the problem. The stepper itself adds to `arrays`."""

    name = "fronts"

    def __init__(self, model: DiscreteModel) -> None:
        assert isinstance(model.stepper, ExplicitStepper)
        self._model, self._heat = model, model.stepper.keep_front_heat()
        self.arrays = self._heat.arrays

    @staticmethod
    def wanted(problem: Problem) -> bool:
        return False

    def note(self, level: int) -> None:
        self._heat.at_level(level)

    def at_nodes(self) -> dict[str, Array]:
        return {"front_loss": self._heat.densities()[0]}

    def fronts(self) -> Fronts:
        model, density, medium = self._model, self._heat.densities()[0], self._model.problem.medium
        assert model.plan.capturing
        least = _ACTED * model.plan.capturing.peak**2 / (medium.rho * medium.sound_speed**2)
        points = model.space.points[
            density > max(least, _NOTICEABLE * largest(model.comm, float(density.max(initial=0))))
        ]
        ends = np.array(model.comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]))
        region = [ends[:, 0].min(axis=0).tolist(), ends[:, 1].max(axis=0).tolist()]
        energy = float(summed(model.comm, self.arrays[:1].sum(axis=1))[0])
        rise_time = RISE * carried_width(model.problem, model.plan.degree, model.plan.cell_counts)
        turn = 2 * np.pi if model.space.domain.axisymmetric else 1
        return Fronts(rise_time, region if np.isfinite(region).all() else None, turn * energy)
