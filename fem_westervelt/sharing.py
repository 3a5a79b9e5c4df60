"""A large input that every rank may look into, and none holds: its arrays are mapped from a temporary file.

Each machine has one such file. Unlike MPI's shared memory, it is not bound by a container's small /dev/shm, and its
pages can be dropped.
"""

import itertools
import math
import mmap
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

import numpy as np

from .arrays import Array
from .parallel import MPI, Communicator, on_all, on_root

PIECE = 2**20  # bytes or values that are moved at once
_ALIGNED = 64


def held_once[T](comm: Communicator, make: Callable[[], T]) -> T:
    """Make it on rank 0, and give it to all. Collective."""
    if comm.size == 1:
        return make()
    buffers: list[pickle.PickleBuffer] = []
    outline, count = on_root(comm, lambda: (pickle.dumps(make(), 5, buffer_callback=buffers.append), len(buffers)))
    parts = [np.frombuffer(own.raw(), np.uint8) for own in buffers] or [np.zeros(0, np.uint8)] * count
    return pickle.loads(outline, buffers=held_together(comm, parts))


def held_together(comm: Communicator, arrays: list[Array]) -> list[Array]:
    """Each array with the rows of all ranks, one rank after another. Collective."""
    if comm.size == 1:
        return arrays
    flat = [np.ascontiguousarray(own).reshape(-1).view(np.uint8) for own in arrays]
    sizes = np.array(comm.allgather([len(own) for own in flat]), dtype=int)  # (rank, array)
    totals = sizes.sum(axis=0)
    starts = np.cumsum(np.r_[0, totals + -totals % _ALIGNED])
    places = starts[:-1] + np.cumsum(sizes, axis=0) - sizes
    with on_all(comm, tempfile.NamedTemporaryFile) as own:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        path = machine.bcast(own.name)
        machine.Free()
        path = path if os.access(path, os.R_OK) else own.name  # a container for each rank may hide it
        on_all(comm, partial(own.truncate, starts[-1] + 1))
        for rank, number in itertools.product(range(comm.size), range(len(flat))):
            for at in range(0, sizes[rank, number], PIECE):
                piece = comm.bcast(flat[number][at : at + PIECE].tobytes(), rank)
                on_all(comm, partial(_write, own, places[rank, number] + at, piece if path == own.name else b""))
        with open(path, "rb") as file:
            mapped = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), np.uint8)
        comm.Barrier()
    return [
        mapped[start : start + size].view(like.dtype).reshape(-1, *like.shape[1:])
        for start, size, like in zip(starts, totals, arrays, strict=False)
    ]


def spooled(shape: tuple[int, ...], dtype: np.dtype, slabs: Iterator[Array]) -> Array:
    """An array from consecutive runs of its rows, mapped if it is large."""
    if math.prod(shape) <= PIECE:
        return np.concatenate([own.astype(dtype, order="C") for own in slabs])
    with tempfile.TemporaryFile() as file:
        for slab in slabs:
            file.write(slab.astype(dtype, order="C").data)
        file.flush()
        return np.asarray(np.memmap(file, dtype, "c", shape=shape))


def slabs_of(shape: tuple[int, ...]) -> list[slice]:
    """Runs of the rows of an array, each small enough to hold."""
    rows = max(1, PIECE // math.prod(shape[1:]))
    return [slice(first, first + rows) for first in range(0, shape[0], rows)]


def _write(file: IO[bytes], at: int, piece: bytes) -> None:
    file.seek(at)
    file.write(piece)
    file.flush()
