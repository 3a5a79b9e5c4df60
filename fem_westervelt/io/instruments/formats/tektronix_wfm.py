"""The reader of Tektronix's .wfm files, versions 1 to 3. Each frame of a FastFrame acquisition is a segment."""

import struct

import numpy as np

from ...tables.data_file import DataFile
from ..acquisition import Acquisition, Segment, c_string
from ..non_trace import NonTrace

_DTYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")  # The header gives an index into these.
_VECTOR_DATA = 2  # This data type is an ordinary trace.
_FRAME_TIMING_BYTES = 24  # The trigger times of one frame take this much.
# For each version, these are the byte offsets of the vertical scale, the horizontal scale and the layout of a frame.
_SECTION_OFFSETS = {b"1": (166, 478, 804), b"2": (168, 480, 806), b"3": (168, 488, 822)}


def recognises(file: DataFile) -> bool:
    return file.head[3:9] == b"WFM#00"


def read(file: DataFile) -> Acquisition:
    raw = file.path.read_bytes()
    byte_order = "<" if raw[0] == 0x0F else ">"
    version = raw[9:10]
    vertical, horizontal, layout = _SECTION_OFFSETS[version]

    def fields(codes: str, offset: int) -> tuple:
        return struct.unpack_from(byte_order + codes, raw, offset)

    # These two fields are the data type and the storage type, which is 0 for one value at each time.
    if fields("i", 122)[0] != _VECTOR_DATA or fields("i", vertical + 76)[0] != 0:
        return Acquisition.from_segments([NonTrace("", "digital, IQ or peak-detection data")])
    scale, zero, _, unit = fields("ddI20s", vertical)
    interval, origin, _, time_unit = fields("ddI20s", horizontal)
    dtype = np.dtype(byte_order + _DTYPES[fields("i", vertical + 72)[0]])
    data_start, data_stop, _, frame_size = fields("4I", layout)
    sample_count = max(data_stop - data_start, 0) // dtype.itemsize
    (buffer_offset,) = fields("i", 16)
    name = c_string(raw[40:72])
    frame_count = 1 + fields("I", 72)[0]

    segments: list[Segment | NonTrace] = []
    has_summary_frame = frame_count > 1 and version != b"1" and fields("H", 154)[0]
    if has_summary_frame:
        frame_count -= 1
        segments.append(NonTrace(f"{name} summary frame".strip(), "the average or envelope of the other frames"))
    for frame in range(frame_count):
        codes = np.frombuffer(raw, dtype, sample_count, buffer_offset + frame * frame_size + data_start)
        # The trigger fell between two samples. The first frame's fraction is in the header, and the others follow it.
        (fraction,) = fields("d", layout + 20 + _FRAME_TIMING_BYTES * (frame - 1) if frame else layout - 34)
        start = origin + fraction * interval
        values = zero + scale * codes.astype(float)
        segments.append(Segment(name, c_string(unit), start, interval, values, c_string(time_unit)))
    return Acquisition.from_segments(segments)
