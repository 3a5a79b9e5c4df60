"""Sample the pressure at chosen points during a run, from Python or within the compiled time loop."""

from typing import NamedTuple

from ...arrays import Array, Sparse
from ...fem.compiling.product import SparseProduct
from ...fem.compiling.structs import sparse_rows, struct, struct_array


class Probe(NamedTuple):
    """A request to store `sampler @ pressure` in successive rows of `record`, every `stride` levels from the first."""

    sampler: Sparse
    record: Array
    first_level: int = 0
    stride: int = 1


class Probes:
    """The probes of a stepper's pressure array.

    Attributes:
        struct: The `Probes` of forward.c, with which the compiled loop takes the samples itself.
    """

    def __init__(self, pressure: Array, *probes: Probe) -> None:
        self._probes = [probe for probe in probes if probe.sampler.nnz]
        self._readers = [SparseProduct(probe.sampler).reader(pressure) for probe in self._probes]
        structs = [
            struct(
                "Probe",
                sampler=sparse_rows(sampler),
                first_level=first_level,
                stride=stride,
                points=sampler.shape[0],
                record=record,
            )
            for sampler, record, first_level, stride in self._probes
        ]
        self.struct = struct("Probes", count=len(structs), probes=struct_array("Probe", structs))

    def sample(self, level: int) -> None:
        """Store the current pressure in every probe that is due at this time level."""
        for (_, record, first_level, stride), read in zip(self._probes, self._readers, strict=True):
            row, remainder = divmod(level - first_level, stride)
            if row >= 0 and remainder == 0:
                record[row] = read()
