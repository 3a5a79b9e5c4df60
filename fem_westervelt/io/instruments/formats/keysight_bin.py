"""Keysight's and Agilent's .bin: a header for each waveform, and one for each of its buffers."""

import re
import struct

import numpy as np

from ...tables.source import Source
from ..no_trace import BY_WAVEFORM_TYPE, DIGITAL, ENVELOPE, HISTOGRAM, NoTrace
from ..waveform import Record, Waveform, from_records, text_of

_WAVEFORM = struct.Struct("<5Ifddd2I16s16s24s16s")
_UNITS = {0: "", 1: "V", 2: "s", 3: "constant", 4: "A", 5: "dB", 6: "Hz"}
_PLAIN = 1  # the type of buffer that holds samples
_BY_BUFFER_TYPE = {2: ENVELOPE, 3: ENVELOPE, 4: HISTOGRAM, 5: DIGITAL, 6: DIGITAL}


def recognises(source: Source) -> bool:
    return bool(re.match(rb"AG\d\d", source.head)) and b"\0" in source.head[:24]


def read(source: Source) -> Waveform:
    raw = source.path.read_bytes()
    records: list[Record | NoTrace] = []
    size = "Q" if raw[2:4] == b"03" else "I"
    count, at = struct.unpack_from(f"<{size}I", raw, 4)[1], 8 + struct.calcsize(size)
    for _ in range(count):
        length, mode, buffers, _, _, _, _, interval, start, across, up, *_, label = _WAVEFORM.unpack_from(raw, at)
        at += max(length, _WAVEFORM.size)
        for _ in range(buffers):
            length, kind, _, filled = struct.unpack_from(f"<IHH{size}", raw, at)
            if content := BY_WAVEFORM_TYPE.get(mode) or _BY_BUFFER_TYPE.get(kind):
                records.append(NoTrace(text_of(label), content))
            elif kind == _PLAIN:
                values = np.frombuffer(raw, "<f4", filled // 4, at + length)
                records.append(Record(text_of(label), _UNITS[up], start, interval, values, _UNITS[across]))
            at += max(length, 12) + filled
    return from_records(records)
