"""Set up the halo exchange of kernel/halo.h, which adds partial sums across ranks in one round of messages."""

import ctypes
import itertools
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel import MPI, Communicator
from .compiling.structs import Pointer, aligned_zeros, struct

HANDLE_BYTES = MPI._sizeof(MPI.Comm)  # A handle is an int in MPICH, and a pointer in Open MPI.
_TAG = 4211
_BLOCK_SIZE = 32  # values that enter and leave the active region together


def dofs_shared_by_rank(index_map: Any, comm: Communicator) -> dict[int, Array]:
    """Return, for each rank that shares dofs with this one, their local indices in global order. It is collective."""
    first_owned, ghosts = index_map.local_range[0], np.asarray(index_map.ghosts)

    # Only the owner of a dof learns of all ranks that hold it, so it tells each of them about the others.
    held_by = comm.alltoall([ghosts[np.asarray(index_map.owners) == rank] for rank in range(comm.size)])
    held_by[comm.rank] = np.unique(np.concatenate(held_by))
    holders = [rank for rank, dofs in enumerate(held_by) if len(dofs)]
    messages: list[dict[int, Array]] = [{} for _ in range(comm.size)]
    for rank, other in itertools.permutations(holders, 2):
        messages[rank][other] = np.intersect1d(held_by[rank], held_by[other])
    shared_with: dict[int, list[Array]] = {}
    for message in comm.alltoall(messages):
        for other, dofs in message.items():
            if len(dofs):
                shared_with.setdefault(other, []).append(dofs)

    ghost_order = np.argsort(ghosts)

    def to_local(dofs: Array) -> Array:
        local = dofs - first_owned
        is_ghost = (local < 0) | (local >= index_map.size_local)
        ghost_numbers = ghost_order[np.searchsorted(ghosts, dofs[is_ghost], sorter=ghost_order)]
        local[is_ghost] = index_map.size_local + ghost_numbers
        return local

    return {other: to_local(np.sort(np.concatenate(parts))) for other, parts in sorted(shared_with.items())}


class Halo:
    """The pattern of the messages in which ranks exchange their partial sums at the shared dofs.

    Each message is cut into blocks, and a block is left out while it is outside the active region of both ranks.

    Args:
        count: The number of shared dofs on this rank. Each has a slot, which is its row in the array of sums.
        slots: For each neighbouring rank, in increasing order, the slots that it shares with this one.
    """

    def __init__(self, comm: Communicator, count: int, slots: dict[int, Array]) -> None:
        self._comm, self._count, self._ranks = comm, count, list(slots)
        self._slots = np.concatenate([[], *slots.values()]).astype(np.int32)
        message_starts = np.cumsum([0, *map(len, slots.values())])
        by_message = [np.arange(start, stop, _BLOCK_SIZE) for start, stop in itertools.pairwise(message_starts)]
        self._block_starts = np.concatenate([*by_message, message_starts[-1:]])
        self._first_blocks = np.searchsorted(self._block_starts, message_starts)
        self.block_count = len(self._block_starts) - 1

    def block_spans(self, slot_spans: Array) -> Array:
        """Return the spans in which the blocks are active on either of their two ranks. It is collective."""
        signs = np.array([[1], [-1]])  # With `leave` negated, the union of spans is a minimum.
        local = np.minimum.reduceat((slot_spans[:, self._slots] * signs).T, self._block_starts[:-1])
        by_rank = dict(zip(self._ranks, np.split(local, self._first_blocks[1:]), strict=False))
        remote = self._comm.alltoall([by_rank.get(rank, local[:0]) for rank in range(self._comm.size)])
        return np.minimum(local, np.concatenate(remote)).T * signs

    def new_struct(self, width: int, real: type) -> Pointer:
        """Return a `Halo` of halo.h with buffers of its own, for `width` numbers at each dof."""
        messages = 2 * len(self._ranks)
        return struct(
            "Halo",
            real,
            count=self._count,
            neighbours=len(self._ranks),
            lower_neighbours=sum(rank < self._comm.rank for rank in self._ranks),
            ranks=np.array(self._ranks, dtype=np.int64),
            first_blocks=self._first_blocks,
            block_starts=self._block_starts,
            slots=self._slots,
            sums=aligned_zeros(self._count, width, dtype=real),
            local_sums=aligned_zeros(self._count, width, dtype=real),
            sent=aligned_zeros(len(self._slots), width, dtype=real),
            received=aligned_zeros(len(self._slots), width, dtype=real),
            **{
                name.lower(): _mpi_address(name) if messages else 0 for name in ("Irecv", "Isend", "Waitall", "Testall")
            },
            comm=MPI._handleof(self._comm),
            datatype=MPI._handleof(MPI.FLOAT if real is np.float32 else MPI.DOUBLE),
            tag=_TAG,
            requests=aligned_zeros(messages, MPI._sizeof(MPI.Request), dtype=np.uint8),
            statuses=aligned_zeros(messages, MPI._sizeof(MPI.Status), dtype=np.uint8),
        )


def _mpi_address(name: str) -> int | None:
    """Return the address of the function MPI_`name` in the library that mpi4py has loaded."""
    return ctypes.cast(getattr(ctypes.CDLL(MPI.__file__), f"MPI_{name}"), ctypes.c_void_p).value
