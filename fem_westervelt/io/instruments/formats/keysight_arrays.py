"""Keysight's .h5 and .mat: for each channel its scales, and its samples as codes or as volts."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...tables.source import Source
from ..waveform import Record, Waveform, from_records, require_seconds


def _channels(tree: dict[str, Any], name: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    if {"XInc", "XOrg"} <= tree.keys() and any(key.endswith("Data") for key in tree):
        yield name, tree
    for key, inner in tree.items():
        if isinstance(inner, dict):
            yield from _channels(inner, key)


def recognises(source: Source) -> bool:
    return source.arrays is not None and any(_channels(source.arrays))


def read(source: Source) -> Waveform:
    records = []
    for name, own in _channels(source.arrays or {}):
        require_seconds(str(own.get("XUnits", "")))
        segments = [key for key in own if key.endswith("Data")]
        for key in sorted(segments, key=lambda key: [int(number) for number in re.findall(r"\d+", key)]):
            values = np.ravel(own[key])
            if values.dtype.kind in "iu":
                values = (values - float(own.get("YReference", 0)) * (values.dtype.kind == "u")) * float(own["YInc"])
                values += float(own["YOrg"])
            records.append(Record(name, str(own.get("YUnits", "")), float(own["XOrg"]), float(own["XInc"]), values))
    return from_records(records)
