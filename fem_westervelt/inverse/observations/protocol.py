"""What a fit asks of a sensor's data."""

from collections.abc import Mapping
from typing import Any, Protocol

from ...arrays import Array
from ...models.records import SensorRecord

type Changes = Mapping[str, Any]  # what the parameters have made of some of the problem's paths


class Observation(Protocol):
    """One sensor's data, and the affine map to them from a model's record. A member inherits the defaults.

    Attributes:
        table: The table of the case file that holds the sensor.
        abscissa: The time of each datum if they are `in_time`, and otherwise its length along a curve.
        pressure: The data with any response of the sensor divided out.
        noise: The standard deviation of a datum, if the case states that of a sample.
        rows: Its place in the vector of all data.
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
    drive_noise: float | None = None
    is_band_limited: bool = False
    aliasing: float = 0.0
    samples_per_datum: float = 1.0

    @property
    def key(self) -> str:
        return f"{f'shot.{self.shot}.' * bool(self.shot)}{self.table}.{self.sensor}"

    @property
    def name(self) -> str:
        return f"{self.shot}.{self.sensor}" if self.shot else self.sensor

    def sample(self, record: SensorRecord, changes: Changes) -> Array:
        """Apply the linear part of the map. A tangent record has a last axis of directions, and so has the result."""

    def add_transpose(self, weights: Array, changes: Changes, seeds: SensorRecord) -> None:
        """Add to `seeds` the transpose of `sample`, applied to a weight for each datum."""

    def predict(self, record: SensorRecord, changes: Changes) -> Array:
        return self.sample(record, changes)

    def gain(self, changes: Changes) -> float:
        """Return the factor by which the data overstate the pressure."""
        return 1.0

    def noise_of_a_sample(self, of_a_datum: float) -> float:
        return of_a_datum
