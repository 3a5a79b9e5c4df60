"""The reader of InfiniiVision's text export of segments, one below the other, whose times need not start again."""

import re
from dataclasses import replace

from ....errors import InputError
from ...tables.data_file import DataFile
from ...tables.table import Table

_SEGMENT_LENGTH = re.compile(r"(?im)^\W*(?:points|samples)[ _]*(?:per|/)[ _]*segment\W+(\d+)")


def recognises(file: DataFile) -> bool:
    return bool(_SEGMENT_LENGTH.search(file.head_text[:1000]))


def read(file: DataFile) -> Table:
    table = file.table
    length = int(_SEGMENT_LENGTH.findall(file.head_text)[0])
    if length < 2 or len(table.values) % length:
        raise InputError(f"states {length} points in a segment, but has {len(table.values)} rows; save it again.")
    return replace(table, segment_count=len(table.values) // length)
