"""Keysight's .h5 and .mat: for each channel its scales, and its samples as codes or as volts."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....arrays import Array
from ...tables.arrays import ATTRIBUTES
from ...tables.source import Source
from ..no_trace import ENVELOPE, NoTrace, alternates, content_by_mode
from ..waveform import Record, Waveform, from_records


def _channels(tree: dict[str, Any], name: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    if {"XInc", "XOrg"} <= tree.keys() and any(key.endswith("Data") for key in tree):
        yield name, tree
    for key, inner in tree.items():
        if isinstance(inner, dict) and key != ATTRIBUTES:
            yield from _channels(inner, key)


def recognises(source: Source) -> bool:
    return source.arrays is not None and any(_channels(source.arrays))


def read(source: Source) -> Waveform:
    records: list[Record | NoTrace] = []
    warnings = []
    for name, group in _channels(source.arrays or {}):
        keys = [key for key in group if key.endswith("Data")]
        keys.sort(key=lambda key: [int(number) for number in re.findall(r"\d+", key)])
        segments, mode = [_values(group, key) for key in keys], group.get("WaveformType", "")
        # The number 2 means peak detection in Keysight's .bin files, but averaging in its remote commands.
        is_envelope = mode == 2 and any(alternates(segment.ravel()) for segment in segments)
        content = ENVELOPE if is_envelope else content_by_mode(str(mode))
        if content or any(segment.ndim > 1 for segment in segments):
            records.append(NoTrace(name, content or "several values for each time, as peak detection gives"))
            continue
        if mode == 2:
            warnings.append(f"'{name}' has WaveformType 2, which may mean peak detection. If so, record it again.")
        unit, time_unit = str(group.get("YUnits", "")), str(group.get("XUnits", ""))
        for start, values in zip(_starts(group, keys), segments, strict=True):
            records.append(Record(name, unit, start, float(group["XInc"]), values, time_unit))
    return from_records(records, warnings)


def _values(group: dict[str, Any], key: str) -> Array:
    values = np.atleast_1d(np.squeeze(group[key]))
    if values.dtype.kind not in "iu":
        return values
    reference = float(group.get("YReference", 0)) if values.dtype.kind == "u" else 0.0
    return (values - reference) * float(group["YInc"]) + float(group["YOrg"])


def _starts(group: dict[str, Any], keys: list[str]) -> list[float]:
    """Each segment's dataset has its own origin. A record without segments leaves that attribute at 0."""
    starts = [float(group.get(ATTRIBUTES, {}).get(key, {}).get("SegmentedXOrg", 0)) for key in keys]
    return starts if any(starts) else [float(group["XOrg"])] * len(keys)
