"""Moving and ranking values that are spread over the ranks, none of which holds them all. All collective."""

import math

import numpy as np

from ...arrays import Array
from ...parallel import MPI, Communicator, largest, summed
from ..reference import row_labels

_DIGITS = 16  # that one round of `quantile_keys` tells apart


def block_starts(count: int, ranks: int) -> Array:
    """Of nearly equal runs of so many numbers, and the end of the last."""
    return np.r_[0, np.cumsum(count // ranks + (np.arange(ranks) < count % ranks))]


def own_run(count: int, comm: Communicator) -> slice:
    return slice(*block_starts(count, comm.size)[comm.rank : comm.rank + 2].tolist())


def own_block(count: int, comm: Communicator) -> Array:
    return np.r_[own_run(count, comm)]


def in_turn(comm: Communicator, count: int) -> Array:
    """Numbers for so many things on this rank, after those of the lower ranks."""
    return (comm.exscan(count) or 0) + np.arange(count)


def total(comm: Communicator, count: int) -> int:
    return int(summed(comm, np.array([count]))[0])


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
    """Those of all ranks, on each; for what is far smaller than the mesh."""
    return np.concatenate(comm.allgather(rows)) if comm.size > 1 else rows


class AllToAll:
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

    def least(self, rows: Array, labels: Array) -> Array:
        """For each row, the least among those that arrive with its label. `labels` count from 0."""
        arrived = self.send(rows)
        least = np.empty((labels.max(initial=-1) + 1, *rows.shape[1:]), rows.dtype)
        least[labels] = arrived
        np.minimum.at(least, labels, arrived)
        return self.reply(least[labels])

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        result, width = np.empty((received.sum(), *rows.shape[1:]), rows.dtype), math.prod(rows.shape[1:])
        self._comm.Alltoallv([rows, sent * width], [result, received * width])
        return result


class Alike:
    """Rows that hold the same whole numbers in any order, on whichever ranks. Each method answers for every row."""

    def __init__(self, comm: Communicator, rows: Array) -> None:
        self._post = AllToAll(comm, (rows.min(axis=1) % comm.size).astype(int))
        self._labels = row_labels(self._post.send(rows))

    def least(self, values: Array) -> Array:
        return self._post.least(values, self._labels)

    def sum(self, values: Array) -> Array:
        arrived = self._post.send(values)
        sums = np.zeros_like(arrived)
        np.add.at(sums, self._labels, arrived)
        return self._post.reply(sums[self._labels])


def is_among(comm: Communicator, rows: Array, others: Array) -> Array:
    """Whether any rank has the entries of each row, in any order, among its `others`."""
    absent = np.repeat(np.array([1, 0], np.uint8), [len(rows), len(others)])
    return Alike(comm, np.concatenate([rows, others])).least(absent)[: len(rows)] == 0


def _by_size(comm: Communicator, keys: Array) -> AllToAll:
    """Takes whole numbers from 0, which are spread about evenly, to the ranks in rising stretches."""
    stretch = keys.dtype.type(largest(comm, int(keys.max(initial=0))) // comm.size + (comm.size > 1) or 1)
    return AllToAll(comm, np.minimum(keys // stretch, comm.size - 1).astype(int))


def ranked(comm: Communicator, keys: Array) -> Array:
    """Each key's place among the distinct ones of all ranks."""
    post = _by_size(comm, keys)
    distinct, places = np.unique(post.send(keys), return_inverse=True)
    return post.reply(in_turn(comm, len(distinct))[places])


def in_order(comm: Communicator, numbers: Array, rows: Array) -> Array:
    """This rank's stretch of all rows, sorted by their `numbers`."""
    post = _by_size(comm, numbers)
    return post.send(rows)[np.argsort(post.send(numbers))]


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


def around_quantile(comm: Communicator, values: Array, share: float) -> tuple[Array, float]:
    """The two values between which NumPy's quantile of them all lies, and how far towards the second."""
    count = total(comm, len(values))
    below, fraction = divmod((count - 1) * share, 1)
    shares = (np.minimum([below, below + 1], count - 1) + 0.5) / count
    return np.array([quantile(comm, values, own) for own in shares]), fraction


def quantile(comm: Communicator, values: Array, share: float) -> float:
    """Of values that are not negative, whose bits are thus in their order; 0 if there are none."""
    keys, sets = np.abs(values, dtype=float).view(np.uint64), np.zeros(len(values), dtype=int)
    return float(quantile_keys(comm, keys, np.ones(len(keys)), sets, np.array([share])).view(float)[0])
