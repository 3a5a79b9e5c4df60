"""Reading the pressure along a curve, and a table of f."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...physics.nonlinearity import Nonlinearity
from ...physics.sensors import Curve
from ...quantities.description import Description
from ..text import reading
from . import headers
from .containers import read_table
from .headers import Column
from .table import Table

_AMPLITUDE = re.compile(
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


def _without_row_numbers(table: Table) -> tuple[np.ndarray, list[Column]]:
    table.require_columns()
    columns = headers.columns(table)
    counted = len(columns) > 2 and columns[0].word in ("", "index", "#", "n") and columns[1].name
    return (table.values[:, 1:], columns[1:]) if counted else (table.values, columns)


def _place(columns: list[Column], *words: str) -> int | None:
    return next((index for index, column in enumerate(columns) if column.word in words), None)


def is_curve(table: Table) -> bool:
    columns = headers.columns(table)
    return _place(columns, "x") is not None and _place(columns, "pressure", "p") is not None


def is_nonlinearity(table: Table) -> bool:
    columns = headers.columns(table)
    return _place(columns, "f") is not None and _place(columns, "pressure", "p") is not None


def read_curve(file: str | os.PathLike[str], noise: float | None = None, **keys: Any) -> Curve:
    """Read columns of coordinates and pressure. `keys` are unit, length_unit and sheet."""
    return Curve(noise=noise, **curve_keys(CurveFile(file=file, **keys)))


def curve_keys(source: CurveFile) -> dict[str, Any]:
    with reading(source.file):
        values, columns = _without_row_numbers(read_table(source.file, source.sheet))
        named = [place for axis in "xyz" if (place := _place(columns, axis)) is not None]
        of_pressure = _place(columns, "pressure", "p")
        if of_pressure is None:
            of_pressure = max(set(range(len(columns))) - set(named), default=None)
        _refuse_amplitudes(columns, of_pressure)
        axes = named or [place for place in range(len(columns)) if place != of_pressure]
        if (
            of_pressure is None
            or not 1 <= len(axes) <= 3
            or (len(axes) < len(columns) - 1 and _place(columns, "pressure", "p") is None)
        ):
            raise InputError("needs a column for each coordinate and one of pressure; head them x, y, z and pressure.")
        if any(columns[place].word in ("t", "time") for place in (*axes, of_pressure)):
            raise InputError("has a column of times, so it is no curve; give it to a hydrophone as its data.")
        points = values[:, axes] * [
            headers.factor(columns[axis].unit, source.length_unit, "m", "length_unit") for axis in axes
        ]
        pressure = values[:, of_pressure] * headers.factor(columns[of_pressure].unit, source.unit, "Pa", "unit")
    return {"points": points.tolist(), "data": pressure}


def _refuse_amplitudes(columns: list[Column], of_pressure: int | None) -> None:
    """A scan with a hydrophone gives amplitudes, which look like a curve's pressures but are another quantity."""
    for place, column in enumerate(columns):
        heading = f"{column.name} {column.unit or ''}".strip()
        if (place == of_pressure and _AMPLITUDE.search(heading.lower())) or column.word == "phase":
            raise InputError(
                f"has a column '{heading:.40}', as a scan of amplitudes has. A curve takes the signed pressure at "
                "time.end, headed 'pressure', and no amplitude, peak or rms. Amplitudes and phases in a plane can "
                "drive a transducer through its key scan."
            )


def read_nonlinearity(file: str | os.PathLike[str], **keys: Any) -> Nonlinearity:
    """Read columns of pressure and f. `keys` are unit (of the pressure), interpolation and sheet."""
    return load_nonlinearity(NonlinearityFile(file=file, **keys))


def load_nonlinearity(source: NonlinearityFile) -> Nonlinearity:
    with reading(source.file):
        values, columns = _without_row_numbers(read_table(source.file, source.sheet))
        of_pressure, of_f = _place(columns, "pressure", "p"), _place(columns, "f")
        if len(columns) == 2:
            of_pressure = int(of_f == 0 or of_pressure == 1)
            of_f = 1 - of_pressure
        if of_pressure is None or of_f is None:
            raise InputError("needs two columns, or headings 'pressure' and 'f'.")
        if columns[of_f].unit not in (None, "", "1", "p", "P", "%"):  # the heading f(p) has no unit
            raise InputError(f"gives f in '{columns[of_f].unit:.20}', but f is a pure number; mend the heading.")
        pressure = values[:, of_pressure] * headers.factor(columns[of_pressure].unit, source.unit, "Pa", "unit")
        f = values[:, of_f] / (100 if columns[of_f].unit == "%" else 1)
        return Nonlinearity.table(pressure, f, source.interpolation)
