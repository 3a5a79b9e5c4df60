"""Reading a plane scan: two columns of coordinates, an amplitude and a phase."""

import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...quantities.description import Description
from ...quantities.scan import Scan
from ...quantities.units import Length, NotNegative
from ..text import reading
from . import headers
from .containers import read_table
from .headers import Column

_AMPLITUDES = ("amplitude", "magnitude", "pressure", "velocity", "p", "v")
_PHASE_UNITS = {"rad": 1.0, "radians": 1.0, "deg": np.pi / 180, "degrees": np.pi / 180, "°": np.pi / 180}


class ScanFile(Description):
    uncertain_keys = ()

    file: Path
    sheet: str | None = None
    unit: str | None = None
    length_unit: str | None = None
    distance: Annotated[Length, NotNegative] | None = None


def read_scan(file: str | os.PathLike[str], **keys: Any) -> Scan:
    """For `Transducer(scan=...)`. `keys` are distance, unit, length_unit and sheet."""
    return load_scan(ScanFile(file=file, **keys))


def load_scan(source: ScanFile) -> Scan:
    with reading(source.file):
        table = read_table(source.file, source.sheet)
        table.require_columns()
        columns = {own.word: (own, values) for own, values in zip(headers.columns(table), table.values.T, strict=True)}
        axes, amplitudes = ([columns[word] for word in words if word in columns] for words in ("xyz", _AMPLITUDES))
        axes = [own for own in axes if np.ptp(own[1])]
        if len(axes) != 2 or len(amplitudes) != 1 or "phase" not in columns:
            raise InputError("needs columns headed with two of x, y and z, and with amplitude and phase.")
        (column, amplitude), (of_phase, phase) = amplitudes[0], columns["phase"]
        if (of_phase.unit or "").lower() not in _PHASE_UNITS:
            raise InputError("does not state the unit of the phase; head it 'phase (deg)' or 'phase (rad)'.")
        unit = _unit(column, source)
        (first, rows), (second, places) = (
            _grid_line(values * headers.factor(own.unit, source.length_unit, "m", "length_unit"))
            for own, values in axes
        )
        if not len(phase) == len(first) * len(second) == len(np.unique(rows * len(second) + places)):
            raise InputError(f"has {len(phase)} rows for a grid of {len(first)} × {len(second)}; give each point once.")
        values = np.zeros((len(first), len(second)), dtype=complex)
        values[rows, places] = amplitude * np.exp(1j * phase * _PHASE_UNITS[(of_phase.unit or "").lower()])
        if not values.any():
            raise InputError("is 0 throughout; check the column of amplitudes.")
        scale = headers.factor(column.unit, source.unit, unit, "unit")
        return Scan((first, second), scale * values, unit, source.distance or 0.0)


def _unit(column: Column, source: ScanFile) -> str:
    if not (stated := source.unit or column.unit):
        raise InputError('does not state the unit of the amplitude; add unit = "kPa" or "m/s".')
    is_velocity = stated.lower().endswith("/s")
    if is_velocity and source.distance:
        raise InputError("holds the face's own velocity; remove distance.")
    if not is_velocity and source.distance is None:
        raise InputError('holds pressures; add their distance from the face, like distance = "20 mm".')
    return "m/s" if is_velocity else "Pa"


def _grid_line(places: Array) -> tuple[Array, Array]:
    """A stage's positions may stray a little from their grid."""
    gaps = np.diff(np.sort(places))
    line = np.linspace(places.min(), places.max(), 1 + np.count_nonzero(gaps > 0.3 * gaps.max()))
    steps = (places - line[0]) / (line[1] - line[0])
    if np.abs(steps - steps.round()).max() > 0.1:
        raise InputError("has points that are not evenly spaced; scan on a regular grid.")
    return line, steps.round().astype(int)
