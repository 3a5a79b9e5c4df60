"""Adding partial sums across ranks, in one round of messages."""

import ctypes
import itertools
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel import MPI, Communicator
from .compiling.structs import address, aligned_zeros, struct
from .kernel.shared_halo import mailboxes

HANDLE_BYTES = MPI._sizeof(MPI.Comm)  # an int in MPICH, a pointer in Open MPI
_TAG = 4211
_BLOCK = 32


def neighbours(index_map: Any, comm: Communicator) -> dict[int, Array]:
    """The local degrees of freedom that each other rank has too, in an order that both agree on. Collective."""
    first, ghosts = index_map.local_range[0], np.asarray(index_map.ghosts)
    held = comm.alltoall([ghosts[np.asarray(index_map.owners) == rank] for rank in range(comm.size)])
    held[comm.rank] = np.unique(np.concatenate(held))
    holders = [rank for rank, own in enumerate(held) if len(own)]
    in_common = [
        {other: np.intersect1d(own, held[other]) for other in holders if other != rank} if len(own) else {}
        for rank, own in enumerate(held)
    ]
    numbers: dict[int, list[Array]] = {}
    for told in comm.alltoall(in_common):
        for other, own in told.items():
            numbers.setdefault(other, []).append(own)
    by_number = np.argsort(ghosts)

    def local(own: Array) -> Array:
        result, is_ghost = own - first, (own < first) | (own >= first + index_map.size_local)
        result[is_ghost] = index_map.size_local + by_number[np.searchsorted(ghosts, own[is_ghost], sorter=by_number)]
        return result

    return {other: local(own) for other, parts in sorted(numbers.items()) if len(own := np.sort(np.concatenate(parts)))}


class Halo:
    """Of `count` shared degrees of freedom. `slots` gives each neighbour's, which go in blocks."""

    def __init__(self, comm: Communicator, count: int, slots: dict[int, Array]) -> None:
        self._comm, self._count, self._ranks = comm, count, list(slots)
        self._counts = {rank: len(own) for rank, own in slots.items()}
        self._slots = np.concatenate([[], *slots.values()]).astype(np.int32)
        ends = np.cumsum([0, *map(len, slots.values())])
        self._starts = np.concatenate([*(np.arange(*own, _BLOCK) for own in itertools.pairwise(ends)), ends[-1:]])
        self._first_blocks, self.blocks = np.searchsorted(self._starts, ends), len(self._starts) - 1

    def agreed(self, spans: Array) -> Array:
        """The steps in which each block is live on either side, from those of the shared values here. Collective."""
        rows = np.minimum.reduceat((spans[:, self._slots] * [[1], [-1]]).T, self._starts[:-1])
        parts = dict(zip(self._ranks, np.split(rows, self._first_blocks[1:]), strict=False))
        theirs = self._comm.alltoall([parts.get(rank, rows[:0]) for rank in range(self._comm.size)])
        return np.minimum(rows, np.concatenate(theirs)).T * [[1], [-1]]

    @cached_property
    def mailboxes(self) -> dict[int, tuple[Array, Array]]:
        """Collective."""
        return mailboxes(self._comm, self._counts) if self._comm.size > 1 else {}

    def buffers(self, width: int, real: type) -> ctypes.Structure:
        """`Halo` of halo.h, in which compiled code leaves rows of partial sums. Collective."""
        comm, ranks, sizes = self._comm, self._ranks, (self._count, self._count, len(self._slots), len(self._slots))
        values, own, sent, received = (aligned_zeros(size, width, dtype=real) for size in sizes)
        calls = {"receive": "Irecv", "send": "Isend", "wait_all": "Waitall", "test_all": "Testall"}
        pairs = [self.mailboxes.get(rank, (None, None)) for rank in ranks]
        outboxes, inboxes = (np.array([address(pair[way]) or 0 for pair in pairs], np.uintp) for way in (0, 1))
        return struct(
            count=self._count, neighbours=len(ranks), lower=sum(rank < comm.rank for rank in ranks),
            far=len(ranks) - len(self.mailboxes), ranks=np.array(ranks, dtype=np.int64),
            first_blocks=self._first_blocks, outboxes=outboxes, inboxes=inboxes, starts=self._starts,
            slots=self._slots, values=values, own=own, sent=sent, received=received,
            comm=MPI._handleof(comm), type=MPI._handleof(MPI.FLOAT if real is np.float32 else MPI.DOUBLE), tag=_TAG,
            **{field: _function(f"MPI_{name}") if ranks else None for field, name in calls.items()},
            requests=np.zeros(2 * len(ranks), dtype=np.int64),
            statuses=np.zeros((2 * len(ranks), MPI._sizeof(MPI.Status)), dtype=np.uint8),
        )  # fmt: skip


def _function(name: str) -> int | None:
    """Its address in the library that mpi4py has loaded."""
    return ctypes.cast(getattr(ctypes.CDLL(MPI.__file__), name), ctypes.c_void_p).value
