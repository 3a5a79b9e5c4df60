"""Where the nodes of the kernel's batches lie in memory, as gather.h reads it."""

import ctypes
from collections.abc import Iterable

import numpy as np

from ...arrays import Array
from ..compiling.structs import aligned_zeros, struct


def places_struct(chunks: Iterable[Array], per_line: int) -> tuple[ctypes.Structure, int]:
    """From runs of batches, each of shape (batches, nodes, lanes). Also returns the bytes of its entries."""
    parts = [(*_entries(nodes), *_new_lines(nodes.reshape(len(nodes), -1), per_line)) for nodes in chunks]
    entries, lengths, lines, line_counts = (_joined([part[kind] for part in parts]) for kind in range(4))
    starts, line_starts = (np.cumsum(np.r_[0, own, 0, 0], dtype=np.int64) for own in (lengths, line_counts))
    return struct(starts=starts, entries=entries, line_starts=line_starts, lines=lines), entries.nbytes


def _joined(parts: list[Array]) -> Array:
    result = aligned_zeros(sum(map(len, parts)), dtype=np.int32)
    return np.concatenate(parts, out=result) if parts else result


def _entries(nodes: Array) -> tuple[Array, Array]:
    """The entries of each batch's rows, short rows and other nodes, and the lengths of those lists."""
    lanes, follows = nodes.shape[2], np.diff(nodes, axis=2) == 1
    # A short row is moved as a whole vector, which must not reach beyond the nodes.
    is_short = follows[..., :-1].all(axis=2) & (nodes[..., -2] < nodes.max())
    kinds = np.where(follows.all(axis=2), 0, np.where(is_short, 1, 2))
    order, lane = np.argsort(kinds, axis=1, kind="stable"), np.arange(-1, lanes)
    table = np.concatenate([order[..., None], np.take_along_axis(nodes, order[..., None], axis=1)], 2, dtype=np.int32)
    kept = np.array([lane <= 0, (lane <= 0) | (lane == lanes - 1), lane < lanes])
    counts = (kinds[..., None] == np.arange(3)).sum(axis=1)
    return table[kept[np.take_along_axis(kinds, order, axis=1)]], (counts * kept.sum(axis=1)).ravel()


def _new_lines(nodes: Array, per_line: int) -> tuple[Array, Array]:
    """For prefetching: the cache lines of each batch that the batch before did not touch, and how many they are."""
    lines = nodes // per_line
    # The lowest bit marks this batch's lines, so a line is new where a marked entry opens its run.
    both = np.sort(np.c_[2 * np.roll(lines, 1, axis=0), 2 * lines + 1], axis=1)
    new = (both % 2 == 1) & (np.diff(both, axis=1, prepend=-9) > 1)
    return both[new] // 2 * per_line, new.sum(axis=1)
