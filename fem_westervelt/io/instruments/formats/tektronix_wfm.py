"""Tektronix's reference waveform .wfm, versions 1 to 3. The frames of FastFrame are its segments."""

import struct

import numpy as np

from ....errors import InputError
from ...tables.source import Source
from ..waveform import Record, Waveform, from_records, require_seconds, text_of

_CODES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
_VECTOR = 2  # the kind of data that is a plain trace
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
        raise InputError("holds no plain trace, but digital, IQ or peak-detection data; save an analogue channel.")
    (scale, zero, _, unit), (interval, start, _, time_unit) = (fields("ddI20s", at) for at in (vertical, horizontal))
    require_seconds(text_of(time_unit))
    kind, (first, last, _, frame_size) = np.dtype(order + _CODES[fields("i", vertical + 72)[0]]), fields("4I", offsets)
    frames = (fields("i", 16)[0] + frame * frame_size + first for frame in range(1 + fields("I", 72)[0]))
    codes = [np.frombuffer(raw, kind, max(last - first, 0) // kind.itemsize, at) for at in frames]
    start += interval * fields("d", offsets - 34)[0]  # the trigger fell between two samples
    name = text_of(raw[40:72])
    return from_records(
        [Record(name, text_of(unit), start, interval, zero + scale * own.astype(float)) for own in codes]
    )
