"""The final pressure along a curve as an `Observation`."""

from ...arrays import Array, arc_length
from ...models.finite_element.discrete import curve_rows
from ...models.records import SensorRecord
from ...physics.problem import Problem
from .protocol import Changes, ModelLimits, Observation


class CurveObservation(Observation):
    """Selects the final pressure at the points of one curve.

    Attributes:
        points: Its position among the points of all the shot's curves.
    """

    table, in_time = "curve", False

    def __init__(self, problem: Problem, shot: str, sensor: str, limits: ModelLimits) -> None:
        curve = problem.curve[sensor]
        assert curve.data is not None
        self.shot, self.sensor, self.points = shot, sensor, curve_rows(problem.curve)[sensor]
        self.abscissa, self.noise = arc_length(curve.coordinates), curve.noise
        self.data = self.pressure = curve.data

    @staticmethod
    def measurements(problem: Problem) -> dict[str, Array]:
        return {name: curve.data for name, curve in problem.curve.items() if curve.data is not None}

    def sample(self, record: SensorRecord, changes: Changes) -> Array:
        return record.curves[-1, self.points]

    def add_transpose(self, weights: Array, changes: Changes, seeds: SensorRecord) -> None:
        seeds.curves[-1, self.points] += weights
