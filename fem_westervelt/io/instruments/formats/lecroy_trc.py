"""LeCroy's .trc, by the offsets of its template 2.3. The value is gain · code - offset."""

import struct

import numpy as np

from ....errors import InputError
from ...tables.source import Source
from ..no_trace import ENVELOPE, HISTOGRAM, IQ, NoTrace
from ..waveform import Record, Waveform, from_records, text_of

_BY_RECORD_TYPE = {2: HISTOGRAM, 4: "a filter's coefficients", 5: IQ, 6: ENVELOPE, 9: ENVELOPE}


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

    name, unit, time_unit = f"C{field('h', 344) + 1}", text_of(raw[196:244]), text_of(raw[244:292])
    if content := _BY_RECORD_TYPE.get(int(field("h", 316))):
        return from_records([NoTrace(name, content)])
    blocks = struct.unpack_from(f"{order}6i", raw, 36)  # their lengths; the fourth holds the trigger times
    codes = np.frombuffer(raw, order + ("i2" if field("h", 32) else "i1"), max(int(field("i", 116)), 0), sum(blocks))
    segments = field("f", 156) * codes.reshape(max(int(field("i", 144)), 1), -1) - field("f", 160)
    starts = np.full(len(segments), field("d", 180))
    if len(segments) > 1 and blocks[3]:
        # Each segment has its trigger's time, and then the time from that trigger to its first sample.
        offsets = np.frombuffer(raw, f"{order}f8", 2 * len(segments), sum(blocks[:3]))[1::2]
        starts = offsets if offsets.any() else starts
    interval = field("f", 176)
    records = [
        Record(name, unit, start, interval, values, time_unit) for start, values in zip(starts, segments, strict=True)
    ]
    thinned = "holds only part of the scope's samples, so its times may be wrong. Save it with all of its points."
    return from_records(records, [thinned] if field("i", 132) > 0 or field("i", 136) > 1 else [])
