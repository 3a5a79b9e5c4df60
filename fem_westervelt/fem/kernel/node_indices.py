"""Encode where the nodes of each batch of cells lie in the vectors: `NodeIndices` of kernel.h, which gather.h reads."""

from collections.abc import Iterable

import numpy as np

from ...arrays import Array
from ..compiling.structs import Pointer, aligned_zeros, struct

_CONTIGUOUS, _ALMOST_CONTIGUOUS, _SCATTERED = range(3)


def node_indices_struct(node_chunks: Iterable[Array], values_per_cache_line: int) -> tuple[Pointer, int]:
    """Return the struct, and the bytes of its entries.

    Args:
        node_chunks: The node indices of successive batches, in arrays of shape (batches, local nodes, lanes).
    """
    parts = [(*_entries(nodes), *_new_cache_lines(nodes, values_per_cache_line)) for nodes in node_chunks]
    entries, entry_counts, lines, line_counts = (_concatenated([part[i] for part in parts]) for i in range(4))
    # Prefetching looks beyond the last batch, so two empty lists follow it.
    entry_starts, line_starts = (
        np.cumsum(np.r_[0, counts, 0, 0], dtype=np.int64) for counts in (entry_counts, line_counts)
    )
    indices = struct(
        "NodeIndices", entry_starts=entry_starts, entries=entries, cache_line_starts=line_starts, cache_lines=lines
    )
    return indices, entries.nbytes


def _concatenated(parts: list[Array]) -> Array:
    result = aligned_zeros(sum(map(len, parts)), dtype=np.int32)
    return np.concatenate(parts, out=result) if parts else result


def _entries(nodes: Array) -> tuple[Array, Array]:
    """Return each batch's lists of contiguous, almost contiguous and scattered nodes, and the lengths of the lists."""
    lanes = nodes.shape[2]
    consecutive = np.diff(nodes, axis=2) == 1
    # An almost contiguous node is moved as a whole vector, which must not reach beyond the last node.
    is_almost = consecutive[..., :-1].all(axis=2) & (nodes[..., -2] < nodes.max())
    kinds = np.select([consecutive.all(axis=2), is_almost], [_CONTIGUOUS, _ALMOST_CONTIGUOUS], _SCATTERED)
    order = np.argsort(kinds, axis=1, kind="stable")

    # A full entry is the local node (column -1) and then its index in each lane. Each kind keeps some of these.
    full_entries = np.concatenate(
        [order[..., None], np.take_along_axis(nodes, order[..., None], axis=1)], axis=2, dtype=np.int32
    )
    lane = np.arange(-1, lanes)
    kept_by_kind = np.array([lane <= 0, (lane <= 0) | (lane == lanes - 1), lane < lanes])
    counts = (kinds[..., None] == np.arange(3)).sum(axis=1)
    entries = full_entries[kept_by_kind[np.take_along_axis(kinds, order, axis=1)]]
    return entries, (counts * kept_by_kind.sum(axis=1)).ravel()


def _new_cache_lines(nodes: Array, values_per_line: int) -> tuple[Array, Array]:
    """Return an index in each cache line that a batch touches and the previous one did not, and each batch's count."""
    lines = nodes.reshape(len(nodes), -1) // values_per_line
    # Line k has the key 2k in the previous batch and 2k + 1 in this one. Among the sorted keys, a line is new where
    # an odd key follows neither itself nor its even partner.
    keys = np.sort(np.c_[2 * np.roll(lines, 1, axis=0), 2 * lines + 1], axis=1)
    is_new = (keys % 2 == 1) & (np.diff(keys, axis=1, prepend=-2) > 1)
    return keys[is_new] // 2 * values_per_line, is_new.sum(axis=1)
