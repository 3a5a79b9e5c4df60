"""Large input arrays that all ranks can read without holding a copy each: they are mapped from a temporary file.

Each machine has one such file. Unlike MPI's shared memory, it is not limited by a container's small /dev/shm, and the
operating system can evict its pages.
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
from .parallel import MPI, Communicator, on_each_rank, on_root

CHUNK_SIZE = 2**20  # The number of bytes, or of array entries, that are moved at once.
_ALIGNMENT = 64  # Each array starts at a multiple of this many bytes in the file.


def share_from_root[T](comm: Communicator, make: Callable[[], T]) -> T:
    """Make an object on rank 0 and return it on every rank, with its arrays memory-mapped. Collective."""
    if comm.size == 1:
        return make()
    # Pickle protocol 5 hands the arrays' data over as separate buffers, so only the rest is broadcast.
    buffers: list[pickle.PickleBuffer] = []
    pickled, count = on_root(comm, lambda: (pickle.dumps(make(), 5, buffer_callback=buffers.append), len(buffers)))
    local_bytes = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers] or [np.zeros(0, np.uint8)] * count
    return pickle.loads(pickled, buffers=concatenate_over_ranks(comm, local_bytes))


def concatenate_over_ranks(comm: Communicator, arrays: list[Array]) -> list[Array]:
    """Concatenate each array over the ranks along its first axis, and return the results memory-mapped. Collective."""
    if comm.size == 1:
        return arrays
    local_bytes = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
    sizes = np.array(comm.allgather([len(data) for data in local_bytes]), dtype=int)  # Shape (ranks, arrays).
    totals = sizes.sum(axis=0)
    starts = np.cumsum(np.r_[0, totals + -totals % _ALIGNMENT])
    offsets = starts[:-1] + np.cumsum(sizes, axis=0) - sizes
    with on_each_rank(comm, tempfile.NamedTemporaryFile) as local_file:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        path = machine.bcast(local_file.name)
        machine.Free()
        if not os.access(path, os.R_OK):  # Ranks in separate containers cannot see each other's files.
            path = local_file.name
        is_writer = path == local_file.name
        on_each_rank(comm, partial(local_file.truncate, starts[-1] + 1))
        for rank, index in itertools.product(range(comm.size), range(len(arrays))):
            for first in range(0, sizes[rank, index], CHUNK_SIZE):
                chunk = comm.bcast(local_bytes[index][first : first + CHUNK_SIZE].tobytes(), rank)
                on_each_rank(
                    comm, partial(_write, local_file, offsets[rank, index] + first, chunk if is_writer else b"")
                )
        with open(path, "rb") as file:
            mapped = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), np.uint8)
        comm.Barrier()
    return [
        mapped[start : start + size].view(array.dtype).reshape(-1, *array.shape[1:])
        for start, size, array in zip(starts, totals, arrays, strict=False)
    ]


def concatenate_slabs(shape: tuple[int, ...], dtype: np.dtype, slabs: Iterator[Array]) -> Array:
    """Concatenate slabs along their first axis into an array of this shape, which is memory-mapped if it is large."""
    if math.prod(shape) <= CHUNK_SIZE:
        return np.concatenate([slab.astype(dtype, order="C") for slab in slabs])
    with tempfile.TemporaryFile() as file:
        for slab in slabs:
            file.write(slab.astype(dtype, order="C").data)
        file.flush()
        return np.asarray(np.memmap(file, dtype, "c", shape=shape))


def slab_slices(shape: tuple[int, ...]) -> list[slice]:
    """Return slices of the first axis that cut an array of this shape into slabs of about `CHUNK_SIZE` entries."""
    rows = max(1, CHUNK_SIZE // math.prod(shape[1:]))
    return [slice(first, first + rows) for first in range(0, shape[0], rows)]


def _write(file: IO[bytes], offset: int, data: bytes) -> None:
    file.seek(offset)
    file.write(data)
    file.flush()
