"""`Mailbox` of halo.h: memory that a rank shares with its neighbours on the same machine.

It is a nameless file, which ends with its last user. MPI's shared windows would have to be freed by all ranks at once.
"""

import contextlib
import mmap
import os

import numpy as np

from ...arrays import Array
from ...parallel import Communicator

_LINE = 64  # bytes: of a cache line, which is also the header and the widest value


def mailboxes(comm: Communicator, counts: dict[int, int]) -> dict[int, tuple[Array, Array]]:
    """The outbox and inbox for so many values, for those neighbours that can share them. Collective."""
    starts = np.cumsum([0, *(_LINE * (1 + 2 * count) for count in counts.values())]).tolist()
    name, offers = f"fem-westervelt-{os.urandom(8).hex()}", {}
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(AttributeError, OSError):  # only Linux has such files
            file = os.memfd_create(name)
            stack.callback(os.close, file)
            os.ftruncate(file, starts[-1] + 1)
            offers = {
                rank: (f"/proc/{os.getpid()}/fd/{file}", name, at) for rank, at in zip(counts, starts, strict=False)
            }
        theirs = comm.alltoall([offers.get(rank) for rank in range(comm.size)])
        boxes = {rank: _opened(offer, theirs[rank], counts[rank]) for rank, offer in offers.items() if theirs[rank]}
        agreed = comm.alltoall([bool(boxes.get(rank)) for rank in range(comm.size)])
    return {rank: pair for rank, pair in boxes.items() if pair and agreed[rank]}


def _opened(own: tuple[str, str, int], other: tuple[str, str, int], count: int) -> tuple[Array, Array] | None:
    def box(path: str, name: str, at: int) -> Array:
        if name not in os.readlink(path):  # on another machine, the path may be some other process's
            raise FileNotFoundError
        with open(path, "r+b") as file:
            return np.frombuffer(mmap.mmap(file.fileno(), 0), np.int64, _LINE * (1 + 2 * count) // 8, at)

    try:
        outbox, inbox = box(*own), box(*other)
    except OSError:
        return None
    outbox[1] = _LINE * count
    return outbox, inbox
