"""Adding partial sums across ranks, in one round of messages."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel import MPI, Communicator
from .kernel.structs import aligned_zeros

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
    """`values` has a row for each shared degree of freedom, and `slots` gives each neighbour's rows."""

    def __init__(self, comm: Communicator, count: int, slots: dict[int, Array], width: int, real: type) -> None:
        self.values = aligned_zeros(count, *[width] * (width > 1), dtype=real)
        self._messages = [(own, self.values[own], self.values[own]) for own in slots.values()]
        self._lower, self._own = sum(rank < comm.rank for rank in slots), self.values.copy()
        self._requests = [
            start(buffer, rank, _TAG)
            for rank, (_, sent, received) in zip(slots, self._messages, strict=True)
            for start, buffer in ((comm.Recv_init, received), (comm.Send_init, sent))
        ]

    def __del__(self) -> None:
        for request in () if MPI.Is_finalized() else self._requests:
            request.Free()

    def add_across_ranks(self) -> None:
        """Every rank adds in the order of the ranks, so that all copies round alike. Collective."""
        values = self.values
        for slots, sent, _ in self._messages:
            values.take(slots, axis=0, out=sent, mode="clip")
        MPI.Prequest.Startall(self._requests)
        if reorders := self._lower > 1:
            self._own[:], values[:] = values, 0
        MPI.Request.Waitall(self._requests)
        for place, (slots, _, received) in enumerate(self._messages, start=1):
            values[slots] += received
            if reorders and place == self._lower:
                values += self._own
