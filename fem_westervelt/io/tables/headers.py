"""What a table's header says: the name and unit of each column, and the instrument's settings."""

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from ...errors import InputError
from ...quantities.units import convert
from .dialect import NUMBER
from .table import Table

# Headers come in any letter case, so each spelling has the one meaning that makes sense in ultrasound.
_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millisecond milliseconds",
    "us": "us usec microsecond microseconds",
    "ns": "ns nsec nanosecond nanoseconds",
    "ps": "ps",
    "V": "v volt volts",
    "mV": "mv millivolt millivolts",
    "uV": "uv microvolt microvolts",
    "Pa": "pa pascal pascals",
    "kPa": "kpa",
    "MPa": "mpa",
    "bar": "bar",
    "m/s": "m/s",
    "mm/s": "mm/s",
    "m": "m metre meter metres meters",
    "cm": "cm",
    "mm": "mm",
    "um": "um",
    "": "-",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
TIME_UNITS = ("s", "ms", "us", "ns", "ps")
# Settings by which converter codes are to be multiplied, as `plain_key` spells them.
SCALE_KEYS = (
    "scale", "scaling", "scalefactor", "scalingfactor", "slope", "multiplier", "conversion", "conversionfactor",
    "lsb", "voltspercount", "voltsperbit", "verticalgain", "ymult", "yinc", "yincrement",
)  # fmt: skip
_TIME_NAME = re.compile(
    r"t(_?(array|vec|vector|axis))?|(.*[\s_])?(times?|zeit|temps|tiempo)([\s_].*|vec|axis|base)?|timestamps?|x-axis"
)
_KEY_WITH_UNIT = re.compile(r"(?i)(.+?)[\s_(\[/]+(?:in\s+)?([mµμunp]?s|[kmg]?hz)[\s)\]:=]*")
_OF_CHANNEL = re.compile(r"^ch\d:\s*|\s+ch\d:.*", re.IGNORECASE)
_BRACKETED = re.compile(r"(.*?)\s*[(\[{]\s*(?:in\s+)?([^()\[\]]*?)\s*[)\]}]\s*([^()\[\]]*)", re.IGNORECASE)
_DASHED = re.compile(r"(.+?)\s*[-—:.]\s*([^-—:.\s]+)")
_RIGOL = re.compile(r"((?:ch|math)\d)([mu]?v)", re.IGNORECASE)
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[\s_]+)(\S+)", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """`unit` is None where the header states none; one that is not known is kept as written."""

    name: str
    unit: str | None = None

    @property
    def word(self) -> str:
        return self.name.strip().lower()


def known_unit(text: str) -> str | None:
    plain = text.strip()
    return plain if plain == "mPa" else _UNITS.get(re.sub("Â?[µμΜ]", "u", plain).lower())


def is_named_time(column: Column) -> bool:
    return bool(_TIME_NAME.fullmatch(column.word))


def is_time(column: Column) -> bool:
    return is_named_time(column) or column.unit in TIME_UNITS


def is_frequency(column: Column) -> bool:
    named = re.fullmatch(r"freq(s|uency|uencies|uenz)?[\s_]*([kmg]?hz|axis|vec|vector)?|f[\s_]*[kmg]?hz", column.word)
    return bool(named or re.fullmatch(r"[kmg]?hz|hertz", (column.unit or "").lower()))


def column_of(cell: str) -> Column:
    if match := _RIGOL.fullmatch(cell):
        return Column(match[1], known_unit(match[2]))
    if match := _BRACKETED.fullmatch(cell):
        unit = known_unit(match[2])
        return Column(f"{match[1]} {match[3]}".strip(), match[2] if unit is None else unit)
    if (unit := known_unit(cell)) is not None:
        return Column("", unit)
    if (match := _DASHED.fullmatch(cell)) and (unit := known_unit(match[2])):
        return Column(match[1], unit)
    if match := _SUFFIXED.fullmatch(cell):
        if unit := known_unit(match[2]):
            return Column(match[1], unit)
        if "/" in cell or not match[2].isascii() or "?" in match[2]:  # a unit, perhaps garbled by a code page
            return Column(match[1], match[2])
    return Column(cell)


def heading_rows(table: Table) -> list[list[str]]:
    """The rows that could head the columns, with a cell for each, nearest to the numbers first."""
    rows = [[row[place] if place < len(row) else "" for place in table.places] for row in reversed(table.above)]
    return [
        row
        for row in rows
        if sum(map(bool, row)) >= min(2, len(row)) or (not row[0] and any(row)) or _is_a_unit(row[0])
    ]


def _is_a_unit(cell: str) -> bool:
    return not (column := column_of(cell)).name and bool(column.unit and known_unit(column.unit))


def columns(table: Table) -> list[Column]:
    found = _headed_columns(table)
    if not any(column.unit for column in found):
        # Units that belong to no column must not be lost silently: pass them on as an unknown unit.
        for text in (" ".join(row) for row in table.above[-3:]):
            units = [known_unit(inner) for inner in re.findall(r"[(\[]([^()\[\]]{1,9})[)\]]", text)]
            if sum(unit not in (None, "", "s", "V", "Pa", "m") for unit in units) and not re.search(r'\d[\s"]*$', text):
                return [Column(column.name, text) for column in found]
    return found


def _headed_columns(table: Table) -> list[Column]:
    rows = heading_rows(table)
    if not rows:
        return [Column("")] * len(table.places)
    nearest = [column_of(cell) for cell in rows[0]]
    if len(rows) == 1 or any(column.name for column in nearest[1:]) or all(column.unit is None for column in nearest):
        return nearest
    # A row of units under a row of names. Its first cell may say "Sequence", which is no unit of time.
    named = [column_of(cell) for cell in rows[1]]
    return [
        Column(above.name, below.unit or below.name or above.unit) for above, below in zip(named, nearest, strict=True)
    ]


def settings(table: Table) -> dict[str, str]:
    """Keys in lower case without spaces or signs, each with the value after it or below it."""
    pairs: list[tuple[str, str]] = []
    for row, below in itertools.pairwise(table.above):
        pairs += list(zip(row, below, strict=False))[len(table.places) :]
    for row in [*table.above, *table.beside]:
        pairs += itertools.pairwise(row)
        pairs += [(match[1], match[2]) for cell in row if (match := re.fullmatch(r"([^:=]+)[:=]\s*(.+)", cell))]
        # Above a single column of numbers, nothing has told which mark separates the cells.
        if len(row) == 1 and (match := re.fullmatch(r'"?([^,\t"]+)"?[,\t][\s"]*([^\t"]+?)[,\s"]*', row[0])):
            pairs.append((match[1], match[2]))
    return plain_settings(pairs)


def plain_settings(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """The first value of each key. A unit of time or frequency in a key, as in "t0 (us)", moves to its number."""
    found: dict[str, str] = {}
    for key, value in pairs:
        if match := _KEY_WITH_UNIT.fullmatch(key):
            key, value = match[1], f"{value} {match[2]}" if NUMBER.fullmatch(value) else value
        if value:
            found.setdefault(plain_key(key), _OF_CHANNEL.sub("", value))
    return found


def plain_key(key: str) -> str:
    return re.sub(r"[^a-z0]", "", key.lower())


def of_each_channel(table: Table, keys: tuple[str, ...], names: list[str]) -> list[str | None]:
    """A setting whose row has a value for each channel: in their order, or marked like "CH2:mV"."""
    row = next((row[1:] for row in table.above if plain_key(row[0]) in keys), [])
    marked = {name.lower(): value for name, value in re.findall(r"(?i)(ch\d):\s*([^\s,;]+)", " ".join(row))}
    if marked:
        in_order = list(marked.values()) + [None] * len(names)
        return [marked.get(name.lower(), in_order[place]) for place, name in enumerate(names)]
    values = [cell for cell in row if cell]
    return [*values] if len(values) == len(names) else [None] * len(names)


def factor(stated: str | None, given: str | None, target: str, key: str) -> float:
    """From a column's unit to `target`. The file may state the unit, the case may give it; both must agree."""
    if stated and known_unit(stated) and math.isnan(_or_nan(stated, target)):
        raise InputError(f"has a column in '{stated}' where one in a unit like '{target}' belongs; mend its heading.")
    if given is not None:
        result = convert(1.0, given, target)
        if stated and known_unit(stated) and not abs(_or_nan(stated, target) / result - 1) < 1e-9:
            raise InputError(f"the file says '{stated}' but {key} says '{given}'; remove {key}, or mend the file.")
        return result
    try:
        return convert(1.0, stated or target, target)
    except InputError:
        raise InputError(
            f"cannot take '{stated:.30}' in the header as a unit like '{target}'. State it with {key} = \"...\"."
        ) from None


def _or_nan(unit: str, target: str) -> float:
    try:
        return convert(1.0, unit, target)
    except InputError:
        return float("nan")
