"""The `Table` class, and the parser that finds the block of numbers in a text with any header and footer.

The layout (dialect, numeric columns, first and last row) is inferred from an excerpt of the lines. The whole block is
then parsed by NumPy or, if any row is irregular, line by line.
"""

import array
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .dialect import LETTER, MAX_LINE_LENGTH, NUMBER, Dialect, detect_dialect, is_comment, sample_data_lines

# A Tektronix TDS writes its settings to the left of the first rows of numbers, each as a name, a value and a unit.
_SIDE_COLUMNS = 3
_TOP_ROWS = 40  # So many rows are searched for such settings, and for columns that stop early.
_CHUNK_CHARACTERS = 2**20
_NUMBER_WITH_UNIT = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)? ?[a-zA-Zµμ%]{1,4}")
_MISSING_VALUE = re.compile(r"(?i)n/?a|ovl(d|oad)?|over(flow|load|range)|null|none|err(or)?|#(n/a|[a-z/0]+[!?])")


@dataclass(frozen=True, eq=False)
class Table:
    """The numeric columns of a file, with the text around them and the defects that were found.

    Attributes:
        values: Shape (rows, columns), all finite.
        cell_indices: The index of each column among the cells of a row of the file.
        header_rows: The cells of the rows above the numbers.
        side_rows: The cells to the left of the first rows of numbers.
        column_error: The error message for a column that was dropped because many of its numbers are missing.
        blank_line: The number of the first empty line amid the numbers, unless one follows every row.
        non_numeric_headings: The headings of the columns without numbers that precede the last numeric one.
        column_settings: For each column, the settings that apply to it alone. A text file has none.
        skipped: By name, the error message for each array that does not fit into the table.
        warnings: Messages about things that the file states but that were not applied.
        segment_count: The number of equal segments that the header divides the rows into, or 0 if it does not say.
    """

    values: Array
    cell_indices: list[int]
    header_rows: list[list[str]]
    side_rows: list[list[str]]
    column_error: str | None = None
    blank_line: int | None = None
    non_numeric_headings: tuple[str, ...] = ()
    column_settings: list[dict[str, str]] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    segment_count: int = 0

    def require_all_columns(self) -> None:
        if self.column_error:
            raise InputError(self.column_error)

    def require_complete(self) -> None:
        """Refuse a table that has lost a column, or may have lost a row and so would shift all later samples."""
        self.require_all_columns()
        if self.blank_line:
            raise InputError(
                f"line {self.blank_line} is empty amid the samples, so one may be lost; mend or remove it."
            )


@dataclass(frozen=True)
class _Body:
    """The rows of numbers, as the range text[start:stop], which is too long to copy or to split all at once."""

    text: str
    start: int
    stop: int
    first_line_number: int

    def line_count(self) -> int:
        return self.text.count("\n", self.start, self.stop) + 1

    def chunks(self) -> Iterator[str]:
        """Yield runs of whole lines, each without its last line end."""
        start = self.start
        while start < self.stop:
            end = self.text.find("\n", start + _CHUNK_CHARACTERS, self.stop)
            if end < 0:
                end = self.stop
            yield self.text[start:end]
            start = end + 1

    def numbered_lines(self) -> Iterator[tuple[int, str]]:
        return enumerate((line for chunk in self.chunks() for line in chunk.split("\n")), self.first_line_number)

    def first_blank_line(self, row_count: int) -> int | None:
        """Return the number of the first empty line, or None if there is none or the rows are double-spaced."""
        if not 0 < self.line_count() - row_count < row_count - 1:
            return None
        blank = re.compile(r'\n[ \t,;|"]*\n').search(self.text, self.start, self.stop)
        return self.first_line_number + 1 + self.text.count("\n", self.start, blank.start()) if blank else None


def parse_table(text: str) -> Table:
    lines = _excerpt(text)
    sample = sample_data_lines(lines)
    dialect = detect_dialect(sample, lines)
    sample_rows = [dialect.cells(line) for line in sample]
    number_counts = _count_numbers(sample_rows)
    indices = _numeric_columns(number_counts)
    _refuse_units_among_numbers(sample_rows)

    start, stop = _data_range(lines, dialect, indices)
    header, footer = lines[:start], lines[stop:]
    body = _Body(text, _character_count(header), len(text) - _character_count(footer), start + 1)
    header_rows = [cells for line in header if any(cells := header_cells(line, dialect, len(indices)))]
    side_rows = [cells for line in lines[start : start + _TOP_ROWS] if any(cells := dialect.cells(line)[: indices[0]])]
    if dialect.delimiter == "," and not any("." in line for line in sample):
        heading_count = max((sum(map(bool, row)) for row in header_rows), default=0)
        if len(indices) > 2 and 2 * heading_count <= len(indices) + 1:
            raise InputError("seems to use commas both between columns and as decimal marks; save it with semicolons.")

    # Every other column, apart from settings at the side, is either partly numeric or without any numbers.
    has_side_settings = indices[0] >= 2 and any(re.search(r"[^\W\d]{2}", row[0]) for row in side_rows[:2])
    first_index = min(indices[0], _SIDE_COLUMNS) if has_side_settings else 0
    top_rows = [dialect.cells(line) + [""] * indices[-1] for line in lines[start:stop][:_TOP_ROWS]]
    partial = sorted(i for i in {*number_counts, *_count_numbers(top_rows)} if i >= first_index and i not in indices)
    column_error = _partial_column_error(body, dialect, indices[0], partial)
    if column_error and dialect.delimiter is None and number_counts[partial[0]] > 1:
        raise InputError(column_error)  # Without a delimiter, a missing cell shifts all that follow it.
    headings = _nearest_headings(header_rows, indices[-1])
    other_indices = [i for i in range(first_index, indices[-1]) if i not in indices and i not in partial]
    non_numeric = [i for i in other_indices if headings[i] or has_side_settings]
    empty = [i for i in non_numeric if not any(row[i] for row in top_rows)]
    if empty and not column_error:
        column_error = f"column {empty[0] + 1} is empty from line {start + 1}; fill it in, or remove that column."

    values = _parse_with_numpy(body, dialect, indices)
    if values is None:
        values = _parse_line_by_line(body, set(header), dialect, indices)
    blank_line = body.first_blank_line(len(values))
    return Table(
        values, indices, header_rows, side_rows, column_error, blank_line, tuple(headings[i] for i in non_numeric)
    )


def _excerpt(text: str) -> list[str]:
    """Return all lines of a short text. Of a long one, return its start, its end and evenly spread lines between."""
    if len(text) < 20 * MAX_LINE_LENGTH:
        return text.split("\n")
    lines = text[: 2 * MAX_LINE_LENGTH].split("\n")[:-1]
    if not lines:
        return text.split("\n")
    for offset in np.linspace(2 * MAX_LINE_LENGTH, len(text) - 3 * MAX_LINE_LENGTH, 400).astype(int):
        lines += text[offset : offset + 2000].split("\n")[1:-1]
    return lines + text[-2 * MAX_LINE_LENGTH :].split("\n")[1:]


def _character_count(lines: list[str]) -> int:
    return sum(len(line) + 1 for line in lines)


def _count_numbers(rows: list[list[str]]) -> Counter[int]:
    """Count, for each cell index, the rows that have a number there."""
    return Counter(index for row in rows for index, cell in enumerate(row) if NUMBER.fullmatch(cell))


def _numeric_columns(number_counts: Counter[int]) -> list[int]:
    """Return the cell indices of the columns of data.

    Settings at the side hold numbers too, but a gap parts them from the data. So the columns are those at least half
    full from the first nearly full one on, and those with a few numbers that adjoin them on the left.
    """
    if not number_counts:
        raise InputError("holds no table of numbers. Give columns of plain numbers, with any units in the header.")
    most = max(number_counts.values())
    first_full = min(index for index, count in number_counts.items() if count >= 0.9 * most)
    indices = sorted(index for index, count in number_counts.items() if count >= 0.5 * most and index >= first_full)
    while number_counts[indices[0] - 1] > 2:
        indices.insert(0, indices[0] - 1)
    return indices


def _refuse_units_among_numbers(rows: list[list[str]]) -> None:
    for column in itertools.zip_longest(*rows, fillvalue=""):
        with_units = [cell for cell in column if _NUMBER_WITH_UNIT.fullmatch(cell)]
        if len(with_units) > len(column) / 2:
            raise InputError(f"has units among the numbers, as in '{with_units[0]:.30}'; move them to the header.")


def _data_range(lines: list[str], dialect: Dialect, indices: list[int]) -> tuple[int, int]:
    """Return (start, stop) such that lines[start:stop] lie between the header and the footer."""

    def is_data(line: str) -> bool:
        cells = dialect.cells(line)
        first = cells[indices[0]] if len(cells) > indices[0] else ""
        # In a single column, no neighbouring number shows that a cell like "n/a" stands for a sample.
        is_missing_sample = len(indices) == 1 and _MISSING_VALUE.fullmatch(first)
        return bool(NUMBER.fullmatch(first) or is_missing_sample) and not is_comment(line)

    start = next(number for number, line in enumerate(lines) if is_data(line))
    if _character_count(lines[:start]) > MAX_LINE_LENGTH:
        raise InputError(f"has over {MAX_LINE_LENGTH:,} characters before its numbers; shorten the header.")
    # A lone number with more text below it is a title or a count, and belongs to the header.
    while start < 100 and len(indices) > 1 and sum(map(bool, dialect.cells(lines[start]))) == 1:
        following = next((number for number in range(start + 1, len(lines)) if is_data(lines[number])), start)
        if not any(map(LETTER.search, lines[start + 1 : following])):
            break
        start = following
    start = _include_damaged_rows(lines, start, dialect, indices)
    stop = len(lines)
    while not is_data(lines[stop - 1]) and not re.match(r"\W*\d", lines[stop - 1].partition("#")[0]):
        stop -= 1
    return start, stop


def _include_damaged_rows(lines: list[str], start: int, dialect: Dialect, indices: list[int]) -> int:
    """Return `start` moved up over rows of data whose first cell is damaged, which would else pass for the header."""
    rows = [(number, dialect.cells(line)) for number, line in enumerate(lines[:start]) if not is_comment(line)]
    rows = [(number, cells + [""] * indices[-1]) for number, cells in rows if any(cells)]
    while rows and len(indices) > 1:
        number, cells = rows.pop()
        first, *others = (cells[index] for index in indices)
        are_channel_numbers = (
            all(re.fullmatch(r"[1-9]", cell) for cell in others)
            or others == ["0", "1", "2", "3"][: max(2, len(others))]
        )
        if are_channel_numbers or not any(re.search(r"(?i)^\W*\d[^a-df-z]*$", cell) for cell in others):
            break
        is_below_headings = bool(rows) and all(LETTER.search(rows[-1][1][index]) for index in indices)
        if re.fullmatch(r"[^\W\d]{2}\D*", first) and not is_below_headings:
            break  # The row is a setting and its value.
        start = number
    return start


def header_cells(line: str, dialect: Dialect, column_count: int) -> list[str]:
    if is_comment(line):
        line = line.lstrip("#%/ ")
    if dialect.delimiter is not None and (dialect.delimiter in line or column_count == 1):
        return dialect.cells(line)
    # Headings may hold spaces and units, and need not use the delimiter of the numbers. Try the surest split first.
    for separator in (r"\t+|[;,|]|\s{2,}", r"\s+(?![\s(\[/]|in\s)(?<!/\s)(?<!\sin\s)", r"\s+"):
        cells = [cell.strip("\"' ") for cell in re.split(separator, line.strip())]
        if len(cells) == column_count:
            return cells
    return [cell.strip() for cell in line.strip().split("\t")]


def _nearest_headings(header_rows: list[list[str]], last_index: int) -> list[str]:
    """Return the lowest row of the header that has text and reaches to the last column, or else empty headings."""
    for row in reversed(header_rows):
        if len(row) > last_index and LETTER.search("".join(row)):
            return row
    return [""] * last_index


def _partial_column_error(body: _Body, dialect: Dialect, full_index: int, partial: list[int]) -> str | None:
    """Return a message that names the first line at which one of the `partial` columns starts or stops.

    Only rows with a number at `full_index` count.
    """
    if not partial:
        return None
    previous: list[bool] | None = None
    for number, line in body.numbered_lines():
        cells = dialect.cells(line) + [""] * (max(full_index, *partial) + 1)
        if NUMBER.fullmatch(cells[full_index]):
            filled = [bool(NUMBER.fullmatch(cells[index])) for index in partial]
            for index, was_filled, is_filled in zip(partial, previous or filled, filled, strict=True):
                if was_filled != is_filled:
                    change = "stops" if was_filled else "starts only"
                    return f"column {index + 1} {change} at line {number}; fill it in, or remove that column."
            previous = filled
    return None


def _parse_with_numpy(body: _Body, dialect: Dialect, indices: list[int]) -> Array | None:
    """Return the values from NumPy's fast parser, or None if any row is irregular."""
    values = np.empty((body.line_count(), len(indices)))
    row_count = 0
    delimiter = dialect.delimiter
    first_line = body.text[body.start : body.start + MAX_LINE_LENGTH].partition("\n")[0]
    usecols = indices if delimiter else None
    for chunk in body.chunks():
        if dialect.decimal == ",":
            if "." in chunk or delimiter == ",":
                return None
            chunk = chunk.replace(",", ".")
        try:
            with warnings.catch_warnings(action="ignore"):  # NumPy warns of a blank chunk.
                rows = np.loadtxt(
                    chunk.split("\n"), delimiter=delimiter, usecols=usecols, quotechar='"', ndmin=2, comments=None
                )
        except ValueError:
            return None
        if delimiter and chunk.count(delimiter) != len(rows) * first_line.count(delimiter):
            return None  # A row has extra cells, which NumPy ignores.
        if rows.shape[1] != len(indices) or not np.isfinite(rows).all():
            return None
        values[row_count : row_count + len(rows)] = rows
        row_count += len(rows)
    return values[:row_count]


def _parse_line_by_line(body: _Body, header: set[str], dialect: Dialect, indices: list[int]) -> Array:
    """Return the values, skipping blank lines, comments and repeated headers. An error names the faulty line."""
    values = array.array("d")
    for number, line in body.numbered_lines():
        cells = dialect.cells(line)
        if not any(cells) or is_comment(line) or line in header:
            continue
        data_cells = [cells[index] if index < len(cells) else "" for index in indices]
        if indices[0] > 0 and not any(data_cells):
            continue  # The settings at the side go on below the data.
        if any(NUMBER.fullmatch(cell) for cell in cells[indices[-1] + 1 :]):
            raise InputError(f"line {number} has more numbers than the others; mend or remove it.")
        for cell in data_cells:
            try:
                values.append(dialect.number(cell))
            except ValueError:
                misfit = f"'{cell:.30}' where a number with a decimal '{dialect.decimal}' belongs"
                fault = misfit if cell else "an empty cell"
                raise InputError(f"line {number} has {fault}; mend or remove that row.") from None
            if not math.isfinite(values[-1]):
                raise InputError(
                    f"line {number} holds '{cell}'. Remove NaN rows; if the scope was over range, record again."
                )
    return np.reshape(values, (-1, len(indices)))
