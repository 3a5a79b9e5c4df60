"""The steps in which cells and nodes are worked on: `Spans` and `ListSpans` of kernel.h."""

import ctypes

import numpy as np

from ...arrays import Array
from ..compiling.structs import struct

NEVER = np.iinfo(np.int32).max
_GROUP = 16


def always(count: int) -> Array:
    """Spans, shape (2, count), that hold every step."""
    return np.repeat(np.array([[0], [NEVER]], dtype=np.int32), count, axis=1)


def join_spans(spans: Array, groups: Array, joined: Array) -> None:
    """Set `joined` to the steps in which any member of each group is live."""
    joined[:] = [[NEVER], [0]]
    np.minimum.at(joined[0], groups, spans[0])
    np.maximum.at(joined[1], groups, spans[1])


def spans_struct(spans: Array) -> ctypes.Structure:
    return struct(enter=spans[0], leave=spans[1])


class ListSpans:
    """Of a list of nodes or chunks, in its order. They start as `always`."""

    def __init__(self, listed: Array) -> None:
        self._listed, self._members, self._groups = listed, always(len(listed)), always(-(-len(listed) // _GROUP))
        self.data = struct(count=len(listed), members=spans_struct(self._members), groups=spans_struct(self._groups))

    def restrict(self, spans: Array) -> None:
        """From those of all, whether listed or not."""
        self._members[:] = spans[:, self._listed]
        join_spans(self._members, np.arange(len(self._listed)) // _GROUP, self._groups)
