"""Nonlinearities, and changes to them, in the form that compiled code reads (table.h)."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ....fem.compiling.compiler import library, require_layouts
from ....fem.compiling.structs import declare, struct
from ....physics.nonlinearity import Nonlinearity, pieces_of, slope_of
from ....physics.problem import Problem
from ....quantities.piecewise import OCTAVES, Piecewise

SMALLEST_MARGIN = 0.02  # of 1 - f(p); the wave is then seven times as fast as c

_BUCKET_BITS = 7
_FIRST_BUCKET = (1023 + OCTAVES[0]) << _BUCKET_BITS
_BUCKETS = (OCTAVES[1] - OCTAVES[0]) << _BUCKET_BITS


def compiled(source: str, *linked: Path, **constants: int) -> ctypes.CDLL:
    """A C file of `stepping`, which may include table.h."""
    return library(
        f"models/{source}",
        *linked,
        BUCKET_BITS=_BUCKET_BITS,
        FIRST_BUCKET=_FIRST_BUCKET,
        BUCKETS=_BUCKETS,
        **constants,
    )


def table(pieces: Piecewise, slope: float | None = None) -> ctypes.Structure:
    inner = ((_FIRST_BUCKET + np.arange(1, _BUCKETS)) << (52 - _BUCKET_BITS)).view(np.float64)
    lowest = np.r_[0.0, inner, -inner, -np.inf]
    return struct(
        straight=slope is not None,
        slope=float(slope or 0),
        upper_edges=np.r_[pieces.edges, np.nan],  # no pressure passes NaN, not even an infinite one
        origins=pieces.origins,
        first_piece=np.searchsorted(pieces.edges, lowest, side="right").astype(np.int32),
        coefficients=np.ascontiguousarray(pieces.coefficients, dtype=float),
    )


class NodalNonlinearity:
    """Each medium's f on its run of nodes. `tables` is the address of their array."""

    def __init__(self, functions: Sequence[Nonlinearity], runs: list[slice]) -> None:
        self.functions = functions
        tables, code = [table(pieces_of(f), slope_of(f)) for f in functions], compiled("stepping/tables/pointwise.c")
        require_layouts(code, "pointwise.c", Table=tables[0])
        self._data = struct(tables=tables, runs=np.array([(run.start, run.stop) for run in runs], dtype=np.int64))
        self.tables: int = self._data.tables
        evaluate = declare(code.evaluate, int, *[object] * 5)
        self._evaluate = functools.partial(evaluate, len(runs), self.tables, self._data.runs)

    def __call__(self, pressure: Array) -> Array:
        """F and f, shape (2, nodes)."""
        result = np.empty((2, len(pressure)))
        self.bound(pressure, result)()
        return result

    def bound(self, pressure: Array, result: Array) -> Callable[[], None]:
        """A call that repeats the evaluation on these arrays. Keep them and this object alive."""
        target = result.ctypes.data
        return functools.partial(self._evaluate, pressure.ctypes.data, target, target + pressure.nbytes)


class NodalDirections:
    """Changes df to the f of one medium, one for each column of `pieces`.

    Args:
        loads: The last columns also change the transducers: to those of a problem, for so much of the direction.
            Only the explicit stepper's tangent takes them.
    """

    def __init__(self, pieces: Piecewise, medium: int, loads: Sequence[tuple[Problem, float]] = ()) -> None:
        self.loads = loads
        self.pieces, self.medium, self.count = pieces, medium, pieces.coefficients.shape[2]
        self.table = table(pieces)
        self._evaluate = declare(
            compiled("stepping/tables/pointwise.c").evaluate_columns, object, int, int, int, object, object
        )
        self._deposit = declare(
            compiled("stepping/tables/pointwise.c").deposit, object, int, int, object, object, object
        )

    def require_no_loads(self, sweep: str) -> None:
        """For a sweep that differentiates by f alone, and would otherwise leave the transducers out in silence."""
        if self.loads:
            raise InputError(f"{sweep} cannot differentiate by a transducer's keys; remove their ±.")

    def integrals(self, run: slice, pressure: Array) -> Array:
        """dF on a run of nodes and 0 elsewhere, shape (nodes, directions)."""
        result = np.zeros((len(pressure), self.count))
        self._evaluate(
            ctypes.addressof(self.table), self.count,
            run.start, run.stop, pressure.ctypes.data, result.ctypes.data,
        )  # fmt: skip
        return result

    def new_moments(self) -> Array:
        """A gradient with respect to the pieces' coefficients; `pieces.flat` takes it to the directions."""
        return np.zeros(len(self.pieces.flat))

    def deposit(self, run: slice, pressure: Array, weights: Array, moments: Array) -> None:
        """Add the gradient of Σ weights·dF(pressure) over a run of nodes."""
        arrays = (pressure, weights, moments)
        self._deposit(ctypes.addressof(self.table), run.start, run.stop, *(array.ctypes.data for array in arrays))
