"""Adding partial sums across ranks, in one round of messages."""

import ctypes
import weakref
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel import MPI, Communicator
from .kernel.structs import aligned_zeros, struct

_TAG = 4211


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
    """`data` is `Halo` of halo.h, with a row for each shared degree of freedom. `slots` gives each neighbour's rows."""

    def __init__(self, comm: Communicator, count: int, slots: dict[int, Array], width: int, real: type) -> None:
        starts = np.cumsum([0, *map(len, slots.values())])
        values, own, sent, received = (
            aligned_zeros(n, width, dtype=real) for n in (count, count, starts[-1], starts[-1])
        )
        self._requests = [
            start(buffer[first:last], rank, _TAG)
            for rank, first, last in zip(slots, starts, starts[1:], strict=False)
            for start, buffer in ((comm.Recv_init, received), (comm.Send_init, sent))
        ]
        handles = b"".join(ctypes.string_at(MPI._addressof(one), MPI._sizeof(one)) for one in self._requests)
        self.data = struct(
            count=count, neighbours=len(slots), lower=sum(rank < comm.rank for rank in slots), starts=starts,
            slots=np.concatenate([[], *slots.values()]).astype(np.int32),
            values=values, own=own, sent=sent, received=received,
            start_all=_function("MPI_Startall") if slots else None,
            wait_all=_function("MPI_Waitall") if slots else None,
            test_all=_function("MPI_Testall") if slots else None,
            requests=np.frombuffer(handles, dtype=np.uint8).copy(),
            statuses=np.zeros((len(self._requests), MPI._sizeof(MPI.Status)), dtype=np.uint8),
        )  # fmt: skip
        weakref.finalize(self, _free, self._requests)  # also at exit, where MPICH would complain of them


def _free(requests: list[Any]) -> None:
    for request in () if MPI.Is_finalized() else requests:
        request.Free()


def _function(name: str) -> int | None:
    """Its address in the library that mpi4py has loaded."""
    return ctypes.cast(getattr(ctypes.CDLL(MPI.__file__), name), ctypes.c_void_p).value
