"""LeCroy's .trc, by the offsets of its template 2.3. The value is gain · code - offset."""

import struct

import numpy as np

from ....errors import InputError
from ...tables.source import Source
from ..waveform import Record, Waveform, from_records, require_seconds, text_of


def recognises(source: Source) -> bool:
    return b"WAVEDESC" in source.head[:64] and b"LECROY_" in source.head[:100]


def read(source: Source) -> Waveform:
    raw = source.path.read_bytes()
    raw = raw[raw.index(b"WAVEDESC") :]
    if not (template := text_of(raw[16:32])).startswith("LECROY_2"):
        raise InputError(f"has the template {template}, which is not known; export it as text.")
    order = "<" if raw[34] else ">"

    def field(kind: str, at: int) -> float:
        (value,) = struct.unpack_from(order + kind, raw, at)
        return float(str(np.float32(value))) if kind == "f" else value  # the decimal that it was meant to be

    require_seconds(text_of(raw[244:292]))
    before_samples = sum(struct.unpack_from(f"{order}6i", raw, 36))
    codes = np.frombuffer(raw, order + ("i2" if field("h", 32) else "i1"), max(int(field("i", 116)), 0), before_samples)
    values = field("f", 156) * codes.reshape(max(int(field("i", 144)), 1), -1) - field("f", 160)
    name, unit = f"C{field('h', 344) + 1}", text_of(raw[196:244])
    return from_records([Record(name, unit, field("d", 180), field("f", 176), segment) for segment in values])
