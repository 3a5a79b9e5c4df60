"""The text that Rigol's DHO saves from memory: "CH1V,t0 =-2e-03, tInc = 4e-07," above the values alone."""

import re

from ....errors import InputError
from ...tables.headers import column_of
from ...tables.source import Source
from ..waveform import Record, Waveform, from_records

_SETTING = r"(?i)\b{}\s*=\s*([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\s*s?\b"


def _heading(source: Source) -> tuple[int, str]:
    return next(((number, line) for number, line in enumerate(source.text.split("\n")) if line.strip()), (0, ""))


def recognises(source: Source) -> bool:
    return all(re.search(_SETTING.format(key), _heading(source)[1]) for key in ("t0", "tInc"))


def read(source: Source) -> Waveform:
    number, heading = _heading(source)
    start, interval = (float(re.findall(_SETTING.format(key), heading)[0].replace(",", ".")) for key in ("t0", "tInc"))
    cells = [cell.strip('" ') for cell in re.split(r"[,;\t]", re.split(r"(?i)\bt(?:0|Inc)\s*=", heading)[0])]
    channels, table = [column_of(cell) for cell in cells if cell], source.table_below(number + 1)
    table.require_whole()
    if len(channels) != len(table.places):
        raise InputError(
            f"names {len(channels)} channel(s) on line {number + 1}, but has {len(table.places)}; save it again."
        )
    pairs = zip(channels, table.values.T, strict=True)
    return from_records([Record(own.name, own.unit or "", start, interval, values) for own, values in pairs])
