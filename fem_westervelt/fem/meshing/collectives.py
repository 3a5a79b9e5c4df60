"""Collective operations on arrays that are distributed over the ranks, so that no rank needs to hold them whole."""

import math

import numpy as np

from ...arrays import Array
from ...parallel import MPI, Communicator, global_max, global_sum
from ..reference import row_labels

_RADIX_BITS = 4  # Each round of the radix selection finds this many bits of a key.
_RADIX = 2**_RADIX_BITS


def block_starts(count: int, ranks: int) -> Array:
    """Return the `ranks + 1` bounds that divide `count` items into nearly equal blocks."""
    return np.r_[0, np.cumsum(count // ranks + (np.arange(ranks) < count % ranks))]


def local_slice(count: int, comm: Communicator) -> slice:
    """Return this rank's block of `count` items."""
    return slice(*block_starts(count, comm.size)[comm.rank : comm.rank + 2].tolist())


def local_indices(count: int, comm: Communicator) -> Array:
    """Return the indices in this rank's block of `count` items."""
    return np.r_[local_slice(count, comm)]


def consecutive_numbers(comm: Communicator, count: int) -> Array:
    """Return global numbers for this rank's `count` items, which follow those of the lower ranks."""
    return (comm.exscan(count) or 0) + np.arange(count)


def global_count(comm: Communicator, count: int) -> int:
    return int(global_sum(comm, np.array([count]))[0])


def global_minimum(comm: Communicator, values: Array) -> Array:
    """Replace each entry, in place, by its minimum over the ranks."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MIN)
    return values


def bounding_box(comm: Communicator, points: Array) -> Array:
    """Return the lower and the upper corner of the box around the points of all ranks."""
    minima = np.array([points.min(axis=0, initial=np.inf), -points.max(axis=0, initial=-np.inf)])
    return global_minimum(comm, minima) * [[1], [-1]]


def all_gathered(comm: Communicator, rows: Array) -> Array:
    """Return the rows of all ranks on every rank. Use this only for arrays far smaller than the mesh."""
    return np.concatenate(comm.allgather(rows)) if comm.size > 1 else rows


class AllToAll:
    """An all-to-all exchange that sends row i of an array to the rank `destinations[i]`.

    Rows arrive sorted by their sender, and those of one sender keep their order.
    """

    def __init__(self, comm: Communicator, destinations: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: Array) -> Array:
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Send an answer to each row that arrived, and return the answers to this rank's rows in their order."""
        answers = self._exchange(np.ascontiguousarray(rows), self._received, self._sent)
        answers[self._order] = answers.copy()
        return answers

    def minimum_by_label(self, rows: Array, labels: Array) -> Array:
        """Return for each row the minimum of all that share its label. `labels` number the arriving rows from 0."""
        arrived = self.send(rows)
        minima = np.empty((labels.max(initial=-1) + 1, *rows.shape[1:]), rows.dtype)
        minima[labels] = arrived
        np.minimum.at(minima, labels, arrived)
        return self.reply(minima[labels])

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = math.prod(rows.shape[1:])
        self._comm.Alltoallv([rows, sent * width], [result, received * width])
        return result


class MatchingRows:
    """Reductions over the rows, on any rank, that hold the same integers in any order, like the vertices of a facet.

    Each method takes a value for each of this rank's rows, and returns the result over that row and its matches.
    """

    def __init__(self, comm: Communicator, rows: Array) -> None:
        self._exchange = AllToAll(comm, (rows.min(axis=1) % comm.size).astype(int))
        self._labels = row_labels(self._exchange.send(rows))

    def minimum(self, values: Array) -> Array:
        return self._exchange.minimum_by_label(values, self._labels)

    def sum(self, values: Array) -> Array:
        arrived = self._exchange.send(values)
        sums = np.zeros_like(arrived)
        np.add.at(sums, self._labels, arrived)
        return self._exchange.reply(sums[self._labels])


def is_among(comm: Communicator, rows: Array, others: Array) -> Array:
    """Return for each row whether any rank has its entries, in any order, as a row of `others`."""
    absent = np.repeat(np.array([1, 0], np.uint8), [len(rows), len(others)])
    return MatchingRows(comm, np.concatenate([rows, others])).minimum(absent)[: len(rows)] == 0


def _bucket_exchange(comm: Communicator, keys: Array) -> AllToAll:
    """Return the exchange of a bucket sort. It is balanced if the keys, integers from 0, are about evenly spread."""
    width = keys.dtype.type(global_max(comm, int(keys.max(initial=0))) // comm.size + (comm.size > 1) or 1)
    return AllToAll(comm, np.minimum(keys // width, comm.size - 1).astype(int))


def dense_numbering(comm: Communicator, keys: Array) -> Array:
    """Return the index of each key among the sorted distinct keys of all ranks."""
    exchange = _bucket_exchange(comm, keys)
    distinct, indices = np.unique(exchange.send(keys), return_inverse=True)
    return exchange.reply(consecutive_numbers(comm, len(distinct))[indices])


def sorted_rows(comm: Communicator, keys: Array, rows: Array) -> Array:
    """Sort the rows of all ranks by their keys, and return this rank's part of the result."""
    exchange = _bucket_exchange(comm, keys)
    return exchange.send(rows)[np.argsort(exchange.send(keys))]


def weighted_quantiles(comm: Communicator, keys: Array, weights: Array, sets: Array, fractions: Array) -> Array:
    """Return for each set the least key up to which the weights make its fraction of their sum, by radix selection.

    The keys are unsigned 64-bit integers, and `sets` gives the index in `fractions` of each.
    """
    count = len(fractions)
    found = np.zeros(count, dtype=np.uint64)
    wanted = fractions * global_sum(comm, np.bincount(sets, weights, count).astype(float))
    for shift in np.arange(64 - _RADIX_BITS, -1, -_RADIX_BITS).astype(np.uint64):
        digits = ((keys >> shift) % _RADIX).astype(np.int64)
        histogram = global_sum(comm, np.bincount(sets * _RADIX + digits, weights, count * _RADIX).astype(float))
        cumulative = np.cumsum(histogram.reshape(count, _RADIX), axis=1)
        digit = ((cumulative >= np.minimum(wanted, cumulative[:, -1])[:, None]) & (cumulative > 0)).argmax(axis=1)
        wanted = wanted - np.where(digit, cumulative[np.arange(count), digit - 1], 0)
        found |= digit.astype(np.uint64) << shift
        kept = digits == digit[sets]
        keys, weights, sets = keys[kept], weights[kept], sets[kept]
    return found


def global_quantile(comm: Communicator, values: Array, fraction: float) -> float:
    """Return a quantile of the non-negative values of all ranks, without interpolation, or 0 if there are none."""
    keys = np.abs(values, dtype=float).view(np.uint64)  # Non-negative floats sort like their bit patterns.
    one_set = np.zeros(len(values), dtype=int)
    return float(weighted_quantiles(comm, keys, np.ones(len(keys)), one_set, np.array([fraction])).view(float)[0])


def quantile_bracket(comm: Communicator, values: Array, fraction: float) -> tuple[Array, float]:
    """Return the two values between which `np.quantile` would interpolate, and the weight of the second."""
    count = global_count(comm, len(values))
    below, weight = divmod((count - 1) * fraction, 1)
    levels = (np.minimum([below, below + 1], count - 1) + 0.5) / count
    return np.array([global_quantile(comm, values, level) for level in levels]), weight
