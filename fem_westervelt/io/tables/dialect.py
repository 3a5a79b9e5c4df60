"""How a text writes its numbers: what separates them, and which mark is the decimal one."""

import csv
import re
from dataclasses import dataclass

from ...errors import InputError

_SAMPLE = 200
MAX_LINE = 100_000
NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf|infinity|∞)", re.IGNORECASE)
_TWO_DECIMALS = re.compile(r"\s*[-+]?\d+\.[-+\deE]+( +[-+]?\d+\.[-+\deE]+)+\s*")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None for white space
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        if len(line) > MAX_LINE:
            raise InputError(f"has a line of over {MAX_LINE:,} characters; save one sample on each line.")
        if self.delimiter is None:
            return [cell.strip("\"'") for cell in line.split()]
        cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        return [cell.strip().strip("'") for cell in cells]

    def number(self, cell: str) -> float:
        """Raises ValueError for anything but a number in this dialect."""
        if not NUMBER.fullmatch(cell):
            raise ValueError
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^-+\d{self.decimal}]", "", cell)
        elif self.decimal == "," and "." in cell:
            raise ValueError
        return float(re.sub("[dD]", "e", cell.replace(self.decimal, ".").replace("∞", "inf")))


def is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith(("#", "%", "//")) and not re.match(
        r'[ "]*#(N/A|[A-Z/0]+[!?]|#{3,}[,;\t])', line
    )


def sample_of(lines: list[str]) -> list[str]:
    """Lines that look like data, from all over the file."""
    spread = lines if len(lines) < 10 * _SAMPLE else lines[:: len(lines) // _SAMPLE] + lines[-5:]
    numeric = [line for line in spread if re.search(r"\d", line) and not is_comment(line)]
    wordless = [line for line in numeric if not re.search(r"[^\W\d_]{2}", line)]
    return wordless if len(wordless) > 1 else numeric


def dialect_of(sample: list[str], lines: list[str]) -> Dialect:
    def mostly(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line)) for line in sample) > len(sample) / 2

    delimiter: str | None
    if found := [mark for mark in ";\t|" if mostly(rf"\d.*{re.escape(mark)}" + ("(?!\t*$)" if mark == "\t" else ""))]:
        delimiter = found[0]
        if delimiter == "\t" and mostly(r"\d(\t\t| +[-+]?\d+\.)|,\t"):
            delimiter = "," if mostly(",\t") else None  # tabs that only align the columns
    elif (mostly(r"\d\.? +[-+]?[.,]?\d") or any(_TWO_DECIMALS.fullmatch(line) for line in sample)) and not mostly(
        r',\s|",'
    ):
        delimiter = None
    else:
        delimiter = "," if mostly(",") and not _is_one_column(sample, lines) else ";"
    cells = [cell for line in sample for cell in Dialect(delimiter).cells(line) if NUMBER.fullmatch(cell)]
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
    if proves["."] and proves[","]:  # one of them is damage, and the rarer is the one to name
        proves[","] = sum("," in cell for cell in cells) > sum("." in cell for cell in cells)
    comma = proves[","] or (not proves["."] and any(cell.rfind(",") > cell.rfind(".") for cell in cells))
    return Dialect(delimiter, "," if comma else ".")


def _is_one_column(sample: list[str], lines: list[str]) -> bool:
    """Whether the commas are decimal ones in a single column, not separators between two."""
    if not all(re.fullmatch(r"\s*[-+]?\d*(,\d*)?([eE][-+]?\d+)?\s*", line) for line in sample):
        return False
    if any(re.search(r"[^\W\d_]{2}.*,|^\w,\w", line) for line in lines[:50] if not re.fullmatch(r"[-+\d,eE\s]*", line)):
        return False
    first = [float(re.match(r"\s*[-+]?(\d*)", line)[1] or 0) for line in sample]  # type: ignore[index]
    return len(set(first)) < len(first)  # a first column of times would not repeat
