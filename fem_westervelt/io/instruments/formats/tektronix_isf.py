"""Tektronix's .isf: the answers to WFMPre? and CURVe?, whose keys may be cut short."""

import re

import numpy as np

from ...tables.source import Source
from ..no_trace import NoTrace, content_by_mode
from ..waveform import Record, Waveform, from_records

_CURVE = re.compile(rb"(?i):CURVE? +(?:#(\d))?")
_KEYS = ("BYT_N", "BN_F", "BYT_O", "PT_F", "PT_O", "WFI", "XIN", "XZE", "XUN", "YMU", "YOF", "YZE", "YUN")


def recognises(source: Source) -> bool:
    return bool(_CURVE.search(source.head)) and b"YMU" in source.head.upper()


def read(source: Source) -> Waveform:
    raw, at = source.path.read_bytes(), 0
    records: list[Record | NoTrace] = []
    while curve := _CURVE.search(raw, at):  # several channels may follow each other
        pairs = re.findall(r'(\w+) +("[^"]*"|[^;]*)', raw[at : curve.start()].decode("latin-1"))
        stated = {key: value.strip('"') for name, value in pairs for key in _KEYS if name.upper().startswith(key)}
        if curve[1]:
            first = curve.end() + int(curve[1])
            size, width = int(raw[curve.end() : first]), int(stated["BYT_N"])
            kind = {"RI": "i", "RP": "u", "FP": "f"}[stated["BN_F"].upper()]
            order = "<" if stated.get("BYT_O", "").upper() == "LSB" else ">"
            codes, at = np.frombuffer(raw, f"{order}{kind}{width}", size // width, first), first + size
        else:
            text = re.split(rb"[;\n]", raw[curve.end() :], maxsplit=1)[0]
            codes, at = np.array(text.split(b","), dtype=float), curve.end() + len(text)
        name, point_format = stated.get("WFI", "").partition(",")[0], stated.get("PT_F", "Y").strip()
        if point_format.upper() != "Y":
            records.append(NoTrace(name, content_by_mode(point_format) or f"points of the format {point_format:.20}"))
            continue
        interval, origin, scale, level, zero = (float(stated[key]) for key in ("XIN", "XZE", "YMU", "YOF", "YZE"))
        start, values = origin - interval * float(stated.get("PT_O", 0)), zero + scale * (codes.astype(float) - level)
        records.append(Record(name, stated.get("YUN", ""), start, interval, values, stated.get("XUN", "")))
    return from_records(records)
