"""MPI reductions, and error handling that keeps the ranks in step when one of them fails.

Every function that takes a communicator is collective.
"""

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
_FAILURE_TIMEOUT = 10  # Seconds for which a rank that has failed waits to hear that the others have failed too.
_ABORT_DELAY = 0.5  # Seconds for the launcher to forward a message, since an abort drops what it has not read.


def on_each_rank[T](comm: Communicator, work: Callable[[], T]) -> T:
    """Run rank-local work on every rank. If it is refused or fails on any of them, raise that error on all."""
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
    """Run work on rank 0 alone, and broadcast its result or its error."""
    if comm.size == 1:
        return work()
    return comm.bcast(on_each_rank(comm, lambda: work() if comm.rank == 0 else None))


def global_sum(comm: Communicator, values: Array) -> Array:
    """Sum a contiguous array over the ranks in place, and return it."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def global_max[T](comm: Communicator, value: T) -> T:
    """Return the maximum of a Python object over the ranks. Tuples compare lexicographically."""
    return comm.allreduce(value, op=MPI.MAX) if comm.size > 1 else value


def any_rank(comm: Communicator, condition: object) -> bool:
    """Return whether the condition is true on any rank. Nothing is pickled, so this is fast enough for every step."""
    if comm.size == 1:
        return bool(condition)
    flag = bytearray([bool(condition)])
    comm.Allreduce(MPI.IN_PLACE, [flag, MPI.UNSIGNED_CHAR], op=MPI.MAX)
    return bool(flag[0])


def report_failure(message: str, status: int) -> None:
    """Print a failure once if every rank has met it. Otherwise abort all ranks, as the others would wait for ever."""
    if WORLD.rank == 0:
        others = range(1, WORLD.size)
        all_failed = _await_failure_of(list(others), _FAILURE_TIMEOUT)
        print(message, file=sys.stderr, flush=True)
        if all_failed:
            # The others exit only now, because a launcher may kill rank 0 as soon as one of them has.
            for rank in others:
                WORLD.send(None, rank, _FAILURE_TAG)
            return
    else:
        WORLD.isend(None, 0, _FAILURE_TAG)
        if _await_failure_of([0], 2 * _FAILURE_TIMEOUT):
            return
        print(message, file=sys.stderr, flush=True)
    time.sleep(_ABORT_DELAY)
    WORLD.Abort(status)


def _await_failure_of(ranks: list[int], seconds: float) -> bool:
    """Return whether all these ranks send notice of a failure in time."""
    deadline = time.monotonic() + seconds
    while ranks and time.monotonic() < deadline:
        if WORLD.iprobe(ranks[-1], _FAILURE_TAG):
            WORLD.recv(source=ranks.pop(), tag=_FAILURE_TAG)
        else:
            time.sleep(0.005)
    return not ranks
