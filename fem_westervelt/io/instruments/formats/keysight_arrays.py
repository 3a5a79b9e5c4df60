"""The reader of Keysight's .h5 and .mat files, in which each channel is a group with its scales and its samples."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....arrays import Array
from ...tables.arrays import ATTRIBUTES
from ...tables.data_file import DataFile
from ..acquisition import Acquisition, Segment
from ..non_trace import ENVELOPE, NonTrace, content_by_mode, looks_peak_detected


def _channel_groups(tree: dict[str, Any], name: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and contents of every group, at any depth, that has a time base and data."""
    if {"XInc", "XOrg"} <= tree.keys() and any(key.endswith("Data") for key in tree):
        yield name, tree
    for key, member in tree.items():
        if isinstance(member, dict) and key != ATTRIBUTES:
            yield from _channel_groups(member, key)


def recognises(file: DataFile) -> bool:
    return file.arrays is not None and any(_channel_groups(file.arrays))


def read(file: DataFile) -> Acquisition:
    segments: list[Segment | NonTrace] = []
    warnings = []
    for name, group in _channel_groups(file.arrays or {}):
        keys = [key for key in group if key.endswith("Data")]
        keys.sort(key=lambda key: [int(number) for number in re.findall(r"\d+", key)])
        arrays = [_scaled_values(group, key) for key in keys]
        mode = group.get("WaveformType", "")
        # The number 2 means peak detection in Keysight's .bin files, but averaging in its remote commands.
        is_envelope = mode == 2 and any(looks_peak_detected(values.ravel()) for values in arrays)
        content = ENVELOPE if is_envelope else content_by_mode(str(mode))
        if content or any(values.ndim > 1 for values in arrays):
            segments.append(NonTrace(name, content or "several values for each time, as peak detection gives"))
            continue
        if mode == 2:
            warnings.append(f"'{name}' has WaveformType 2, which may mean peak detection. If so, record it again.")
        unit, time_unit = str(group.get("YUnits", "")), str(group.get("XUnits", ""))
        for start, values in zip(_start_times(group, keys), arrays, strict=True):
            segments.append(Segment(name, unit, start, float(group["XInc"]), values, time_unit))
    return Acquisition.from_segments(segments, warnings)


def _scaled_values(group: dict[str, Any], key: str) -> Array:
    """Return the samples of one dataset. Integers are ADC codes, and are scaled."""
    values = np.atleast_1d(np.squeeze(group[key]))
    if values.dtype.kind not in "iu":
        return values
    reference = float(group.get("YReference", 0)) if values.dtype.kind == "u" else 0.0
    return (values - reference) * float(group["YInc"]) + float(group["YOrg"])


def _start_times(group: dict[str, Any], keys: list[str]) -> list[float]:
    """Return the start of each segment from its dataset. An unsegmented acquisition leaves that attribute at 0."""
    starts = [float(group.get(ATTRIBUTES, {}).get(key, {}).get("SegmentedXOrg", 0)) for key in keys]
    return starts if any(starts) else [float(group["XOrg"])] * len(keys)
