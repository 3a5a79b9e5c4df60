"""Parsing a table's header into the name and unit of each column, and the instrument's settings."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass

from ...errors import InputError
from ...quantities.units import convert_unit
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
    "deg": "deg degree degrees °",
    "rad": "rad radian radians",
    "W/m^2": "w/m2 w/m^2 w/m² w_m2",
    "W/cm^2": "w/cm2 w/cm^2 w/cm² w_cm2",
    "mW/cm^2": "mw/cm2 mw/cm^2 mw/cm² mw_cm2",
    "": "-",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
TIME_UNITS = ("s", "ms", "us", "ns", "ps")
LENGTH_UNITS = ("m", "cm", "mm", "um")
# These settings give a factor from ADC codes to values. They are spelt as `normalise_key` returns them.
SCALE_KEYS = (
    "scale", "scaling", "scalefactor", "scalingfactor", "slope", "multiplier", "conversion", "conversionfactor",
    "lsb", "voltspercount", "voltsperbit", "verticalgain", "ymult", "yinc", "yincrement",
)  # fmt: skip
_TIME_NAME = re.compile(
    r"t(_?(array|vec|vector|axis))?|(.*[\s_])?(times?|zeit|temps|tiempo)([\s_].*|vec|axis|base)?|timestamps?|x-axis"
)
_FREQUENCY_NAME = re.compile(r"freq(s|uency|uencies|uenz)?[\s_]*([kmg]?hz|axis|vec|vector)?|f[\s_]*[kmg]?hz")
_KEY_WITH_UNIT = re.compile(r"(?i)(.+?)[\s_(\[/]+(?:in\s+)?([mµμunp]?s|[kmg]?hz)[\s)\]:=]*")
_CHANNEL_LABELS = re.compile(r"^ch\d:\s*|\s+ch\d:.*", re.IGNORECASE)
# A heading may carry its unit as in "time (us)", "time - us", Rigol's "CH1mV", or "time in us" and "time/us".
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[{]\s*(?:in\s+)?([^()\[\]]*?)\s*[)\]}]\s*([^()\[\]]*)", re.IGNORECASE)
_UNIT_AFTER_DASH = re.compile(r"(?![pPvV]- )(.+?)\s*[-—:.]\s*([^-—:.\s]+)")  # "p- kPa" is a negative peak.
_ATTACHED_UNIT = re.compile(r"((?:ch|math)\d)([mu]?v)", re.IGNORECASE)
_TRAILING_UNIT = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[\s_]+)(\S+)", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column's name and unit. The unit is None if the header states none, and stays as written if unrecognised."""

    name: str
    unit: str | None = None

    @property
    def lower_name(self) -> str:
        return self.name.strip().lower()


def known_unit(text: str) -> str | None:
    """Return the standard spelling of a unit, or None if the text is not a recognised unit."""
    text = text.strip()
    return text if text == "mPa" else _UNITS.get(re.sub("Â?[µμΜ]", "u", text).lower())


def is_named_time(column: Column) -> bool:
    return bool(_TIME_NAME.fullmatch(column.lower_name))


def is_time(column: Column) -> bool:
    return is_named_time(column) or column.unit in TIME_UNITS


def is_frequency(column: Column) -> bool:
    has_frequency_unit = re.fullmatch(r"[kmg]?hz|hertz", (column.unit or "").lower())
    return bool(_FREQUENCY_NAME.fullmatch(column.lower_name) or has_frequency_unit)


def parse_heading(cell: str) -> Column:
    if match := _ATTACHED_UNIT.fullmatch(cell):
        return Column(match[1], known_unit(match[2]))
    if match := _BRACKETED_UNIT.fullmatch(cell):
        unit = known_unit(match[2])
        return Column(f"{match[1]} {match[3]}".strip(), match[2] if unit is None else unit)
    if (unit := known_unit(cell)) is not None:
        return Column("", unit)
    if (match := _UNIT_AFTER_DASH.fullmatch(cell)) and (unit := known_unit(match[2])):
        return Column(match[1], unit)
    if match := _TRAILING_UNIT.fullmatch(cell):
        if unit := known_unit(match[2]):
            return Column(match[1], unit)
        if "/" in cell or not match[2].isascii() or "?" in match[2]:  # It is a unit, perhaps garbled by a code page.
            return Column(match[1], match[2])
    return Column(cell)


def heading_rows(table: Table) -> list[list[str]]:
    """Return the rows that could head the columns, with a cell for each column, nearest to the numbers first."""
    rows = [[row[i] if i < len(row) else "" for i in table.cell_indices] for row in reversed(table.header_rows)]
    return [
        row
        for row in rows
        if sum(map(bool, row)) >= min(2, len(row)) or (not row[0] and any(row)) or _is_bare_unit(row[0])
    ]


def _is_bare_unit(cell: str) -> bool:
    column = parse_heading(cell)
    return not column.name and bool(column.unit and known_unit(column.unit))


def columns(table: Table) -> list[Column]:
    """Return the name and unit of each column.

    If no column has a unit, but a line just above the numbers mentions one other than an SI unit, that line becomes
    every column's unit. It is then refused as unrecognised, so that a scale is never lost in silence.
    """
    headed = _columns_from_headings(table)
    if not any(column.unit for column in headed):
        for line in (" ".join(row) for row in table.header_rows[-3:]):
            units = {known_unit(bracketed) for bracketed in re.findall(r"[(\[]([^()\[\]]{1,9})[)\]]", line)}
            is_setting = re.search(r'\d[\s"]*$', line)
            if units - {None, "", "s", "V", "Pa", "m"} and not is_setting:
                return [Column(column.name, line) for column in headed]
    return headed


def _columns_from_headings(table: Table) -> list[Column]:
    rows = heading_rows(table)
    if not rows:
        return [Column("")] * len(table.cell_indices)
    nearest = [parse_heading(cell) for cell in rows[0]]
    has_names = any(column.name for column in nearest[1:] or nearest)
    if len(rows) == 1 or has_names or all(column.unit is None for column in nearest):
        return nearest
    # The nearest row holds units, under a row of names. Its first cell may say "Sequence", which is no unit of time.
    named = [parse_heading(cell) for cell in rows[1]]
    return [
        Column(above.name, below.unit or below.name or above.unit) for above, below in zip(named, nearest, strict=True)
    ]


def settings(table: Table) -> dict[str, str]:
    """Return the header's settings by normalised key. A value stands after its key, or below it."""
    pairs: list[tuple[str, str]] = []
    for row, row_below in itertools.pairwise(table.header_rows):
        pairs += list(zip(row, row_below, strict=False))[len(table.cell_indices) :]
    for row in [*table.header_rows, *table.side_rows]:
        pairs += itertools.pairwise(row)
        pairs += [(match[1], match[2]) for cell in row if (match := re.fullmatch(r"([^:=]+)[:=]\s*(.+)", cell))]
        # A single column of numbers does not show the delimiter, so the rows above it are not split yet.
        if len(row) == 1 and (match := re.fullmatch(r'"?([^,\t"]+)"?[,\t][\s"]*([^\t"]+?)[,\s"]*', row[0])):
            pairs.append((match[1], match[2]))
    return normalise_settings(pairs)


def normalise_settings(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Return the first value for each normalised key. A unit in a key, as in "t0 (us)", moves to its number."""
    by_key: dict[str, str] = {}
    for key, value in pairs:
        if match := _KEY_WITH_UNIT.fullmatch(key):
            key = match[1]
            if NUMBER.fullmatch(value):
                value = f"{value} {match[2]}"
        if value:
            by_key.setdefault(normalise_key(key), _CHANNEL_LABELS.sub("", value))
    return by_key


def normalise_key(key: str) -> str:
    """Return a key in lower case, with only its letters and the 0 of keys such as t0."""
    return re.sub(r"[^a-z0]", "", key.lower())


def setting_per_channel(table: Table, keys: tuple[str, ...], channel_names: list[str]) -> list[str | None]:
    """Return each channel's value of a setting whose row lists them in order, or with labels like "CH2:mV"."""
    row = next((row[1:] for row in table.header_rows if normalise_key(row[0]) in keys), [])
    labelled = {name.lower(): value for name, value in re.findall(r"(?i)(ch\d):\s*([^\s,;]+)", " ".join(row))}
    if labelled:
        in_order = list(labelled.values()) + [None] * len(channel_names)
        return [labelled.get(name.lower(), in_order[index]) for index, name in enumerate(channel_names)]
    values: list[str | None] = [cell for cell in row if cell]
    return values if len(values) == len(channel_names) else [None] * len(channel_names)


def unit_factor(file_unit: str | None, user_unit: str | None, target: str, key: str) -> float:
    """Return the factor from a column's unit to `target`.

    The file may state the unit, and the user may give it under the name `key`. If both do, they must agree.
    """
    file_factor = None
    if file_unit and known_unit(file_unit):
        try:
            file_factor = convert_unit(1.0, file_unit, target)
        except InputError:
            raise InputError(
                f"has a column in '{file_unit}' where one in a unit like '{target}' belongs; mend its heading."
            ) from None
    if user_unit is not None:
        user_factor = convert_unit(1.0, user_unit, target)
        if file_factor is not None and not abs(file_factor / user_factor - 1) < 1e-9:
            raise InputError(
                f"the file says '{file_unit}' but {key} says '{user_unit}'; remove {key}, or mend the file."
            )
        return user_factor
    try:
        return convert_unit(1.0, file_unit or target, target)
    except InputError:
        raise InputError(
            f"cannot take '{file_unit:.30}' in the header as a unit like '{target}'. State it with {key} = \"...\"."
        ) from None
