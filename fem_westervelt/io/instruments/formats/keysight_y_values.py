"""The reader of Infiniium's text export of Y values or XY pairs, in volts.

Revision 2 of the format has a column for each channel or segment.
"""

import re

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ...tables.data_file import DataFile
from ..acquisition import Acquisition, Segment
from ..non_trace import NonTrace, content_by_mode

_ROW_OF_NUMBERS = re.compile(r'(?i)(\W*data:)?[\s,;"]*[-+]?[\d.][-+\d.,;e\s"]*')


def recognises(file: DataFile) -> bool:
    return all(re.search(rf"(?im)^\W*{key}:", file.head_text) for key in ("xinc", "xorg"))


def _header_lines(text: str) -> list[str]:
    """Return the lines of the header, which ends with "Data:" or else just above the numbers."""
    lines = text.split("\n")
    for number, line in enumerate(lines):
        if re.fullmatch(r"(?i)\W*data:\W*", line):
            return lines[: number + 1]
    last_setting = max(number for number, line in enumerate(lines) if re.match(r"(?i)\W*x(inc|org):", line))
    for number in range(last_setting, len(lines)):
        if _ROW_OF_NUMBERS.fullmatch(lines[number]):
            return lines[:number]
    raise InputError("has Infiniium's header, but no row of plain numbers below it; save it again.")


def _parse_settings(header: list[str]) -> dict[str, list[str]]:
    """Return, by key in lower case, the value of each setting for each column. The headings go under "names"."""
    delimiter = next((candidate for candidate in ";\t" if any(candidate in line for line in header)), ",")
    settings: dict[str, list[str]] = {}
    for key, colon, rest in (line.partition(":") for line in header):
        if colon:
            key = key.strip('" ').lower()
        elif key.lstrip('"').startswith(delimiter):  # Unlike a title, the row of headings has an empty first cell.
            key, rest = "names", key
        else:
            continue
        if key == "units":  # Revision 2 uses this key twice, first for the time and then for the values.
            key = "yunits" if "xunits" in settings else "xunits"
        if cells := [stripped for cell in rest.split(delimiter) if (stripped := cell.strip('" \t'))]:
            settings.setdefault(key, cells)
    return settings


def _is_time_column(values: Array, interval: float) -> bool:
    return bool((np.diff(values) >= 0).all() and abs(np.ptp(values) / interval - (len(values) - 1)) < 1.5)


def read(file: DataFile) -> Acquisition:
    header = _header_lines(file.head_text)
    settings = _parse_settings(header)
    table = file.table_below(len(header))
    table.require_complete()

    def setting(key: str, column: int) -> str:
        cells = settings.get(key, [""])
        return cells[min(column, len(cells) - 1)]

    def numeric_setting(key: str, column: int) -> float:
        return float(setting(key, column).replace(",", "."))

    columns = [values for values in table.values.T if not _is_time_column(values, numeric_setting("xinc", 0))]
    expected_count = max(len(settings["xinc"]), len(settings.get("names", [])))
    if (expected_count > 1 and len(columns) != expected_count) or table.cell_indices[0] > 1:
        raise InputError(f"has lost a column of values from line {len(header) + 1} on; save it again.")
    segments: list[Segment | NonTrace] = []
    for column, values in enumerate(columns):
        name = re.sub(r"(?i)[\s_-]*seg(ment)?\s*\d+", "", setting("names", column)) or f"CH{column + 1}"
        if content := content_by_mode(setting("type", column)):
            segments.append(NonTrace(name, content))
            continue
        if (points := setting("points", column)) not in ("", str(len(values))):
            raise InputError(f"states {points} points, but has {len(values)} lines of them; save it again.")
        start, interval = numeric_setting("xorg", column), numeric_setting("xinc", column)
        segments.append(Segment(name, setting("yunits", column), start, interval, values, setting("xunits", column)))
    return Acquisition.from_segments(segments)
