"""InfiniiVision's text with several segments, one below the other. The times need not start again."""

import re
from dataclasses import replace

from ....errors import InputError
from ...tables.source import Source
from ...tables.table import Table

_COUNT = re.compile(r"(?im)^\W*(?:points|samples)[ _]*(?:per|/)[ _]*segment\W+(\d+)")


def recognises(source: Source) -> bool:
    return bool(_COUNT.search(source.text[:1000]))


def read(source: Source) -> Table:
    table, length = source.table, int(_COUNT.findall(source.text)[0])
    if length < 2 or len(table.values) % length:
        raise InputError(f"states {length} points in a segment, but has {len(table.values)} rows; save it again.")
    return replace(table, segments=len(table.values) // length)
