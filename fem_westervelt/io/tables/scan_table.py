"""The columns of a hydrophone scan's table, among which may be text: the names of files and of their channels."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, suggest_known
from . import headers
from .arrays import refuse_skipped_arrays, text_arrays
from .containers import is_workbook, read_text
from .data_file import DataFile
from .dialect import NUMBER, Dialect, is_comment
from .headers import Column
from .scan_headings import RECORD_COLUMNS, coordinate_of, is_position, quantity_of, with_plain_unit
from .table import Table, header_cells, parse_table

type Choice = str | int  # A column's heading, or its number from 1.

_MAX_HEADER_LINES = 200  # So many lines are searched for the heading of a column of files.
_DELIMITERS = (";", "\t", ",", "|", None)
_FILE_NAME = re.compile(r".+\.[a-zA-Z]\w{1,3}")


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanColumn(Column):
    """A column with its number in the file, from 1, and an entry for each point: a number, or else text."""

    number: int
    values: Array

    def __str__(self) -> str:
        return f"'{self.name:.40}'" if self.name else f"number {self.number}"

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    def is_chosen_by(self, choice: Choice) -> bool:
        if isinstance(choice, int):
            return choice == self.number
        wanted = choice.strip().lower()
        return self.lower_name in (wanted, with_plain_unit(headers.parse_heading(wanted)).lower_name or wanted)


@dataclass(frozen=True, eq=False)
class ScanTable:
    """The columns of a scan's file, all of one length.

    Attributes:
        beam_axes: The headings of the coordinates along the beam and across it, if the file says which they are.
    """

    columns: list[ScanColumn]
    warnings: list[str] = field(default_factory=list)
    beam_axes: tuple[str, ...] = ()

    def find(self, choice: Choice, key: str) -> ScanColumn:
        """Return the column that the user chose under `key`. A coordinate also goes by its letter, "Pos X" by "x"."""
        found = [column for column in self.columns if column.is_chosen_by(choice)]
        found = found or [column for column in self.columns if coordinate_of(column) == str(choice).lower()]
        if len(found) > 1 and isinstance(choice, str):  # The unit may tell them apart.
            found = [column for column in found if column.unit == headers.parse_heading(choice).unit] or found
        if len(found) > 1:
            raise InputError(f"has several columns '{choice}'; give {key} the number of one, counted from 1.")
        if not found:
            known = [column.name or str(column.number) for column in self.columns]
            raise InputError(f"has no column {choice!r:.40}, which {key} names. {suggest_known(str(choice), known)}")
        return found[0]


def read_scan_table(file: DataFile, record_choices: Collection[Choice], axes_are_named: bool) -> ScanTable:
    """Read a table in any container. `record_choices` are the columns of files or channels that the user has named."""

    texts: dict[int, dict[int, str]] = {}
    if file.arrays is None:
        text, texts = _set_text_aside(read_text(file.path, file.sheet), record_choices, axes_are_named)
    table = parse_table(text) if texts else file.table
    refuse_skipped_arrays(table.skipped)
    table.require_all_columns()
    columns = []
    for index, heading, values in zip(table.cell_indices, headers.columns(table), table.values.T, strict=True):
        if index in texts:
            values = np.array([texts[index].get(int(line), "") for line in values])
        columns.append(ScanColumn(**vars(with_plain_unit(heading)), number=index + 1, values=values))
    if file.arrays is not None and any(map(is_position, columns)) and not all(column.name for column in columns):
        raise InputError("has a matrix beside its coordinates; flatten the arrays, so that each has one entry a point.")
    for name, strings in text_arrays(file.arrays or {}, len(table.values)).items():
        columns.append(ScanColumn(name, number=len(columns) + 1, values=strings))
    return ScanTable([*columns, *_columns_without_numbers(table)], list(table.warnings))


def _columns_without_numbers(table: Table) -> list[ScanColumn]:
    """Return the other columns that have a heading, with empty text, so that none is lost unnoticed."""
    last = table.cell_indices[-1]
    headings = next((row for row in table.header_rows[:-3:-1] if row[last:] and _column(row[last], 0).name), [])
    return [
        replace(_column(heading, index + 1), values=np.full(len(table.values), ""))
        for index, heading in enumerate(headings)
        if heading and index not in table.cell_indices
    ]


def lists_records(file: DataFile) -> bool:
    """Return whether a text file or a workbook has a column of files beside a coordinate."""
    text = read_text(file.path, file.sheet) if is_workbook(file.path) else file.head_text
    return any(
        "file" in map(quantity_of, columns) and any(map(is_position, columns))
        for _, _, columns in _possible_headings(text)
    )


def _set_text_aside(
    text: str, record_choices: Collection[Choice], axes_are_named: bool
) -> tuple[str, dict[int, dict[int, str]]]:
    """Replace each name of a file or channel by the number of its line, so that the parser of numbers can follow.

    Return the new text, and the names by cell index and line number. Without a column of names there are none.
    """
    for start, delimiter, columns in _possible_headings(text):
        indices = [
            index
            for index, column in enumerate(columns)
            if quantity_of(column) in RECORD_COLUMNS or any(map(column.is_chosen_by, record_choices))
        ]
        if indices and (axes_are_named or any(map(is_position, columns)) or len(columns) > len(indices) + 1):
            return _with_line_numbers(text.split("\n"), start, delimiter, columns, indices)
    return text, {}


def _possible_headings(text: str) -> Iterator[tuple[int, str | None, list[ScanColumn]]]:
    """Yield the index, delimiter and empty columns of each line of words that has rows with numbers below it."""
    lines = text.split("\n", _MAX_HEADER_LINES)[:_MAX_HEADER_LINES]
    row_indices = [index for index, line in enumerate(lines) if re.search(r"\w", line) and not is_comment(line)]
    for index, line in enumerate(lines):
        below = [lines[row] for row in row_indices if row > index][:3] if re.match(r"\W*[^\W\d]", line) else []
        for delimiter in (delimiter for delimiter in _DELIMITERS if below and (delimiter or " ") in line):
            rows = [_cells(row, delimiter) for row in below]
            if all(not cell or headers.known_unit(cell.strip("()[]")) is not None for cell in rows[0]):
                del rows[0]  # It is a row of units.
            if rows and all(any(map(_is_entry, row)) and len(row) > 1 for row in rows[:2]):
                headings = header_cells(line, Dialect(delimiter), len(rows[0]))
                if sum(map(bool, headings)) > 1 and not any(map(_is_entry, headings)):
                    yield (
                        index,
                        delimiter,
                        [_column(heading, number) for number, heading in enumerate(headings, start=1)],
                    )


def _column(heading: str, number: int) -> ScanColumn:
    """Return a column that has no entries yet."""
    return ScanColumn(**vars(with_plain_unit(headers.parse_heading(heading))), number=number, values=np.empty(0))


def _is_entry(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _FILE_NAME.fullmatch(cell))


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # The name of a file may hold spaces if it is quoted.
        return [cell.strip("\"'") for cell in re.findall(r"\"[^\"]*\"|'[^']*'|\S+", line)]
    return Dialect(delimiter).cells(line)


def _with_line_numbers(
    lines: list[str], start: int, delimiter: str | None, columns: list[ScanColumn], indices: list[int]
) -> tuple[str, dict[int, dict[int, str]]]:
    """Do the work of `_set_text_aside` for the `columns` that lines[start] heads. Those at `indices` hold names."""
    texts: dict[int, dict[int, str]] = {index: {} for index in indices}
    headings = [f"{column.name} ({column.unit})" if column.unit else column.name for column in columns]
    rows: list[list[Any]] = [*[[]] * start, headings]
    for number, line in enumerate(lines[start + 1 :], start=start + 2):
        cells: list[Any] = [] if is_comment(line) or line == lines[start] else _cells(line, delimiter)
        if any(map(_is_entry, cells)):
            if any(cells[len(headings) :]):
                raise InputError(
                    f"line {number} has more cells than there are headings. Mend it; put quotes around a name or a "
                    "number that holds the separator."
                )
            cells += [""] * (len(headings) - len(cells))
            for index in indices:
                texts[index][number], cells[index] = cells[index], number
            if not any(NUMBER.fullmatch(cell) for cell in cells if isinstance(cell, str)):
                raise InputError(f"line {number} has no coordinates; mend or remove that row.")
        rows.append(cells)
    # A semicolon tells the parser that a comma is a decimal one, and a tab does not.
    separator = ";" if delimiter == ";" else "\t"
    return "\n".join(separator.join(str(cell).replace(";", " ") for cell in row) for row in rows), texts
