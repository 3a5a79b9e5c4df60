"""The reader of the line and plane scans that Onda's Soniq saves as .snq, with the calibration that they hold.

The file is text. A line like "[Hydrophone]" opens a section, whose rows hold a key and its values between tabs. A line
scan's data have a row for each position. A plane scan's are a matrix for each measured parameter, with the positions of
the first axis above it and those of the second to its left.
"""

import re
from dataclasses import dataclass

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ....quantities.units import convert_unit, split_quantity
from ...tables import headers
from ...tables.data_file import DataFile
from ...tables.scan_table import ScanColumn, ScanTable
from ...text import decode
from ..calibration import Calibration

# The table of sensitivities states no units. It is in MHz and V/MPa.
_HERTZ_PER_UNIT, _VOLTS_PER_PASCAL_PER_UNIT = 1e6, 1e-6
# These keys of [Orientation] give the positioner's axis for each of the scan's coordinates.
_ORIENTATION_KEYS = {"z": "Beam Axis", "x": "X Axis", "y": "Y Axis"}


@dataclass(frozen=True, eq=False)
class SoniqScan:
    """A scan's table, and the calibration and the transducer's frequency (Hz) if the file has them."""

    table: ScanTable
    calibration: Calibration | None
    frequency: float | None
    is_inverted: bool


class _Sections:
    """The sections of a file. `rows` holds each one's rows, as the line number and the cells."""

    def __init__(self, text: str) -> None:
        self.rows: dict[str, list[tuple[int, list[str]]]] = {}
        current: list[tuple[int, list[str]]] = []
        for number, line in enumerate(text.split("\n"), start=1):
            if title := re.fullmatch(r"\s*\[(.+)\]\s*", line):
                current = self.rows.setdefault(title[1], [])
            elif line.strip():
                current.append((number, [cell.strip() for cell in line.rstrip().split("\t")]))

    def get(self, section: str, key: str) -> str:
        """Return the value of a setting, or "" if it has none."""
        return next((" ".join(cells[1:]) for _, cells in self.rows.get(section, []) if cells[0] == key), "")

    def number(self, section: str, key: str) -> float:
        if not np.isfinite(value := _number(self.get(section, key))):
            raise InputError(f"has no number for '{key}' under [{section}]; save the scan again.")
        return value

    def unit(self, axis: int) -> str:
        unit = self.get("Positioner", f"Axis {axis} Units")
        return headers.known_unit(unit) or unit


def recognises(file: DataFile) -> bool:
    return bool(re.match(r"\s*\[Soniq Version\]", file.head_text))


def read_soniq(file: DataFile) -> SoniqScan:
    sections = _Sections(decode(file.path.read_bytes()))
    kind = next((kind for kind in ("1D Scan", "2D Scan") if kind in sections.rows), None)
    if kind is None:
        raise InputError("is a Soniq file without a line or plane scan. Save a 1D or 2D scan, or export a table.")
    positions, measured = _line(sections) if kind == "1D Scan" else _plane(sections)
    parameters = [cells[1:] for _, cells in sections.rows[kind] if re.fullmatch(r"Parameter \d+", cells[0])]
    if len(parameters) != len(measured) or not all(parameters):
        raise InputError(f"names {len(parameters)} parameters, but has data for {len(measured)}; save the scan again.")

    warnings = []
    is_measured = np.any(measured, axis=0)
    if not is_measured.any():
        raise InputError("is 0 throughout; run the scan before saving it.")
    if not is_measured.all():
        warnings.append(f"{np.count_nonzero(~is_measured)} points are exactly 0, and were left out as not measured.")
    if any(name.startswith(f"{kind} Waveforms") for name in sections.rows):
        warnings.append("its recorded waveforms were passed over. To fit them, export them and list their files.")
    entries = _coordinates(sections, positions)
    for (name, *unit), values in zip(parameters, measured, strict=True):
        entries.append((name, (headers.known_unit(unit[0]) or unit[0]) if unit else None, values))
    columns = [
        ScanColumn(name, unit, number=number, values=values[is_measured])
        for number, (name, unit, values) in enumerate(entries, start=1)
    ]
    is_inverted = sections.get("Hydrophone", "Inverted").upper() == "TRUE"
    table = ScanTable(columns, warnings, tuple(_ORIENTATION_KEYS))
    return SoniqScan(table, _calibration(sections, is_inverted), _frequency(sections), is_inverted)


def _number(cell: str) -> float:
    """Return a cell's value, or NaN. Windows may have written it with a decimal comma."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _matrix(rows: list[tuple[int, list[str]]]) -> Array:
    numbers = [[_number(cell) for cell in cells] for _, cells in rows]
    for (line, _), row in zip(rows, numbers, strict=True):
        if len(row) != len(numbers[0]) or not np.isfinite(row).all():
            raise InputError(f"line {line} is not a whole row of {len(numbers[0])} numbers; save the scan again.")
    return np.array(numbers)


def _blocks(sections: _Sections, kind: str, row_key: str) -> list[tuple[Array, Array]]:
    """Return the positions above each block of data, and the rows below them, which start with their own position."""
    blocks = []
    count = sections.number(kind, row_key)
    for name, rows in sections.rows.items():
        if re.fullmatch(rf"{kind} Data( \d+)?", name):
            if len(rows) - 1 != count or not count:
                raise InputError(
                    f"has {max(len(rows) - 1, 0)} rows under [{name}], but states {count:g} points. "
                    "It is cut short; save the scan again."
                )
            line, above = rows[0]
            blocks.append((_matrix([(line, [cell for cell in above if cell])])[0], _matrix(rows[1:])))
    if not blocks:
        raise InputError(f"has no section [{kind} Data]. It is cut short; save the scan again.")
    return blocks


def _line(sections: _Sections) -> tuple[dict[int, Array], list[Array]]:
    """Return the positions by the positioner's axis, and the values of each parameter at them."""
    blocks = [rows for _, rows in _blocks(sections, "1D Scan", "Points")]
    axis = int(sections.number("1D Scan", "Axis"))
    return {axis: blocks[0][:, 0]}, [values for rows in blocks for values in rows[:, 1:].T]


def _plane(sections: _Sections) -> tuple[dict[int, Array], list[Array]]:
    """Return the positions by the positioner's axis, and the values of each parameter at them."""
    blocks = _blocks(sections, "2D Scan", "Second Points")
    count = sections.number("2D Scan", "First Points")
    if any(not len(above) == rows.shape[1] - 1 == count for above, rows in blocks):
        raise InputError(f"states {count:g} points along its first axis, but has another number; save the scan again.")
    grids = np.meshgrid(blocks[0][0], blocks[0][1][:, 0])
    axes = [int(sections.number("2D Scan", key)) for key in ("First Axis", "Second Axis")]
    return {axis: grid.ravel() for axis, grid in zip(axes, grids, strict=True)}, [
        rows[:, 1:].ravel() for _, rows in blocks
    ]


def _coordinates(sections: _Sections, scanned: dict[int, Array]) -> list[tuple[str, str | None, Array]]:
    """Return the name, unit and values of each coordinate. An axis that was not scanned stays where it stood."""
    axes = {name: int(sections.number("Orientation", key)) for name, key in _ORIENTATION_KEYS.items()}
    for axis in scanned.keys() - axes.values():
        name = sections.get("Positioner", f"Axis {axis} Name") or axis
        raise InputError(f"scans the axis '{name}', which is none of X, Y and the beam's; scan along those.")
    count = len(next(iter(scanned.values())))
    return [
        (
            name,
            sections.unit(axis) or None,
            scanned[axis]
            if axis in scanned
            else np.full(count, sections.number("Positioner", f"Axis {axis} Position")),
        )
        for name, axis in axes.items()
    ]


def _calibration(sections: _Sections, is_inverted: bool) -> Calibration | None:
    """Return the table that follows the key "Sensitivity", if that is what Soniq itself converts with."""
    rows = [(line, cells) for line, cells in sections.rows.get("Hydrophone", []) if np.isfinite(_number(cells[0]))]
    if not rows or sections.get("Hydrophone", "Conversion Type") != "Look Up":
        return None
    table = _matrix(rows)
    if table.shape[1] < 2 or (np.diff(table[:, 0]) <= 0).any() or (table[:, 1] <= 0).any():
        return None
    return Calibration(table[:, 0] * _HERTZ_PER_UNIT, table[:, 1] * _VOLTS_PER_PASCAL_PER_UNIT, None, is_inverted)


def _frequency(sections: _Sections) -> float | None:
    try:
        number, unit = split_quantity(sections.get("Transducer", "Frequency").replace(",", "."))
        return convert_unit(number, unit, "Hz") if 0 < number < np.inf else None
    except InputError:
        return None
