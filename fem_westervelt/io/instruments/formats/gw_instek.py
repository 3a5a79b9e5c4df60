"""GW Instek's text: two columns of settings for each channel, down to "Waveform Data".

In the mode Detail each channel has times and volts. In the mode Fast it has only converter codes, which count from
0 V, although the header gives their unit as V. The record is centred on the horizontal position.
"""

import re
from dataclasses import replace

import numpy as np

from ....errors import InputError
from ...tables.dialect import Dialect
from ...tables.headers import plain_key
from ...tables.source import Source
from ...tables.table import Table
from ..waveform import Record, Waveform, from_records

_CODES_PER_DIVISION, _CODES = 25, 256
_END_OF_HEADER = re.compile(r"(?im)^\W*waveform[ _]data\b.*")
_SCALE = re.compile(r'(?im)^\W*vertical[ _]scale[" ]*([,;\t|]?)')


def recognises(source: Source) -> bool:
    return bool(_END_OF_HEADER.search(source.text) and _SCALE.search(source.text))


def _settings(header: list[str], separator: str) -> dict[str, list[str]]:
    """The value of each setting for each channel."""
    stated = {}
    for line in header:
        cells = Dialect(separator).cells(line) if separator else re.split(r"\s+(?=\S+$)", line.strip())
        if cells:
            stated[plain_key(cells[0])] = [cell for cell in cells[1::2] if cell]
    return stated


def read(source: Source) -> Waveform | Table:
    lines = source.text.split("\n")
    last = next(number for number, line in enumerate(lines) if _END_OF_HEADER.match(line))
    stated, table = _settings(lines[:last], _SCALE.findall(source.text)[0]), source.table_below(last + 1)
    count = len(stated["verticalscale"])
    names = stated.get("source") or [f"CH{channel + 1}" for channel in range(count)]
    units = stated.get("verticalunits") or ["V"] * count

    def number(key: str, channel: int) -> float:
        if not stated.get(key):
            raise InputError(f"holds converter codes, but its header lacks '{key}'; save it in the format Detail.")
        return float(stated[key][min(channel, len(stated[key]) - 1)].replace(",", "."))

    table.require_columns()
    if table.values.shape[1] == 2 * count:
        return _with_one_column_of_times(table, names, units)
    table.require_whole()
    codes, samples = table.values.T, len(table.values)
    if len(codes) != count or (codes % 1).any() or np.ptp(codes, axis=1).max() >= _CODES:
        raise InputError(f"does not hold 8-bit converter codes for {count} channel(s); save it in the format Detail.")
    if stated.get("memorylength") and samples != number("memorylength", 0):
        raise InputError(f"states {stated['memorylength'][0]} samples, but has {samples}; copy it again.")
    records = []
    for channel in range(count):
        interval = number("samplingperiod", channel)
        start = number("horizontalposition", channel) - samples * interval / 2
        volts = codes[channel] * number("verticalscale", channel) / _CODES_PER_DIVISION
        records.append(Record(names[channel], units[channel], start, interval, volts))
    return from_records(records)


def _with_one_column_of_times(table: Table, names: list[str], units: list[str]) -> Table:
    times, volts = table.values[:, ::2], table.values[:, 1::2]
    if np.ptp(times, axis=1).any():
        raise InputError("has different times for its channels; save them one by one.")
    headings = ["time (s)", *(f"{name} ({unit})" for name, unit in zip(names, units, strict=True))]
    values = np.column_stack([times[:, 0], volts])
    return replace(table, values=values, places=list(range(len(headings))), above=[headings], beside=[])
