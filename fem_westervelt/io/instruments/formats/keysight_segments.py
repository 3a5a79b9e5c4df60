"""InfiniiVision's text with several segments, one below the other. The times need not start again."""

import re
from dataclasses import replace

import numpy as np

from ....errors import InputError
from ...tables.source import Source
from .. import general
from ..waveform import Waveform

_COUNT = re.compile(r"(?im)^\W*(?:points|samples)[ _]*(?:per|/)[ _]*segment\W+(\d+)")


def recognises(source: Source) -> bool:
    return bool(_COUNT.search(source.text[:1000]))


def read(source: Source) -> Waveform:
    table, length = source.table, int(_COUNT.findall(source.text)[0])
    if length < 2 or len(table.values) % length:
        raise InputError(f"states {length} points in a segment, but has {len(table.values)} rows; save it again.")
    parts = [
        general.waveform(replace(table, values=own), None, None)
        for own in np.split(table.values, len(table.values) // length)
    ]
    return replace(parts[0], values=np.concatenate([part.values for part in parts]))
