"""The reader of a Rigol DHO's text export from memory: values below a line like "CH1V,t0 =-2e-03, tInc = 4e-07,"."""

import re

from ....errors import InputError
from ...tables.data_file import DataFile
from ...tables.headers import parse_heading
from ..acquisition import Acquisition, Segment

_SETTING = r"(?i)\b{}\s*=\s*([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\s*s?\b"


def _first_line(file: DataFile) -> tuple[int, str]:
    """Return the number (from 1) and the text of the first line that is not blank."""
    lines = enumerate(file.head_text.split("\n"), start=1)
    return next(((number, line) for number, line in lines if line.strip()), (1, ""))


def recognises(file: DataFile) -> bool:
    return all(re.search(_SETTING.format(key), _first_line(file)[1]) for key in ("t0", "tInc"))


def read(file: DataFile) -> Acquisition:
    line_number, heading = _first_line(file)
    start, interval = (float(re.findall(_SETTING.format(key), heading)[0].replace(",", ".")) for key in ("t0", "tInc"))
    cells = [cell.strip('" ') for cell in re.split(r"[,;\t]", re.split(r"(?i)\bt(?:0|Inc)\s*=", heading)[0])]
    channels = [parse_heading(cell) for cell in cells if cell]
    table = file.table_below(line_number)
    table.require_complete()
    if len(channels) != len(table.cell_indices):
        raise InputError(
            f"names {len(channels)} channel(s) on line {line_number}, but has {len(table.cell_indices)}; save it again."
        )
    segments = [
        Segment(channel.name, channel.unit or "", start, interval, values)
        for channel, values in zip(channels, table.values.T, strict=True)
    ]
    return Acquisition.from_segments(segments)
