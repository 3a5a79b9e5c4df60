"""Moving and ranking values that are spread over the ranks, none of which holds them all. All collective."""

import math

import numpy as np

from ...arrays import Array
from ...parallel import MPI, Communicator, summed

_DIGITS = 16  # that one round of `quantile_keys` tells apart


def block_starts(count: int, ranks: int) -> Array:
    """Of nearly equal runs of so many numbers, and the end of the last."""
    return np.r_[0, np.cumsum(count // ranks + (np.arange(ranks) < count % ranks))]


def own_block(count: int, comm: Communicator) -> Array:
    return np.arange(*block_starts(count, comm.size)[comm.rank : comm.rank + 2])


def least_of_all(comm: Communicator, values: Array) -> Array:
    """Entry by entry, in place."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MIN)
    return values


def bounds_of(comm: Communicator, points: Array) -> Array:
    """The lower and upper corner of a box around the points of all ranks."""
    lows = np.array([points.min(axis=0, initial=np.inf), -points.max(axis=0, initial=-np.inf)])
    return least_of_all(comm, lows) * [[1], [-1]]


def joined(comm: Communicator, rows: Array) -> Array:
    """Those of all ranks, on each; for what is no larger than a surface."""
    return np.concatenate(comm.allgather(rows)) if comm.size > 1 else rows


class Post:
    """Takes each row of an array to its rank in `ranks`. Rows arrive by sender, and else in their order."""

    def __init__(self, comm: Communicator, ranks: Array) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: Array) -> Array:
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Take an answer for each row that arrived back to where that came from."""
        answers = self._exchange(np.ascontiguousarray(rows), self._received, self._sent)
        answers[self._order] = answers.copy()
        return answers

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        result, width = np.empty((received.sum(), *rows.shape[1:]), rows.dtype), math.prod(rows.shape[1:])
        self._comm.Alltoallv([rows, sent * width], [result, received * width])
        return result


def quantile_keys(comm: Communicator, keys: Array, weights: Array, sets: Array, shares: Array) -> Array:
    """For each set, the least of its 64-bit keys up to which the weights make its share. Found digit by digit."""
    count = len(shares)
    found, rows = np.zeros(count, dtype=np.uint64), np.arange(count)
    wanted = shares * summed(comm, np.bincount(sets, weights, count).astype(float))
    for shift in np.arange(60, -1, -4).astype(np.uint64):
        digits = ((keys >> shift) % _DIGITS).astype(np.int64)
        held = summed(comm, np.bincount(sets * _DIGITS + digits, weights, count * _DIGITS).astype(float))
        up_to = np.cumsum(held.reshape(count, _DIGITS), axis=1)
        digit = ((up_to >= np.minimum(wanted, up_to[:, -1])[:, None]) & (up_to > 0)).argmax(axis=1)
        wanted = wanted - np.where(digit, up_to[rows, digit - 1], 0)
        found |= digit.astype(np.uint64) << shift
        kept = digits == digit[sets]
        keys, weights, sets = keys[kept], weights[kept], sets[kept]
    return found


def quantile(comm: Communicator, values: Array, share: float) -> float:
    """Of values that are not negative, whose bits are thus in their order; 0 if there are none."""
    keys, sets = np.abs(values, dtype=float).view(np.uint64), np.zeros(len(values), dtype=int)
    return float(quantile_keys(comm, keys, np.ones(len(keys)), sets, np.array([share])).view(float)[0])
