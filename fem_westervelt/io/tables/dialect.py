"""Detecting the dialect of a text table: its column delimiter and its decimal separator."""

import csv
import re
from dataclasses import dataclass

from ...errors import InputError

MAX_LINE_LENGTH = 100_000
NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf|infinity|∞)", re.IGNORECASE)
LETTER = re.compile(r"[^\W\d]")

_SAMPLED_LINES = 200
_SPACED_DECIMALS = re.compile(r"\s*[-+]?\d+\.[-+\deE]+( +[-+]?\d+\.[-+\deE]+)+\s*")
_SPREADSHEET_ERROR = re.compile(r'[ "]*#(N/A|[A-Z/0]+[!?]|#{3,}[,;\t])')
# For each decimal separator, a number with thousands separators, such as 1,234.5 or 1.234,5.
_WITH_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None stands for any white space.
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"has a line of over {MAX_LINE_LENGTH:,} characters; save one sample on each line.")
        if self.delimiter is None:
            return [cell.strip("\"'") for cell in line.split()]
        cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        return [cell.strip().strip("'") for cell in cells]

    def number(self, cell: str) -> float:
        """Return the value of a cell, or raise ValueError if it is not a number in this dialect."""
        if not NUMBER.fullmatch(cell):
            raise ValueError
        if _WITH_THOUSANDS[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^-+\d{self.decimal}]", "", cell)
        elif self.decimal == "," and "." in cell:
            raise ValueError
        return float(re.sub("[dD]", "e", cell.replace(self.decimal, ".").replace("∞", "inf")))


def is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line)


def sample_data_lines(lines: list[str]) -> list[str]:
    """Return lines that look like data, taken from all over the file."""
    lines = [line for line in lines if line.strip()]  # Else a stride could hit only the gaps of double-spaced rows.
    if len(lines) >= 2 * _SAMPLED_LINES:
        lines = lines[:: len(lines) // _SAMPLED_LINES] + lines[-5:]
    with_digits = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    without_words = [line for line in with_digits if not re.search(r"[^\W\d_]{2}", line)]
    return without_words if len(without_words) > 1 else with_digits


def detect_dialect(sample: list[str], lines: list[str]) -> Dialect:
    """Return the dialect of a file, given its lines and the sample of them from `sample_data_lines`."""
    delimiter = _detect_delimiter(sample, lines)
    numbers = [cell for line in sample for cell in Dialect(delimiter).cells(line) if NUMBER.fullmatch(cell)]
    return Dialect(delimiter, "," if _has_decimal_commas(numbers, delimiter) else ".")


def _detect_delimiter(sample: list[str], lines: list[str]) -> str | None:
    def most_lines_have(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line)) for line in sample) > len(sample) / 2

    if most_lines_have(r"\d.*;"):
        return ";"
    if most_lines_have(r"\d.*\t(?!\t*$)"):
        tabs_only_align = most_lines_have(r"\d(\t\t| +[-+]?\d+\.)|,\t")
        if not tabs_only_align:
            return "\t"
        return "," if most_lines_have(",\t") else None
    if most_lines_have(r"\d.*\|"):
        return "|"
    # The space between a date and its time of day parts no columns.
    has_spaces = most_lines_have(r"\d\.? +(?!\d\d?:\d\d)[-+]?[.,]?\d") or any(map(_SPACED_DECIMALS.fullmatch, sample))
    if has_spaces and not most_lines_have(r',\s|",'):
        return None
    if most_lines_have(",") and not _is_one_column_with_decimal_commas(sample, lines):
        return ","
    return ";"  # A single column needs a delimiter that does not split its numbers.


def _has_decimal_commas(numbers: list[str], delimiter: str | None) -> bool:
    # A separator that cannot be grouping thousands must be the decimal one.
    point_is_decimal = any("." in cell and not _WITH_THOUSANDS[","].fullmatch(cell) for cell in numbers)
    comma_is_decimal = any("," in cell and not _WITH_THOUSANDS["."].fullmatch(cell) for cell in numbers)
    if point_is_decimal and comma_is_decimal:
        # Some cells are damaged. With the commoner separator, the parser reports a cell that has the rarer one.
        return sum("," in cell for cell in numbers) > sum("." in cell for cell in numbers)
    if point_is_decimal or comma_is_decimal:
        return comma_is_decimal
    ambiguous = [cell for cell in numbers if "," in cell and "." not in cell]
    if ambiguous and delimiter != ";":
        raise InputError(
            f"'{ambiguous[0]}' may have a decimal comma or a thousands separator. Save the file with decimal points."
        )
    return any(cell.rfind(",") > cell.rfind(".") for cell in numbers)


def _is_one_column_with_decimal_commas(sample: list[str], lines: list[str]) -> bool:
    """Return whether lines such as "12,5" hold one number each, rather than two whole numbers."""
    if not all(re.fullmatch(r"\s*[-+]?\d*(,\d*)?([eE][-+]?\d+)?\s*", line) for line in sample):
        return False
    header = [line for line in lines[:50] if not re.fullmatch(r"[-+\d,eE\s]*", line)]
    if any(re.search(r"[^\W\d_]{2}.*,|^\w,\w", line) for line in header):
        return False  # The header names two columns.
    integer_parts = [float(re.match(r"\s*[-+]?(\d*)", line)[1] or 0) for line in sample]  # type: ignore[index]
    return len(set(integer_parts)) < len(integer_parts)  # A first column of times would not repeat.
