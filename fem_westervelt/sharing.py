"""A large input that every rank may look into, without a copy on each."""

import mmap
import os
import pickle
import tempfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from .parallel import MPI, Communicator, on_all, on_root

_PIECE = 2**23  # bytes in one message
_ALIGNED = 64


def held_once[T](comm: Communicator, make: Callable[[], T]) -> T:
    """Make it on rank 0. The ranks of each machine then map its arrays from one temporary file. Collective.

    Unlike MPI's shared memory, a file is not bound by a container's small /dev/shm, and its pages can be dropped.
    """
    if comm.size == 1:
        return make()
    buffers: list[pickle.PickleBuffer] = []
    outline = on_root(comm, lambda: pickle.dumps(make(), 5, buffer_callback=buffers.append))
    sizes = comm.bcast([own.raw().nbytes for own in buffers])
    starts = np.cumsum([0, *(size + -size % _ALIGNED for size in sizes)]).tolist()
    with on_all(comm, tempfile.NamedTemporaryFile) as own:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        path = machine.bcast(own.name)
        machine.Free()
        path = path if os.access(path, os.R_OK) else own.name  # a container for each rank may hide it
        own.truncate(starts[-1] + 1)
        for number, size in enumerate(sizes):
            for at in range(0, size, _PIECE):
                piece = comm.bcast(bytes(buffers[number].raw()[at : at + _PIECE]) if comm.rank == 0 else None)
                on_all(comm, partial(_write, own, starts[number] + at, piece if path == own.name else b""))
        comm.Barrier()
        with open(path, "rb") as file:
            mapped = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        comm.Barrier()
    return pickle.loads(outline, buffers=[mapped[at : at + size] for at, size in zip(starts, sizes, strict=False)])


def _write(file: IO[bytes], at: int, piece: bytes) -> None:
    file.seek(at)
    file.write(piece)
    file.flush()
