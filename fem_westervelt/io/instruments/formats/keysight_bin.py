"""The reader of Keysight's and Agilent's .bin files, which have a header for each segment and each of its buffers."""

import re
import struct

import numpy as np

from ...tables.data_file import DataFile
from ..acquisition import Acquisition, Segment, c_string
from ..non_trace import BY_WAVEFORM_TYPE, DIGITAL, ENVELOPE, HISTOGRAM, NonTrace

_SEGMENT_HEADER = struct.Struct("<5Ifddd2I16s16s24s16s")
_UNITS = {0: "", 1: "V", 2: "s", 3: "constant", 4: "A", 5: "dB", 6: "Hz"}
_SAMPLE_BUFFER = 1  # This type of buffer holds ordinary samples, as 32-bit floats.
_BY_BUFFER_TYPE = {2: ENVELOPE, 3: ENVELOPE, 4: HISTOGRAM, 5: DIGITAL, 6: DIGITAL}


def recognises(file: DataFile) -> bool:
    return bool(re.match(rb"AG\d\d", file.head)) and b"\0" in file.head[:24]


def read(file: DataFile) -> Acquisition:
    raw = file.path.read_bytes()
    segments: list[Segment | NonTrace] = []
    size_format = "Q" if raw[2:4] == b"03" else "I"  # Version 3 states sizes in 64 bits.
    _, segment_count = struct.unpack_from(f"<{size_format}I", raw, 4)
    offset = 8 + struct.calcsize(size_format)
    for _ in range(segment_count):
        header = _SEGMENT_HEADER.unpack_from(raw, offset)
        header_size, waveform_type, buffer_count = header[:3]
        interval, start, x_unit, y_unit = header[7:11]
        name = c_string(header[-1])
        offset += max(header_size, _SEGMENT_HEADER.size)
        for _ in range(buffer_count):
            header_size, buffer_type, _, buffer_size = struct.unpack_from(f"<IHH{size_format}", raw, offset)
            if content := BY_WAVEFORM_TYPE.get(waveform_type) or _BY_BUFFER_TYPE.get(buffer_type):
                segments.append(NonTrace(name, content))
            elif buffer_type == _SAMPLE_BUFFER:
                values = np.frombuffer(raw, "<f4", buffer_size // 4, offset + header_size)
                segments.append(Segment(name, _UNITS[y_unit], start, interval, values, _UNITS[x_unit]))
            offset += max(header_size, 12) + buffer_size
    return Acquisition.from_segments(segments)
