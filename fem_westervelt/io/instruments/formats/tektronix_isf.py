"""The reader of Tektronix's .isf files, which hold the replies to the queries WFMPre? (the preamble) and CURVe?."""

import re

import numpy as np

from ....arrays import Array
from ...tables.data_file import DataFile
from ..acquisition import Acquisition, Segment
from ..non_trace import NonTrace, content_by_mode

_CURVE = re.compile(rb"(?i):CURVE? +(?:#(\d))?")
# A key of the preamble may be abbreviated down to these letters.
_KEYS = ("BYT_N", "BN_F", "BYT_O", "PT_F", "PT_O", "WFI", "XIN", "XZE", "XUN", "YMU", "YOF", "YZE", "YUN")


def recognises(file: DataFile) -> bool:
    return bool(_CURVE.search(file.head)) and b"YMU" in file.head.upper()


def read(file: DataFile) -> Acquisition:
    raw = file.path.read_bytes()
    segments: list[Segment | NonTrace] = []
    offset = 0
    while curve := _CURVE.search(raw, offset):  # Several channels may follow each other.
        pairs = re.findall(r'(\w+) +("[^"]*"|[^;]*)', raw[offset : curve.start()].decode("latin-1"))
        preamble = {key: value.strip('"') for name, value in pairs for key in _KEYS if name.upper().startswith(key)}
        codes, offset = _read_codes(raw, curve, preamble)
        segments.append(_segment(codes, preamble))
    return Acquisition.from_segments(segments)


def _read_codes(raw: bytes, curve: re.Match[bytes], preamble: dict[str, str]) -> tuple[Array, int]:
    """Return the ADC codes after a CURVE keyword, and the offset at which they end."""
    if not curve[1]:  # The codes are written as text.
        text = re.split(rb"[;\n]", raw[curve.end() :], maxsplit=1)[0]
        return np.array(text.split(b","), dtype=float), curve.end() + len(text)
    # A binary block starts with "#", the number of digits in its size, and that size in bytes.
    start = curve.end() + int(curve[1])
    size = int(raw[curve.end() : start])
    item_size = int(preamble["BYT_N"])
    kind = {"RI": "i", "RP": "u", "FP": "f"}[preamble["BN_F"].upper()]
    byte_order = "<" if preamble.get("BYT_O", "").upper() == "LSB" else ">"
    return np.frombuffer(raw, f"{byte_order}{kind}{item_size}", size // item_size, start), start + size


def _segment(codes: Array, preamble: dict[str, str]) -> Segment | NonTrace:
    name = preamble.get("WFI", "").partition(",")[0]
    point_format = preamble.get("PT_F", "Y").strip()
    if point_format.upper() != "Y":
        return NonTrace(name, content_by_mode(point_format) or f"points of the format {point_format:.20}")
    interval, x_zero, y_scale, y_offset, y_zero = (float(preamble[key]) for key in ("XIN", "XZE", "YMU", "YOF", "YZE"))
    start = x_zero - interval * float(preamble.get("PT_O", 0))
    values = y_zero + y_scale * (codes.astype(float) - y_offset)
    return Segment(name, preamble.get("YUN", ""), start, interval, values, preamble.get("XUN", ""))
