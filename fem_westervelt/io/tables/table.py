"""Finding the block of numbers in a text file, whatever separates them and whatever stands around them."""

import array
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .dialect import MAX_LINE, NUMBER, Dialect, dialect_of, is_comment, sample_of

_SETTINGS_COLUMNS = 3  # a name, a value and a unit, to the left of the numbers
_BLOCK = 2**20  # characters
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)? ?[a-zA-Zµμ%]{1,4}")
_LOST = re.compile(r"n/?a|ovl(d|oad)?|over(flow|load|range)|null|none|err(or)?|#(n/a|[a-z/0]+[!?])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """Attributes:
    values: Shape (rows, columns), all finite.
    places: Where each column stands among the cells of a row.
    above: The cells of the rows above the numbers.
    beside: The cells to the left of the first rows of numbers.
    gap: The complaint about a column that was left out because many of its numbers are missing.
    blank_line: An empty line amid the numbers, unless every row has one.
    unread: The headings of columns that hold no numbers, before the last that does.
    column_settings: For each column, the settings that hold for it alone; or empty.
    left_out: By name, the complaint about each array that does not fit into the table.
    warnings: What the file states that was not used.
    segments: Into how many equal parts the header divides the rows; or 0 if it does not say.
    """

    values: Array
    places: list[int]
    above: list[list[str]]
    beside: list[list[str]]
    gap: str | None = None
    blank_line: int | None = None
    unread: tuple[str, ...] = ()
    column_settings: list[dict[str, str]] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    segments: int = 0

    def require_columns(self) -> None:
        """Refuse a table that has lost a column."""
        if self.gap:
            raise InputError(self.gap)

    def require_whole(self) -> None:
        """Also refuse one that may have lost a row, where only a row's place tells its time."""
        self.require_columns()
        if self.blank_line:
            raise InputError(
                f"line {self.blank_line} is empty amid the samples, so one may be lost; mend or remove it."
            )


def parse_table(text: str) -> Table:
    lines = _outline(text)
    sample = sample_of(lines)
    dialect = dialect_of(sample, lines)
    rows = [dialect.cells(line) for line in sample]
    counts = Counter(place for row in rows for place, cell in enumerate(row) if NUMBER.fullmatch(cell))
    # Settings beside the data, as on a Tektronix TDS, come with a gap before the columns that are always full.
    most = max(counts.values(), default=0)
    full = [place for place, count in counts.items() if count >= 0.9 * most]
    places = sorted(place for place, count in counts.items() if count >= 0.5 * most and place >= min(full))
    while places and counts[places[0] - 1] > 2:
        places.insert(0, places[0] - 1)
    if not places:
        raise InputError("holds no table of numbers. Give columns of plain numbers, with any units in the header.")

    for column in itertools.zip_longest(*rows, fillvalue=""):
        if len(found := [cell for cell in column if _WITH_UNIT.fullmatch(cell)]) > len(column) / 2:
            raise InputError(f"has units among the numbers, as in '{found[0]:.30}'; move them to the header.")

    def is_data(line: str) -> bool:
        cells = dialect.cells(line)
        first = cells[places[0]] if len(cells) > places[0] else ""
        lost = len(places) == 1 and _LOST.fullmatch(first)  # no neighbour shows that this is a sample
        return bool(NUMBER.fullmatch(first) or lost) and not is_comment(line)

    start = next(number for number, line in enumerate(lines) if is_data(line))
    if sum(map(len, lines[:start])) + start > MAX_LINE:
        raise InputError(f"has over {MAX_LINE:,} characters before its numbers; shorten the header.")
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
    above, beside = ([row for row in rows if any(row)] for rows in (above, beside))
    block = (text, before, len(text) - after)

    has_settings = places[0] >= 2 and any(re.search(r"[^\W\d]{2}", row[0]) for row in beside[:2])
    own = min(places[0], _SETTINGS_COLUMNS) * has_settings
    others = [place for place in range(own, places[-1]) if place not in places]
    top = [dialect.cells(line) + [""] * places[-1] for line in lines[start:stop][:40]]
    counted = {*counts, *(place for row in top for place, cell in enumerate(row) if NUMBER.fullmatch(cell))}
    partial = sorted(place for place in counted if place >= own and place not in places)
    gap = _first_gap(_blocks(*block), start, dialect, places[0], partial) if partial else None
    if gap and dialect.delimiter is None and counts[partial[0]] > 1:
        raise InputError(gap)  # between spaces the cells close up, so none keeps its place
    headings = next(
        (row for row in above[::-1] if len(row) > places[-1] and re.search(r"[^\W\d]", "".join(row))), [""] * places[-1]
    )
    unread = [place for place in others if place not in partial and (headings[place] or own)]
    for place in (place for place in unread if not any(row[place] for row in top)):
        gap = gap or f"column {place + 1} is empty from line {start + 1}; fill it in, or remove that column."

    values = _quickly(*block, dialect, places)
    if values is None:
        values = _carefully(_blocks(*block), lines[:start], dialect, places)
    blank_line = _blank_line(*block, len(values), start)
    return Table(values, places, above, beside, gap, blank_line, tuple(headings[place] for place in unread))


def _first_gap(blocks: Iterable[str], above: int, dialect: Dialect, full: int, partial: list[int]) -> str | None:
    """Where the first of the `partial` columns starts or stops, in the rows that have a number at `full`."""
    before: list[bool] | None = None
    for number, line in enumerate((line for block in blocks for line in block.split("\n")), start=above + 1):
        cells = dialect.cells(line) + [""] * (max(full, *partial) + 1)
        if NUMBER.fullmatch(cells[full]):
            filled = [bool(NUMBER.fullmatch(cells[place])) for place in partial]
            for place, was, now in zip(partial, before or filled, filled, strict=True):
                if was != now:
                    change = "stops" if was else "starts only"
                    return f"column {place + 1} {change} at line {number}; fill it in, or remove that column."
            before = filled
    return None


def _blank_line(text: str, start: int, stop: int, rows: int, above: int) -> int | None:
    others = text.count("\n", start, stop) + 1 - rows
    found = re.compile(r'\n[ \t,;|"]*\n').search(text, start, stop) if 0 < others < rows - 1 else None
    return found and above + 2 + text.count("\n", start, found.start())


def _outline(text: str) -> list[str]:
    """The lines that show the layout: all of a short file; the start, the end and some between of a long one."""
    if len(text) < 20 * MAX_LINE:
        return text.split("\n")
    lines = text[: 2 * MAX_LINE].split("\n")[:-1]
    if not lines:
        return text.split("\n")
    for place in np.linspace(2 * MAX_LINE, len(text) - 3 * MAX_LINE, 400).astype(int):
        lines += text[place : place + 2000].split("\n")[1:-1]
    return lines + text[-2 * MAX_LINE :].split("\n")[1:]


def _with_spoilt_rows(lines: list[str], start: int, dialect: Dialect, places: list[int]) -> int:
    """Move the start up over rows of data whose first cell is damaged, lest they pass for the header."""
    rows = [(number, dialect.cells(line)) for number, line in enumerate(lines[:start]) if not is_comment(line)]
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


def _header_cells(line: str, dialect: Dialect, columns: int) -> list[str]:
    line = line.lstrip("#%/ ") if is_comment(line) else line
    if dialect.delimiter is not None and (dialect.delimiter in line or columns == 1):
        return dialect.cells(line)
    # Names hold spaces and units, and a header need not use the separator of the numbers.
    for separator in (r"\t+|[;,|]|\s{2,}", r"\s+(?![\s(\[/]|in\s)(?<!/\s)(?<!\sin\s)", r"\s+"):
        cells = [cell.strip("\"' ") for cell in re.split(separator, line.strip())]
        if len(cells) == columns:
            return cells
    return [cell.strip() for cell in line.strip().split("\t")]


def _quickly(text: str, start: int, stop: int, dialect: Dialect, places: list[int]) -> Array | None:
    """NumPy's parser, if every row is regular; otherwise None. A block at a time, since lines take much memory."""
    values, filled = np.empty((text.count("\n", start, stop) + 1, len(places))), 0
    delimiter = dialect.delimiter
    separators = text[start : start + MAX_LINE].partition("\n")[0].count(delimiter) if delimiter else 0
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


def _carefully(blocks: Iterable[str], above: list[str], dialect: Dialect, places: list[int]) -> Array:
    """Row by row, to pass over blanks, comments and repeated headers, and to name a line that is wrong."""
    values, header = array.array("d"), set(above)
    for number, line in enumerate((line for block in blocks for line in block.split("\n")), start=len(above) + 1):
        cells = dialect.cells(line)
        if not any(cells) or is_comment(line) or line in header:
            continue
        wanted = [cells[place] if place < len(cells) else "" for place in places]
        if places[0] > 0 and not any(wanted):
            continue  # settings that go on below the data
        if any(NUMBER.fullmatch(cell) for cell in cells[places[-1] + 1 :]):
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
