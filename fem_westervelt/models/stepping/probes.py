"""Sampling the pressure as the steps go, in Python or within the compiled loop."""

import ctypes
from typing import NamedTuple

from ...arrays import Array, Sparse
from ...fem.compiling.product import Product
from ...fem.compiling.structs import sparse_rows, struct


class Probe(NamedTuple):
    """`record` gets a row of `sampler @ pressure` at the level `first`, and at every `stride`-th after it."""

    sampler: Sparse
    record: Array
    first: int = 0
    stride: int = 1


class Probes:
    """Of a stepper's `pressure`. `address` is that of `Probes` in forward.c."""

    def __init__(self, pressure: Array, *probes: Probe) -> None:
        self._probes = [own for own in probes if own.sampler.nnz]
        self._products = [Product(own.sampler) for own in self._probes]
        self._readers = [own.reader(pressure) for own in self._products]
        listed = [
            struct(sampler=sparse_rows(sampler), first=first, stride=stride, points=sampler.shape[0], record=record)
            for sampler, record, first, stride in self._probes
        ]
        self._data = struct(count=len(listed), probes=listed)
        self.address = ctypes.addressof(self._data)

    def note(self, level: int) -> None:
        for (_, record, first, stride), read in zip(self._probes, self._readers, strict=True):
            row, between = divmod(level - first, stride)
            if row >= 0 and not between:
                record[row] = read()
