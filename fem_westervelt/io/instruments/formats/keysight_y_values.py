"""Infiniium's text, of Y values or XY pairs. Revision 2 has a column for each channel or segment. Values are volts."""

import re

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ...tables.source import Source
from ..no_trace import NoTrace, content_by_mode
from ..waveform import Record, Waveform, from_records

_ROW_OF_NUMBERS = re.compile(r'(?i)(\W*data:)?[\s,;"]*[-+]?[\d.][-+\d.,;e\s"]*')


def recognises(source: Source) -> bool:
    return all(re.search(rf"(?im)^\W*{key}:", source.text) for key in ("xinc", "xorg"))


def _header(text: str) -> list[str]:
    """It ends with "Data:", or with the last line above the numbers."""
    lines = text.split("\n")
    for number, line in enumerate(lines):
        if re.fullmatch(r"(?i)\W*data:\W*", line):
            return lines[: number + 1]
    last_setting = max(number for number, line in enumerate(lines) if re.match(r"(?i)\W*x(inc|org):", line))
    for number in range(last_setting, len(lines)):
        if _ROW_OF_NUMBERS.fullmatch(lines[number]):
            return lines[:number]
    raise InputError("has Infiniium's header, but no row of plain numbers below it; save it again.")


def _settings(header: list[str]) -> dict[str, list[str]]:
    separator = next((mark for mark in ";\t" if any(mark in line for line in header)), ",")
    stated: dict[str, list[str]] = {}
    for key, colon, rest in (line.partition(":") for line in header):
        if not colon and not key.lstrip('"').startswith(separator):
            continue  # a title; the row of names has an empty first cell
        key, rest = (key.strip('" ').lower(), rest) if colon else ("names", key)
        cells = [cell for cell in (own.strip('" \t') for own in rest.split(separator)) if cell]
        if cells:  # revision 2 calls both units the same
            stated.setdefault(("yunits" if "xunits" in stated else "xunits") if key == "units" else key, cells)
    return stated


def _is_time(values: Array, interval: float) -> bool:
    return bool((np.diff(values) >= 0).all() and abs(np.ptp(values) / interval - (len(values) - 1)) < 1.5)


def read(source: Source) -> Waveform:
    header = _header(source.text)
    stated, table = _settings(header), source.table_below(len(header))
    records: list[Record | NoTrace] = []
    table.require_whole()

    def setting(key: str, column: int) -> str:
        cells = stated.get(key, [""])
        return cells[min(column, len(cells) - 1)]

    def number(key: str, column: int) -> float:
        return float(setting(key, column).replace(",", "."))

    columns = [values for values in table.values.T if not _is_time(values, number("xinc", 0))]
    described = max(len(stated["xinc"]), len(stated.get("names", [])))
    if (described > 1 and len(columns) != described) or table.places[0] > 1:
        raise InputError(f"has lost a column of values from line {len(header) + 1} on; save it again.")
    for column, values in enumerate(columns):
        name = re.sub(r"(?i)[\s_-]*seg(ment)?\s*\d+", "", setting("names", column)) or f"CH{column + 1}"
        if content := content_by_mode(setting("type", column)):
            records.append(NoTrace(name, content))
            continue
        if (points := setting("points", column)) not in ("", str(len(values))):
            raise InputError(f"states {points} points, but has {len(values)} lines of them; save it again.")
        start, interval = number("xorg", column), number("xinc", column)
        records.append(Record(name, setting("yunits", column), start, interval, values, setting("xunits", column)))
    return from_records(records)
