"""The reader of LeCroy's .trc files, whose descriptor follows template 2.3. A value is gain · code - offset."""

import struct
from typing import Any

import numpy as np

from ....errors import InputError
from ...tables.data_file import DataFile
from ..acquisition import Acquisition, Segment, c_string
from ..non_trace import ENVELOPE, HISTOGRAM, IQ, NonTrace

_BY_RECORD_TYPE = {2: HISTOGRAM, 4: "a filter's coefficients", 5: IQ, 6: ENVELOPE, 9: ENVELOPE}
# Each numeric field of the descriptor has a `struct` format and a byte offset.
_FIELDS = {
    "has_16_bit_codes": ("h", 32),
    "sample_count": ("i", 116),
    "first_point": ("i", 132),
    "sparsing_factor": ("i", 136),
    "segment_count": ("i", 144),
    "vertical_gain": ("f", 156),
    "vertical_offset": ("f", 160),
    "interval": ("f", 176),
    "start": ("d", 180),
    "record_type": ("h", 316),
    "channel_index": ("h", 344),
}


def recognises(file: DataFile) -> bool:
    return b"WAVEDESC" in file.head[:64] and b"LECROY_" in file.head[:100]


def read(file: DataFile) -> Acquisition:
    raw = file.path.read_bytes()
    raw = raw[raw.index(b"WAVEDESC") :]
    if not (template := c_string(raw[16:32])).startswith("LECROY_2"):
        raise InputError(f"has the template {template}, which is not known; export it as text.")
    byte_order = "<" if raw[34] else ">"

    def field(name: str) -> Any:
        code, offset = _FIELDS[name]
        (value,) = struct.unpack_from(byte_order + code, raw, offset)
        # The shortest decimal that rounds to a 32-bit float is the value that the scope meant.
        return float(str(np.float32(value))) if code == "f" else value

    name = f"C{field('channel_index') + 1}"
    unit, time_unit = c_string(raw[196:244]), c_string(raw[244:292])
    if content := _BY_RECORD_TYPE.get(field("record_type")):
        return Acquisition.from_segments([NonTrace(name, content)])
    # Six blocks precede the samples, and the fourth of them holds the trigger times.
    block_sizes = struct.unpack_from(f"{byte_order}6i", raw, 36)
    dtype = byte_order + ("i2" if field("has_16_bit_codes") else "i1")
    codes = np.frombuffer(raw, dtype, max(field("sample_count"), 0), sum(block_sizes))
    values = field("vertical_gain") * codes.reshape(max(field("segment_count"), 1), -1) - field("vertical_offset")
    starts = np.full(len(values), field("start"))
    if len(values) > 1 and block_sizes[3]:
        # Each segment has its trigger's time, and then the time from that trigger to its first sample.
        trigger_offsets = np.frombuffer(raw, f"{byte_order}f8", 2 * len(values), sum(block_sizes[:3]))[1::2]
        if trigger_offsets.any():
            starts = trigger_offsets
    interval = field("interval")
    segments = [Segment(name, unit, start, interval, row, time_unit) for start, row in zip(starts, values, strict=True)]
    is_partial = field("first_point") > 0 or field("sparsing_factor") > 1
    warning = "holds only part of the scope's samples, so its times may be wrong. Save it with all of its points."
    return Acquisition.from_segments(segments, [warning] if is_partial else [])
