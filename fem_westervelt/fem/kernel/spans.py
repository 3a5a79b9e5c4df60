"""The active region as compiled code reads it: `Spans` and `GroupedSpans` of kernel.h.

Spans are an int32 array of shape (2, items). Item i is stepped at the time levels spans[0, i] ≤ level < spans[1, i].
"""

import numpy as np

from ...arrays import Array
from ..compiling.structs import Pointer, struct

NEVER = np.iinfo(np.int32).max  # a level that no run reaches
_GROUP_SIZE = 16  # as in kernel.h


def always_active(count: int) -> Array:
    return np.repeat(np.array([[0], [NEVER]], dtype=np.int32), count, axis=1)


def join_spans(spans: Array, groups: Array, out: Array) -> None:
    """Set `out` to the shortest span of each group that covers its members. `groups` gives the group of each member."""
    out[:] = [[NEVER], [0]]
    np.minimum.at(out[0], groups, spans[0])
    np.maximum.at(out[1], groups, spans[1])


def spans_struct(spans: Array) -> Pointer:
    return struct("Spans", enter=spans[0], leave=spans[1])


class GroupedSpans:
    """The spans of a list of items, such as nodes, and of its groups of consecutive members. All start as active."""

    def __init__(self, items: Array) -> None:
        self._items = items
        self._members = always_active(len(items))
        self._groups = always_active(-(-len(items) // _GROUP_SIZE))
        self.struct = struct(
            "GroupedSpans", count=len(items), members=spans_struct(self._members), groups=spans_struct(self._groups)
        )

    def restrict(self, spans: Array) -> None:
        """Take the members' spans from those of all items, listed or not."""
        self._members[:] = spans[:, self._items]
        join_spans(self._members, np.arange(len(self._items)) // _GROUP_SIZE, out=self._groups)
