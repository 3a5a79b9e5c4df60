"""Finding the block of numbers in a text file, whatever separates them and whatever stands around them."""

import array
import csv
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError

_SAMPLE = 200
_MAX_LINE = 100_000
_BLOCK = 2**20  # characters
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf|infinity|∞)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)? ?[a-zA-Zµμ%]{1,4}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True, eq=False)
class Table:
    """Attributes:
    values: Shape (rows, columns), all finite.
    places: Where each column stands among the cells of a row.
    above: The cells of the rows above the numbers.
    beside: The cells to the left of the first rows of numbers.
    """

    values: Array
    places: list[int]
    above: list[list[str]]
    beside: list[list[str]]


@dataclass(frozen=True)
class _Dialect:
    delimiter: str | None  # None for white space
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        if len(line) > _MAX_LINE:
            raise InputError(f"has a line of over {_MAX_LINE:,} characters; save one sample on each line.")
        if self.delimiter is None:
            return [cell.strip("\"'") for cell in line.split()]
        cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        return [cell.strip().strip("'") for cell in cells]

    def number(self, cell: str) -> float:
        """Raises ValueError for anything but a number in this dialect."""
        if not _NUMBER.fullmatch(cell):
            raise ValueError
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^-+\d{self.decimal}]", "", cell)
        elif self.decimal == "," and "." in cell:
            raise ValueError
        return float(re.sub("[dD]", "e", cell.replace(self.decimal, ".").replace("∞", "inf")))


def parse_table(text: str) -> Table:
    lines = _outline(text)
    sample = _sample(lines)
    dialect = _dialect(sample, lines)
    rows = [dialect.cells(line) for line in sample]
    counts = Counter(place for row in rows for place, cell in enumerate(row) if _NUMBER.fullmatch(cell))
    # Settings beside the data, as on a Tektronix TDS, come with a gap before the columns that are always full.
    most = max(counts.values(), default=0)
    full = [place for place, count in counts.items() if count >= 0.9 * most]
    places = sorted(place for place, count in counts.items() if count >= 0.5 * most and place >= min(full))
    if not places:
        raise InputError("holds no table of numbers. Give columns of plain numbers, with any units in the header.")

    for column in itertools.zip_longest(*rows, fillvalue=""):
        if len(found := [cell for cell in column if _WITH_UNIT.fullmatch(cell)]) > len(column) / 2:
            raise InputError(f"has units among the numbers, as in '{found[0]:.30}'; move them to the header.")

    def is_data(line: str) -> bool:
        cells = dialect.cells(line)
        return len(cells) > places[0] and bool(_NUMBER.fullmatch(cells[places[0]])) and not _is_comment(line)

    start = next(number for number, line in enumerate(lines) if is_data(line))
    if sum(map(len, lines[:start])) + start > _MAX_LINE:
        raise InputError(f"has over {_MAX_LINE:,} characters before its numbers; shorten the header.")
    # A title or a count that happens to be a number is followed by more header.
    while start < 100 and len(places) > 1 and sum(map(bool, dialect.cells(lines[start]))) == 1:
        following = next((number for number in range(start + 1, len(lines)) if is_data(lines[number])), start)
        if not any(re.search(r"[^\W\d]", line) for line in lines[start + 1 : following]):
            break
        start = following
    start = _with_spoilt_rows(lines, start, dialect, places)
    stop = len(lines)
    while not is_data(lines[stop - 1]) and not re.match(r"\W*\d", lines[stop - 1].partition("#")[0]):
        stop -= 1
    above = [_header_cells(line, dialect, len(places)) for line in lines[:start]]
    beside = [dialect.cells(line)[: places[0]] for line in lines[start : start + 40]]
    if dialect.delimiter == "," and not any("." in line for line in sample):
        named = max((sum(map(bool, row)) for row in above), default=0)
        if len(places) > 2 and 2 * named <= len(places) + 1:
            raise InputError("seems to use commas both between columns and as decimal marks; save it with semicolons.")
    before, after = (sum(map(len, part)) + len(part) for part in (lines[:start], lines[stop:]))
    values = _quickly(text, before, len(text) - after, dialect, places)
    if values is None:
        values = _carefully(_blocks(text, before, len(text) - after), lines[:start], dialect, places)
    return Table(values, places, [row for row in above if any(row)], [row for row in beside if any(row)])


def _outline(text: str) -> list[str]:
    """The lines that show the layout: all of a short file; the start, the end and some between of a long one."""
    if len(text) < 20 * _MAX_LINE:
        return text.split("\n")
    lines = text[: 2 * _MAX_LINE].split("\n")[:-1]
    if not lines:
        return text.split("\n")
    for place in np.linspace(2 * _MAX_LINE, len(text) - 3 * _MAX_LINE, 400).astype(int):
        lines += text[place : place + 2000].split("\n")[1:-1]
    return lines + text[-2 * _MAX_LINE :].split("\n")[1:]


def _with_spoilt_rows(lines: list[str], start: int, dialect: _Dialect, places: list[int]) -> int:
    """Move the start up over rows of data whose first cell is damaged, lest they pass for the header."""
    rows = [(number, dialect.cells(line)) for number, line in enumerate(lines[:start]) if not _is_comment(line)]
    rows = [(number, cells + [""] * places[-1]) for number, cells in rows if any(cells)]
    while rows and len(places) > 1:
        number, cells = rows.pop()
        first, others = cells[places[0]], [cells[place] for place in places[1:]]
        are_labels = (
            all(re.fullmatch(r"[1-9]", cell) for cell in others)
            or others == ["0", "1", "2", "3"][: max(2, len(others))]
        )
        if are_labels or not any(re.search(r"^\W*\d[^a-df-z]*$", cell, re.IGNORECASE) for cell in others):
            break
        under_headings = bool(rows) and all(re.search(r"[^\W\d]", rows[-1][1][place]) for place in places)
        if re.fullmatch(r"[^\W\d]{2}\D*", first) and not under_headings:
            break  # a setting and its value
        start = number
    return start


def _is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith(("#", "%", "//")) and not re.match(
        r'[ "]*#(N/A|[A-Z/0]+[!?]|#{3,}[,;\t])', line
    )


def _sample(lines: list[str]) -> list[str]:
    """Lines that look like data, from all over the file."""
    spread = lines if len(lines) < 10 * _SAMPLE else lines[:: len(lines) // _SAMPLE] + lines[-5:]
    numeric = [line for line in spread if re.search(r"\d", line) and not _is_comment(line)]
    wordless = [line for line in numeric if not re.search(r"[^\W\d_]{2}", line)]
    return wordless if len(wordless) > 1 else numeric


def _dialect(sample: list[str], lines: list[str]) -> _Dialect:
    def mostly(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line)) for line in sample) > len(sample) / 2

    delimiter: str | None
    if found := [mark for mark in ";\t|" if mostly(rf"\d.*{re.escape(mark)}" + ("(?!\t*$)" if mark == "\t" else ""))]:
        delimiter = found[0]
        if delimiter == "\t" and mostly(r"\d(\t\t| +[-+]?\d+\.)|,\t"):
            delimiter = "," if mostly(",\t") else None  # tabs that only align the columns
    elif mostly(r"\d\.? +[-+]?[.,]?\d") and not mostly(r',\s|",'):
        delimiter = None
    else:
        delimiter = "," if mostly(",") and not _is_one_column(sample, lines) else ";"
    cells = [cell for line in sample for cell in _Dialect(delimiter).cells(line) if _NUMBER.fullmatch(cell)]
    # A mark that cannot be grouping thousands is the decimal one.
    proves = {
        mark: any(mark in cell and not _GROUPED[other].fullmatch(cell) for cell in cells)
        for mark, other in (".,", ",.")
    }
    if not proves["."] and not proves[","] and delimiter != ";":
        for cell in (cell for cell in cells if "," in cell and "." not in cell):
            raise InputError(
                f"'{cell}' may have a decimal comma or a thousands separator. Save the file with decimal points."
            )
    comma = proves[","] or (not proves["."] and any(cell.rfind(",") > cell.rfind(".") for cell in cells))
    return _Dialect(delimiter, "," if comma else ".")


def _is_one_column(sample: list[str], lines: list[str]) -> bool:
    """Whether the commas are decimal ones in a single column, not separators between two."""
    if not all(re.fullmatch(r"\s*[-+]?\d*(,\d*)?([eE][-+]?\d+)?\s*", line) for line in sample):
        return False
    if any(re.search(r"[^\W\d_]{2}.*,|^\w,\w", line) for line in lines[:50] if not re.fullmatch(r"[-+\d,eE\s]*", line)):
        return False
    first = [float(re.match(r"\s*[-+]?(\d*)", line)[1] or 0) for line in sample]  # type: ignore[index]
    return len(set(first)) < len(first)  # a first column of times would not repeat


def _header_cells(line: str, dialect: _Dialect, columns: int) -> list[str]:
    line = line.lstrip("#%/ ") if _is_comment(line) else line
    if dialect.delimiter is not None and (dialect.delimiter in line or columns == 1):
        return dialect.cells(line)
    # Names hold spaces and units, and a header need not use the separator of the numbers.
    for separator in (r"\t+|[;,|]|\s{2,}", r"\s+(?![\s(\[/]|in\s)(?<!/\s)(?<!\sin\s)", r"\s+"):
        cells = [cell.strip("\"' ") for cell in re.split(separator, line.strip())]
        if len(cells) == columns:
            return cells
    return [cell.strip() for cell in line.strip().split("\t")]


def _quickly(text: str, start: int, stop: int, dialect: _Dialect, places: list[int]) -> Array | None:
    """NumPy's parser, if every row is regular; otherwise None. A block at a time, since lines take much memory."""
    values, filled = np.empty((text.count("\n", start, stop) + 1, len(places))), 0
    delimiter = dialect.delimiter
    separators = text[start : start + _MAX_LINE].partition("\n")[0].count(delimiter) if delimiter else 0
    for block in _blocks(text, start, stop):
        if dialect.decimal == ",":
            if "." in block or delimiter == ",":
                return None
            block = block.replace(",", ".")
        try:
            columns = places if delimiter else None
            with warnings.catch_warnings(action="ignore"):  # of a block that is blank
                rows = np.loadtxt(
                    block.split("\n"), delimiter=delimiter, usecols=columns, quotechar='"', ndmin=2, comments=None
                )
        except ValueError:
            return None
        if delimiter and block.count(delimiter) != len(rows) * separators:
            return None  # a row has more cells, which the parser would pass over
        if rows.shape[1] != len(places) or not np.isfinite(rows).all():
            return None
        values[filled : filled + len(rows)] = rows
        filled += len(rows)
    return values[:filled]


def _blocks(text: str, start: int, stop: int) -> Iterator[str]:
    """Whole lines, without the last line end."""
    while start < stop:
        end = text.find("\n", start + _BLOCK, stop)
        end = stop if end < 0 else end
        yield text[start:end]
        start = end + 1


def _carefully(blocks: Iterable[str], above: list[str], dialect: _Dialect, places: list[int]) -> Array:
    """Row by row, to pass over blanks, comments and repeated headers, and to name a line that is wrong."""
    values, header = array.array("d"), set(above)
    for number, line in enumerate((line for block in blocks for line in block.split("\n")), start=len(above) + 1):
        cells = dialect.cells(line)
        if not any(cells) or _is_comment(line) or line in header:
            continue
        wanted = [cells[place] if place < len(cells) else "" for place in places]
        if places[0] > 0 and not any(wanted):
            continue  # settings that go on below the data
        if any(_NUMBER.fullmatch(cell) for cell in cells[places[-1] + 1 :]):
            raise InputError(f"line {number} has more numbers than the others; mend or remove it.")
        for cell in wanted:
            try:
                values.append(dialect.number(cell))
            except ValueError:
                what = (
                    f"'{cell:.30}' where a number with a decimal '{dialect.decimal}' belongs"
                    if cell
                    else "an empty cell"
                )
                raise InputError(f"line {number} has {what}; mend or remove that row.") from None
            if not math.isfinite(values[-1]):
                raise InputError(
                    f"line {number} holds '{cell}'. Remove NaN rows; if the scope was over range, record again."
                )
    return np.reshape(values, (-1, len(places)))
