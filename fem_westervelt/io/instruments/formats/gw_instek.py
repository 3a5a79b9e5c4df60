"""The reader of GW Instek's text export, whose header has two columns for each channel and ends at "Waveform Data".

In the mode Detail each channel has times and volts. In the mode Fast it has only ADC codes, which count from
0 V, although the header gives their unit as V. The samples are centred on the horizontal position.
"""

import re
from dataclasses import replace

import numpy as np

from ....errors import InputError
from ...tables.data_file import DataFile
from ...tables.dialect import Dialect
from ...tables.headers import normalise_key
from ...tables.table import Table
from ..acquisition import Acquisition, Segment

_CODES_PER_DIVISION = 25
_ADC_LEVELS = 256
_END_OF_HEADER = re.compile(r"(?im)^\W*waveform[ _]data\b.*")
_VERTICAL_SCALE = re.compile(r'(?im)^\W*vertical[ _]scale[" ]*([,;\t|]?)')


def recognises(file: DataFile) -> bool:
    return bool(_END_OF_HEADER.search(file.head_text) and _VERTICAL_SCALE.search(file.head_text))


def _parse_settings(header: list[str], delimiter: str) -> dict[str, list[str]]:
    """Return, by normalised key, the value of each setting for each channel."""
    settings = {}
    for line in header:
        cells = Dialect(delimiter).cells(line) if delimiter else re.split(r"\s+(?=\S+$)", line.strip())
        if cells:
            settings[normalise_key(cells[0])] = [cell for cell in cells[1::2] if cell]
    return settings


def read(file: DataFile) -> Acquisition | Table:
    lines = file.head_text.split("\n")
    header_end = next(number for number, line in enumerate(lines) if _END_OF_HEADER.match(line))
    settings = _parse_settings(lines[:header_end], delimiter=_VERTICAL_SCALE.findall(file.head_text)[0])
    table = file.table_below(header_end + 1)
    channel_count = len(settings["verticalscale"])
    names = settings.get("source") or [f"CH{channel + 1}" for channel in range(channel_count)]
    units = settings.get("verticalunits") or ["V"] * channel_count

    def numeric_setting(key: str, channel: int) -> float:
        if not settings.get(key):
            raise InputError(f"holds converter codes, but its header lacks '{key}'; save it in the format Detail.")
        return float(settings[key][min(channel, len(settings[key]) - 1)].replace(",", "."))

    table.require_all_columns()
    if table.values.shape[1] == 2 * channel_count:
        return _merge_time_columns(table, names, units)
    table.require_complete()
    codes = table.values.T
    sample_count = len(table.values)
    if len(codes) != channel_count or (codes % 1).any() or np.ptp(codes, axis=1).max() >= _ADC_LEVELS:
        raise InputError(
            f"does not hold 8-bit converter codes for {channel_count} channel(s); save it in the format Detail."
        )
    if settings.get("memorylength") and sample_count != numeric_setting("memorylength", 0):
        raise InputError(f"states {settings['memorylength'][0]} samples, but has {sample_count}; copy it again.")
    segments = []
    for channel in range(channel_count):
        interval = numeric_setting("samplingperiod", channel)
        start = numeric_setting("horizontalposition", channel) - sample_count * interval / 2
        volts = codes[channel] * numeric_setting("verticalscale", channel) / _CODES_PER_DIVISION
        segments.append(Segment(names[channel], units[channel], start, interval, volts))
    return Acquisition.from_segments(segments)


def _merge_time_columns(table: Table, names: list[str], units: list[str]) -> Table:
    times, volts = table.values[:, ::2], table.values[:, 1::2]
    if np.ptp(times, axis=1).any():
        raise InputError("has different times for its channels; save them one by one.")
    headings = ["time (s)", *(f"{name} ({unit})" for name, unit in zip(names, units, strict=True))]
    values = np.column_stack([times[:, 0], volts])
    return replace(table, values=values, cell_indices=list(range(len(headings))), header_rows=[headings], side_rows=[])
