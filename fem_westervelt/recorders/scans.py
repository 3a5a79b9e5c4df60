"""What a simulation gives along a hydrophone's scan."""

from dataclasses import dataclass

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class ScanProfile:
    """The beam along a scan.

    Attributes:
        points: The coordinates of the scan in metres, shape (points, dimension).
        values: An array with an entry for each point, by the name of its quantity.
    """

    points: Array
    values: dict[str, Array]
