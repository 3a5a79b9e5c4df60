"""Tektronix's reference waveform .wfm, versions 1 to 3. The frames of FastFrame are its segments."""

import struct

import numpy as np

from ...tables.source import Source
from ..no_trace import NoTrace
from ..waveform import Record, Waveform, from_records, text_of

_CODES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
_VECTOR = 2  # the kind of data that is a plain trace
_UPDATE_BYTES = 24  # of a frame's trigger times
# By version: where the vertical scale, the horizontal scale and the offsets within a frame stand.
_PLACES = {b"1": (166, 478, 804), b"2": (168, 480, 806), b"3": (168, 488, 822)}


def recognises(source: Source) -> bool:
    return source.head[3:9] == b"WFM#00"


def read(source: Source) -> Waveform:
    raw = source.path.read_bytes()
    order, (vertical, horizontal, offsets) = "<" if raw[0] == 0x0F else ">", _PLACES[raw[9:10]]

    def fields(kinds: str, at: int) -> tuple:
        return struct.unpack_from(order + kinds, raw, at)

    if fields("i", 122)[0] != _VECTOR or fields("i", vertical + 76)[0] != 0:
        return from_records([NoTrace("", "digital, IQ or peak-detection data")])
    (scale, zero, _, unit), (interval, start, _, time_unit) = (fields("ddI20s", at) for at in (vertical, horizontal))
    kind, (first, last, _, frame_size) = np.dtype(order + _CODES[fields("i", vertical + 72)[0]]), fields("4I", offsets)
    name, frames = text_of(raw[40:72]), 1 + fields("I", 72)[0]
    records: list[Record | NoTrace] = []
    if frames > 1 and raw[9:10] != b"1" and fields("H", 154)[0]:
        frames -= 1
        records.append(NoTrace(f"{name} summary frame".strip(), "the average or envelope of the other frames"))
    for frame in range(frames):
        at = fields("i", 16)[0] + frame * frame_size + first
        codes = np.frombuffer(raw, kind, max(last - first, 0) // kind.itemsize, at)
        # The trigger fell between two samples. The first frame's fraction is in the header, and the others follow it.
        (fraction,) = fields("d", offsets + 20 + _UPDATE_BYTES * (frame - 1) if frame else offsets - 34)
        values = zero + scale * codes.astype(float)
        records.append(Record(name, text_of(unit), start + fraction * interval, interval, values, text_of(time_unit)))
    return from_records(records)
