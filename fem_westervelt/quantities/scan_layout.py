"""The shape of a scan, which decides against what its values are tabulated and drawn."""

import numpy as np

from ..arrays import Array, arc_length
from .functions import AXES

_JITTER = 1e-3  # A coordinate that varies by less than this part of the scan's extent counts as constant.
_LEAST_FILLING = 0.5  # A plane fills this part of its grid. Two lines that cross do not.


def coordinate_columns(points: Array, least: int = 1) -> dict[str, Array]:
    """Return the coordinates by name: the first `least`, and any further up to the last that is not 0 throughout."""
    count = max(least, int(np.flatnonzero(points.any(axis=0)).max(initial=0)) + 1)
    return dict(zip(AXES[:count], points.T, strict=False))


def varying_coordinates(points: Array) -> dict[str, Array]:
    extents = np.ptp(points, axis=0)
    return {AXES[axis]: points[:, axis] for axis in np.flatnonzero(extents > _JITTER * extents.max())}


def coordinate_along(points: Array) -> tuple[str, Array]:
    """Return the name and the values of the coordinate that varies, or of the length of the path if several do."""
    varying = varying_coordinates(points)
    return varying.popitem() if len(varying) == 1 else ("length along the scan", arc_length(points))


def plane_grid(points: Array) -> dict[str, tuple[Array, Array]] | None:
    """If the points fill a grid in a plane, return for its two coordinates the grid's lines and each point's index."""
    varying = varying_coordinates(points)
    if len(varying) != 2:
        return None
    grid = {}
    for name, values in varying.items():
        ordered = np.sort(values)
        lines = ordered[np.diff(ordered, prepend=-np.inf) > _JITTER * np.ptp(values)]
        grid[name] = lines, np.searchsorted(lines, values, side="right") - 1
    cells = np.prod([len(lines) for lines, _ in grid.values()])
    return grid if len(points) > max(_LEAST_FILLING * cells, 3) else None
