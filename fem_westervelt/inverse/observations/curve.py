"""The final pressure along a curve as an `Observation`."""

from ...arrays import Array, length_along
from ...models.finite_element.discrete import curve_rows
from ...models.records import SensorRecord
from ...physics.problem import Problem
from .protocol import Changes, Observation


class CurveObservation(Observation):
    """Attributes:
    points: Its place among the points of all the shot's curves.
    """

    table, in_time = "curve", False

    def __init__(self, problem: Problem, shot: str, sensor: str, first_row: int) -> None:
        curve = problem.curve[sensor]
        assert curve.data is not None
        self.shot, self.sensor, self.points = shot, sensor, curve_rows(problem.curve)[sensor]
        self.abscissa, self.noise = length_along(curve.coordinates), curve.noise
        self.data = self.pressure = curve.data
        self.rows = slice(first_row, first_row + len(self.data))

    def sample(self, record: SensorRecord, changes: Changes) -> Array:
        return record.curves[-1, self.points]

    def add_transpose(self, weights: Array, changes: Changes, seeds: SensorRecord) -> None:
        seeds.curves[-1, self.points] += weights
