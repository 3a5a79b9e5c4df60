"""Reading two kinds of table: the pressure along a curve, and the nonlinearity f(p)."""

import os
import re
from pathlib import Path
from typing import Any

from ...arrays import Array
from ...errors import InputError
from ...physics.nonlinearity import Nonlinearity
from ...physics.sensors import Curve
from ...quantities.description import Description
from ...quantities.signatures import takes_keys
from ..text import reading
from . import headers
from .containers import read_table
from .headers import Column
from .table import Table

_AMPLITUDE_HEADING = re.compile(
    r"(?<!s)ampl|magn|peak|envelope|intensity|harmonic|fundamental|rms|\|.+\||^p_?[-+]( |$)"
    r"|(?<![a-z])(p?(amp|mag|abs|max|min|pk|pos|neg)|[pv]?pp|p2p|pnp|spl|phase)(?![a-z])"
)


class CurveFile(Description):
    file: Path
    sheet: str | None = None
    unit: str | None = None
    length_unit: str | None = None


class NonlinearityFile(Description):
    file: Path
    sheet: str | None = None
    unit: str | None = None
    interpolation: str = "linear"


def _without_row_numbers(table: Table) -> tuple[Array, list[Column]]:
    """Return a table's values and columns, leaving out a first column that only numbers the rows."""
    table.require_all_columns()
    columns = headers.columns(table)
    if len(columns) > 2 and columns[0].lower_name in ("", "index", "#", "n") and columns[1].name:
        return table.values[:, 1:], columns[1:]
    return table.values, columns


def _find_column(columns: list[Column], *names: str) -> int | None:
    return next((index for index, column in enumerate(columns) if column.lower_name in names), None)


def is_curve(table: Table) -> bool:
    columns = headers.columns(table)
    return _find_column(columns, "x") is not None and _find_column(columns, "pressure", "p") is not None


def is_nonlinearity(table: Table) -> bool:
    columns = headers.columns(table)
    return _find_column(columns, "f") is not None and _find_column(columns, "pressure", "p") is not None


@takes_keys(CurveFile)
def read_curve(file: str | os.PathLike[str], noise: float | None = None, **keys: Any) -> Curve:
    """Read columns of coordinates and pressure, as a `Curve` with its data.

    Args:
        noise: The standard deviation of one sample, in Pa.
        keys: `unit` and `length_unit`, where the file states none, and the `sheet` of a workbook.
    """
    return Curve(noise=noise, **load_curve_keys(CurveFile(file=file, **keys)))


def load_curve_keys(spec: CurveFile) -> dict[str, Any]:
    """Return the arguments `points` (m) and `data` (Pa) of a `Curve`.

    Without headings, the last column is the pressure and the others are the coordinates.
    """
    with reading(spec.file):
        values, columns = _without_row_numbers(read_table(spec.file, spec.sheet))
        axes = [index for axis in "xyz" if (index := _find_column(columns, axis)) is not None]
        pressure_index = _find_column(columns, "pressure", "p")
        is_pressure_named = pressure_index is not None
        if not is_pressure_named:
            pressure_index = max(set(range(len(columns))) - set(axes), default=None)
        _refuse_amplitudes(columns, pressure_index)
        axes = axes or [index for index in range(len(columns)) if index != pressure_index]
        is_ambiguous = not is_pressure_named and len(axes) < len(columns) - 1
        if pressure_index is None or not 1 <= len(axes) <= 3 or is_ambiguous:
            raise InputError("needs a column for each coordinate and one of pressure; head them x, y, z and pressure.")
        if any(columns[index].lower_name in ("t", "time") for index in (*axes, pressure_index)):
            raise InputError("has a column of times, so it is no curve; give it to a hydrophone as its data.")
        to_metres = [headers.unit_factor(columns[axis].unit, spec.length_unit, "m", "length_unit") for axis in axes]
        to_pascals = headers.unit_factor(columns[pressure_index].unit, spec.unit, "Pa", "unit")
        return {"points": (values[:, axes] * to_metres).tolist(), "data": values[:, pressure_index] * to_pascals}


def _refuse_amplitudes(columns: list[Column], pressure_index: int | None) -> None:
    """Refuse a hydrophone scan, whose amplitudes look like a curve's pressures but are another quantity."""
    for index, column in enumerate(columns):
        heading = f"{column.name} {column.unit or ''}".strip()
        if (index == pressure_index and _AMPLITUDE_HEADING.search(heading.lower())) or column.lower_name == "phase":
            raise InputError(
                f"has a column '{heading:.40}', as a scan of amplitudes has. A curve takes the signed pressure at "
                "time.end, headed 'pressure', and no amplitude, peak or rms. To fit those, give the file to a "
                'hydrophone through its key scan, like hydrophone.needle.scan = "FILE".'
            )


@takes_keys(NonlinearityFile)
def read_nonlinearity(file: str | os.PathLike[str], **keys: Any) -> Nonlinearity:
    """Read columns of pressure and f, for `Medium(nonlinearity=...)`.

    Args:
        keys: The `unit` of the pressure, where the file states none; `interpolation`, which is "linear" or "spline";
            and the `sheet` of a workbook.
    """
    return load_nonlinearity(NonlinearityFile(file=file, **keys))


def load_nonlinearity(spec: NonlinearityFile) -> Nonlinearity:
    with reading(spec.file):
        values, columns = _without_row_numbers(read_table(spec.file, spec.sheet))
        pressure_index, f_index = _find_column(columns, "pressure", "p"), _find_column(columns, "f")
        if len(columns) == 2:  # The pressure comes first, unless a heading says otherwise.
            pressure_index, f_index = (1, 0) if f_index == 0 or pressure_index == 1 else (0, 1)
        if pressure_index is None or f_index is None:
            raise InputError("needs two columns, or headings 'pressure' and 'f'.")
        f_unit = columns[f_index].unit
        if f_unit not in (None, "", "1", "p", "P", "%"):  # The heading "f(p)" parses as f with the unit p.
            raise InputError(f"gives f in '{f_unit:.20}', but f is a pure number; mend the heading.")
        to_pascals = headers.unit_factor(columns[pressure_index].unit, spec.unit, "Pa", "unit")
        f = values[:, f_index] / (100 if f_unit == "%" else 1)
        return Nonlinearity.table(values[:, pressure_index] * to_pascals, f, spec.interpolation)
