"""Keeping the ranks of an MPI run in step, also when one of them fails."""

import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from .arrays import Array
from .errors import ComputationError, InputError

type Communicator = Any

WORLD: Communicator = MPI.COMM_WORLD

_FAILURE_TAG = 7919
_PATIENCE = 10  # seconds
_FORWARDING = 0.5  # seconds for the launcher to pass a message on; an abort drops what it has not read


def on_all[T](comm: Communicator, work: Callable[[], T]) -> T:
    """Run rank-local work; if it is refused or fails on one rank, raise on all. Collective."""
    if comm.size == 1:
        return work()
    failure: Exception | None = None
    try:
        result = work()
    except (InputError, ComputationError, OSError) as error:
        failure = error
    for reported in comm.allgather(failure):
        if reported is not None:
            raise reported
    return result


def on_root[T](comm: Communicator, work: Callable[[], T]) -> T:
    """Run work on rank 0 alone, and share its result or its error. Collective."""
    if comm.size == 1:
        return work()
    return comm.bcast(on_all(comm, lambda: work() if comm.rank == 0 else None))


def summed(comm: Communicator, values: Array) -> Array:
    """Add a contiguous array over the ranks, in place. Collective."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def largest[T](comm: Communicator, value: T) -> T:
    """The maximum over the ranks; tuples compare by their first entries. Collective."""
    return comm.allreduce(value, op=MPI.MAX) if comm.size > 1 else value


def on_any(comm: Communicator, holds: object) -> bool:
    """Far quicker than `largest`, and so fit for every step. Collective."""
    if comm.size == 1:
        return bool(holds)
    comm.Allreduce(MPI.IN_PLACE, [flag := bytearray([bool(holds)]), MPI.UNSIGNED_CHAR], op=MPI.MAX)
    return bool(flag[0])


def last_words(message: str, status: int) -> None:
    """Print a failure once if every rank has met it. Otherwise end all ranks, which would wait for ever."""
    others = list(range(1, WORLD.size)) if WORLD.rank == 0 else [0]
    if WORLD.rank:
        WORLD.isend(None, 0, _FAILURE_TAG)
    deadline, waiting = time.monotonic() + _PATIENCE * (2 if WORLD.rank else 1), list(others)
    while waiting and time.monotonic() < deadline:
        if WORLD.iprobe(waiting[-1], _FAILURE_TAG):
            WORLD.recv(source=waiting.pop(), tag=_FAILURE_TAG)
        else:
            time.sleep(0.005)
    if WORLD.rank == 0 or waiting:
        print(message, file=sys.stderr, flush=True)
    if waiting:
        time.sleep(_FORWARDING)
        WORLD.Abort(status)
    # The others leave only now, because a launcher may kill rank 0 as soon as one of them has.
    for rank in others if WORLD.rank == 0 else ():
        WORLD.send(None, rank, _FAILURE_TAG)
