"""The interface of a sensor's data in a fit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from ...arrays import Array
from ...models.records import SensorRecord
from ...physics.problem import Problem

type Changes = Mapping[str, Any]  # These are the new values that the parameters give to dotted paths of the problem.


class ModelLimits(NamedTuple):
    """The detail that a model can predict, to which an observation may reduce its data.

    Attributes:
        time_resolution: Samples may be averaged over this many seconds.
        bandwidth: The data and the model are compared only below this frequency in Hz. None compares all of them.
    """

    time_resolution: float = 0.0
    bandwidth: float | None = None


class Observation(ABC):
    """One sensor's data, and the map to them from a model's record.

    Attributes:
        table: The table of the case file that holds the sensor.
        abscissa: The time of each datum if they are `in_time`, and otherwise its place along a curve or a scan.
        unit: The unit of the data.
        pressure: The data with any response of the sensor divided out. If they are no pressures, it is their range.
        is_linear: Whether the map is affine. Any other has to be `linearised` for its derivatives.
        noise: The standard deviation of a datum, if the case states that of a sample.
        rows: Its position in the vector of all data, which `observations_of` assigns.
        drive_noise: Where a recording drives the model, about how much of its noise shows in the residual.
        is_band_limited: The data show a shock, and were cut to the band in which the model is right.
        aliasing: The noise that jumps between two samples add.
        samples_per_datum: How many recorded samples stand behind each datum.
    """

    shot: str
    sensor: str
    table: str
    in_time: bool
    abscissa: Array
    data: Array
    pressure: Array
    noise: float | None
    rows: slice
    unit: str = "Pa"
    is_linear: bool = True
    drive_noise: float | None = None
    is_band_limited: bool = False
    aliasing: float = 0.0
    samples_per_datum: float = 1.0

    @abstractmethod
    def __init__(self, problem: Problem, shot: str, sensor: str, limits: ModelLimits) -> None: ...

    @staticmethod
    @abstractmethod
    def measurements(problem: Problem) -> dict[str, Array]:
        """Return the measured values of each sensor of this kind that has data. Refuse those that cannot be fitted."""

    @property
    def key(self) -> str:
        """The dotted path of the sensor, as messages name it."""
        return f"shot.{self.shot}.{self.table}.{self.sensor}" if self.shot else f"{self.table}.{self.sensor}"

    @property
    def name(self) -> str:
        """The name of the sensor in the results."""
        return f"{self.shot}.{self.sensor}" if self.shot else self.sensor

    @abstractmethod
    def sample(self, record: SensorRecord, changes: Changes) -> Array:
        """Apply the linear part of the map. A tangent record has a last axis of directions, and so has the result."""

    @abstractmethod
    def add_transpose(self, weights: Array, changes: Changes, seeds: SensorRecord) -> None:
        """Add to `seeds` the transpose of `sample`, applied to a weight for each datum."""

    def predict(self, record: SensorRecord, changes: Changes) -> Array:
        """Apply the whole map to a record."""
        return self.sample(record, changes)

    def linearised(self, record: SensorRecord, changes: Changes) -> Self:
        """Return the observation whose `sample` and `add_transpose` apply the derivative of `predict` at a record."""
        return self

    def gain(self, changes: Changes) -> float:
        """Return the factor by which the data overstate the pressure."""
        return 1.0

    def noise_of_a_sample(self, of_a_datum: float) -> float:
        """Return the noise of a recorded sample, given that of a datum into which several may have been averaged."""
        return of_a_datum
