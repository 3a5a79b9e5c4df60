"""The planes in which the report and the pictures show a fitted map of two or three dimensions."""

import itertools
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...inverse.result import FittedMap
from ...quantities.functions import AXES

UNSEEN = 0.1  # Where the data remove less than this part of the prior's variance, a picture marks the map as unseen.


class Section(NamedTuple):
    """A plane of a map.

    Attributes:
        axes: The coordinates along its two axes, by their names.
        place: Where it lies in a 3D map, like "z = 2 mm". In 2D it is empty.
        value, std, is_unseen: They are indexed by the two axes. `std` is NaN where the map was not fitted.
    """

    axes: dict[str, Array]
    place: str
    value: Array
    std: Array
    is_unseen: Array


def sections(fitted: FittedMap) -> list[Section]:
    """Return a 2D map itself, or the three planes through the point where a 3D one departs most from its prior."""
    std, is_unseen = np.where(fitted.is_fitted, fitted.std, np.nan), fitted.is_fitted & (fitted.coverage < UNSEEN)
    arrays = [array.reshape(fitted.shape) for array in (fitted.value, std, is_unseen)]
    centre = np.unravel_index(np.abs(fitted.value - fitted.prior_mean).argmax(), fitted.shape)
    coordinates, found = [np.unique(values) for values in fitted.coordinates.values()], []
    for plane in itertools.combinations(range(len(centre)), 2):
        index = tuple(slice(None) if axis in plane else at for axis, at in enumerate(centre))
        places = [
            f"{AXES[axis]} = {1e3 * coordinates[axis][at]:z.3g} mm"
            for axis, at in enumerate(centre)
            if axis not in plane
        ]
        axes = {AXES[axis]: coordinates[axis] for axis in plane}
        found.append(Section(axes, "".join(places), *(array[index] for array in arrays)))
    return found


def value_range(fitted: FittedMap) -> tuple[float, float]:
    """Return the range of a map's colours. It spans at least its typical error, which a flat map would magnify."""
    low, high = fitted.value.min(), fitted.value.max()
    margin = max(np.median(fitted.std[fitted.is_fitted]) - (high - low) / 2, 0)
    return float(low - margin), float(high + margin)
