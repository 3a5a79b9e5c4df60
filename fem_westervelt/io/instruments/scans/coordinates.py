"""Placing the coordinates of a scan's table on the axes of the mesh."""

from dataclasses import dataclass

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ...tables import headers
from ...tables.scan_headings import BEAM_DIRECTIONS, coordinate_of, is_position
from ...tables.scan_table import ScanColumn, ScanTable
from .keys import HydrophoneScanFile

_MAX_BARE_METRES = 1.0  # No tank scans this far, so larger coordinates without a unit are not in metres.
_CENTRED = 0.2  # A range is centred if its middle is within this fraction of its length from 0.
_AXES_EXAMPLE = 'axes = ["z", "x", "y"]'


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The points of a scan on the mesh's axes.

    Attributes:
        points: In metres, of shape (points, 3).
        columns: The column that lies along each of the mesh's axes, by its letter.
        unused: The columns of coordinates that lie along none. They do not vary.
        follows_beam: Whether the file names its directions after the beam, which was then taken to run along +x.
        doubt: Why the table's x may not be the mesh's, if the beam runs along that. Otherwise it is None.
    """

    points: Array
    columns: dict[str, ScanColumn]
    unused: list[ScanColumn]
    follows_beam: bool
    doubt: str | None
    warnings: list[str]


def place_coordinates(table: ScanTable, spec: HydrophoneScanFile) -> Coordinates:
    candidates = [column for column in table.columns if is_position(column)]
    signs = dict.fromkeys("xyz", 1)
    if spec.axes:
        columns = {}
        for axis, choice in spec.axes.items():
            if str(choice).startswith("-"):
                signs[axis], choice = -1, -choice if isinstance(choice, int) else choice[1:]
            columns[axis] = table.find(choice, f"axes.{axis}")
        if len({column.number for column in columns.values()}) < len(columns):
            raise InputError("cannot have one column along two axes; mend axes.")
    elif table.beam_axes:
        columns = {axis: table.find(name, "axes") for axis, name in zip("xyz", table.beam_axes, strict=False)}
    else:
        columns = _by_heading(candidates)

    points = np.zeros((len(table.columns[0].values), 3))
    for axis, column in columns.items():
        points[:, "xyz".index(axis)] += signs[axis] * _in_metres(column, spec.length_unit)
    unused = [column for column in candidates if all(column is not placed for placed in columns.values())]
    warnings = []
    for column in unused:
        if column.is_text or np.ptp(column.values):
            raise InputError(
                f"has a coordinate {column} that lies along none of the mesh's axes. Name the columns along x, y and "
                f"z, like {_AXES_EXAMPLE}, or remove that column."
            )
        if column.values[0]:
            warnings.append(
                f"the coordinate {column} is {column.values[0]:g} throughout, and was left out. Add it to axes if it "
                "counts from the scan's origin."
            )
    if spec.axes:
        return Coordinates(points, columns, unused, False, None, warnings)
    follows_beam = bool(table.beam_axes) or any(coordinate_of(c) in BEAM_DIRECTIONS for c in columns.values())
    doubt = None if table.beam_axes else _doubt(points, columns)
    return Coordinates(points, columns, unused, follows_beam, doubt, warnings)


def _by_heading(candidates: list[ScanColumn]) -> dict[str, ScanColumn]:
    named = [(name, column) for column in candidates if (name := coordinate_of(column))]
    if not named:
        choice = f'"{candidates[0].name}"' if candidates and candidates[0].name else "1"
        raise InputError(
            f"has no column headed x, y, z, axial or lateral. Name the column along each of the mesh's axes by its "
            f"heading or its number, like axes = {{ x = {choice} }}."
        )
    columns = {BEAM_DIRECTIONS.get(name, name): column for name, column in named}
    is_mixed = len({name in BEAM_DIRECTIONS for name, _ in named}) > 1
    is_x_and_radius = columns.keys() == {"x", "y"} and columns["y"].lower_name.startswith("r")
    if len(columns) < len(named) or (is_mixed and not is_x_and_radius):
        beam_first = sorted(named, key=lambda entry: entry[0] not in ("axial", "z"))
        listing = ", ".join(f'"{column.name}"' for _, column in beam_first)
        raise InputError(
            f"has coordinates that could lie along the mesh's axes in several ways. List them in the order of x, y "
            f"and z, like axes = [{listing}]."
        )
    return columns


def _in_metres(column: ScanColumn, user_unit: str | None) -> Array:
    if column.is_text:
        raise InputError(f"has no numbers in the column {column}; fill it in, or choose another in axes.")
    may_be_metres = column.lower_name in ("x", "y", "z") and np.abs(column.values).max() < _MAX_BARE_METRES
    if not (column.unit or user_unit or may_be_metres) and column.values.any():
        raise InputError(f'does not state the unit of the coordinate {column}; add length_unit = "mm", or "m".')
    return column.values * headers.unit_factor(column.unit, user_unit, "m", "length_unit")


def _doubt(points: Array, columns: dict[str, ScanColumn]) -> str | None:
    """Return a warning if the coordinates look like those of a tank, whose beam runs along z and whose x crosses it."""
    (x_low, _, z_low), (x_high, _, z_high) = points.min(axis=0), points.max(axis=0)
    z_is_distance = z_low * z_high >= 0 and points[:, 2].any() and coordinate_of(columns["z"]) == "z"
    x_is_near_axis = x_low <= 0 <= x_high and (x_low < 0 or x_high < np.abs(points[:, 2]).max())
    if z_is_distance and x_is_near_axis:
        beam_first = ", ".join(f'"{columns[axis].name}"' for axis in "zxy" if axis in columns)
        return (
            f"the coordinate {columns['z']} looks like the distance along the beam, but was taken as the mesh's z. "
            f"For a beam along x, add axes = [{beam_first}]; or else confirm the order with axes."
        )
    if abs(x_low + x_high) / 2 < _CENTRED * (x_high - x_low):
        return (
            f"the coordinate {columns['x']} is centred on 0, as one across the beam is, but was taken as the mesh's x. "
            f'If it crosses the beam, add axes like {{ y = "{columns["x"].name}" }}; or else confirm it with axes.'
        )
    return None
