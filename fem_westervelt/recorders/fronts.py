"""Where shock capturing acted, and the energy that it dissipated."""

from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.spectral.explicit.stepper import ExplicitStepper
from ..models.stepping.redistribution import OVER_COPIES
from ..parallel import global_max, global_sum
from ..physics.local import bounding_media
from ..physics.problem import Problem
from ..planning.fronts import RISE_TIME_IN_WIDTHS, captured_front_width
from .results import Fronts

# Shock capturing has acted at a node if the energy density that it dissipated there exceeds both these fractions:
# one of the greatest such density, and one of the acoustic energy density at the peak pressure.
_FRACTION_OF_GREATEST_LOSS, _FRACTION_OF_PEAK_ENERGY = 1e-2, 1e-5


class FrontLoss:
    """A `Recorder` of the energy that shock capturing dissipates. The stepper itself adds to `arrays`."""

    name = "fronts"
    units: ClassVar = {"front_loss": "J/m³"}
    checkpoint_prefix = OVER_COPIES

    def __init__(self, model: DiscreteModel) -> None:
        assert isinstance(model.stepper, ExplicitStepper)
        self._model, self._heat = model, model.stepper.track_front_heat()
        self.arrays = self._heat.arrays

    @staticmethod
    def wanted(problem: Problem) -> bool:
        """Return False, because it is the plan that asks for this recorder, whenever it captures shocks."""
        return False

    def record(self, level: int) -> None:
        self._heat.select_level(level)

    def at_nodes(self) -> dict[str, Array]:
        return {"front_loss": self._heat.densities()[0]}

    def summary(self) -> Fronts:
        model = self._model
        energy = float(global_sum(model.comm, self.arrays[:1].sum(axis=1))[0])
        if model.space.domain.axisymmetric:
            energy *= 2 * np.pi
        rise_time = RISE_TIME_IN_WIDTHS * captured_front_width(model.problem, model.plan.degree, model.plan.cell_counts)
        return Fronts(rise_time, self._bounding_box(), energy)

    def _bounding_box(self) -> list[list[float]] | None:
        model, medium = self._model, bounding_media(self._model.problem)[0]
        assert model.plan.capturing
        loss = self._heat.densities()[0]
        threshold = max(
            _FRACTION_OF_PEAK_ENERGY * model.plan.capturing.peak**2 / (medium.rho * medium.sound_speed**2),
            _FRACTION_OF_GREATEST_LOSS * global_max(model.comm, float(loss.max(initial=0))),
        )
        points = model.space.points[loss > threshold]
        local_box = [points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]
        boxes = np.array(model.comm.allgather(local_box))
        box = [boxes[:, 0].min(axis=0).tolist(), boxes[:, 1].max(axis=0).tolist()]
        return box if np.isfinite(box).all() else None
