"""Reading a plane scan: two columns of coordinates, an amplitude and a phase."""

import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...quantities.description import Description
from ...quantities.scan import Scan
from ...quantities.signatures import takes_keys
from ...quantities.units import Length, NotNegative
from ..text import reading
from . import headers
from .containers import read_table

_AMPLITUDE_NAMES = ("amplitude", "magnitude", "pressure", "velocity", "p", "v")
_RADIANS_PER_UNIT = {"rad": 1.0, "radians": 1.0, "deg": np.pi / 180, "degrees": np.pi / 180, "°": np.pi / 180}
_GRID_TOLERANCE = 0.1  # A positioning stage may miss its grid by this fraction of the spacing.
_MIN_GRID_GAP = 0.3  # Positions lie on different grid lines if they differ by this fraction of the largest gap.


class ScanFile(Description):
    uncertain_keys = ()

    file: Path
    sheet: str | None = None
    unit: str | None = None
    length_unit: str | None = None
    distance: Annotated[Length, NotNegative] | None = None


@takes_keys(ScanFile)
def read_scan(file: str | os.PathLike[str], **keys: Any) -> Scan:
    """Read a plane scan for `Transducer(scan=...)`.

    Args:
        keys: The `distance` of a scan of pressures from the face; `unit` and `length_unit`, where the file states
            none; and the `sheet` of a workbook.
    """
    return load_scan(ScanFile(file=file, **keys))


def load_scan(spec: ScanFile) -> Scan:
    with reading(spec.file):
        table = read_table(spec.file, spec.sheet)
        table.require_all_columns()
        columns = headers.columns(table)
        units = {column.lower_name: column.unit for column in columns}
        values = {column.lower_name: numbers for column, numbers in zip(columns, table.values.T, strict=True)}
        axes = [name for name in "xyz" if name in values and np.ptp(values[name])]
        amplitude_names = [name for name in _AMPLITUDE_NAMES if name in values]
        if len(axes) != 2 or len(amplitude_names) != 1 or "phase" not in values:
            raise InputError("needs columns headed with two of x, y and z, and with amplitude and phase.")
        amplitude, amplitude_unit = values[amplitude_names[0]], units[amplitude_names[0]]
        to_radians = _RADIANS_PER_UNIT.get((units["phase"] or "").lower())
        if to_radians is None:
            raise InputError("does not state the unit of the phase; head it 'phase (deg)' or 'phase (rad)'.")
        si_unit = _si_unit(amplitude_unit, spec)

        (u, i), (v, j) = (
            _snap_to_grid(values[axis] * headers.unit_factor(units[axis], spec.length_unit, "m", "length_unit"))
            for axis in axes
        )
        if not len(amplitude) == len(u) * len(v) == len(np.unique(i * len(v) + j)):
            raise InputError(f"has {len(amplitude)} rows for a grid of {len(u)} × {len(v)}; give each point once.")
        phasors = np.zeros((len(u), len(v)), dtype=complex)
        phasors[i, j] = amplitude * np.exp(1j * values["phase"] * to_radians)
        if not phasors.any():
            raise InputError("is 0 throughout; check the column of amplitudes.")
        to_si = headers.unit_factor(amplitude_unit, spec.unit, si_unit, "unit")
        return Scan((u, v), to_si * phasors, si_unit, spec.distance or 0.0)


def _si_unit(file_unit: str | None, spec: ScanFile) -> str:
    """Return "m/s" for the velocity of the face, or "Pa" for pressures at a distance from it."""
    unit = spec.unit or file_unit
    if not unit:
        raise InputError('does not state the unit of the amplitude; add unit = "kPa" or "m/s".')
    is_velocity = unit.lower().endswith("/s")
    if is_velocity and spec.distance:
        raise InputError("holds the face's own velocity; remove distance.")
    if not is_velocity and spec.distance is None:
        raise InputError('holds pressures; add their distance from the face, like distance = "20 mm".')
    return "m/s" if is_velocity else "Pa"


def _snap_to_grid(positions: Array) -> tuple[Array, Array]:
    """Return the evenly spaced grid that the positions along one axis lie on, and the index of each in it."""
    gaps = np.diff(np.sort(positions))
    grid = np.linspace(positions.min(), positions.max(), 1 + np.count_nonzero(gaps > _MIN_GRID_GAP * gaps.max()))
    indices = (positions - grid[0]) / (grid[1] - grid[0])
    if np.abs(indices - indices.round()).max() > _GRID_TOLERANCE:
        raise InputError("has points that are not evenly spaced; scan on a regular grid.")
    return grid, indices.round().astype(int)
