"""Evaluate nonlinearities f, and perturbations df of them, at the nodes, through the tables of table.h."""

import copy
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ....fem.compiling.compiler import Library, load_library
from ....fem.compiling.structs import Pointer, pointer, struct, struct_array
from ....physics.nonlinearity import Nonlinearity, pieces_of, slope_of
from ....physics.problem import Problem
from ....quantities.piecewise import OCTAVES, Piecewise

MIN_ONE_MINUS_F = 0.02  # A run fails if 1 - f(p) falls to this. The wave is then seven times as fast as c.

# A bucket of pressures is numbered by the exponent and the leading bits of the mantissa of an IEEE double.
_EXPONENT_BIAS, _MANTISSA_BITS = 1023, 52
_BUCKET_BITS = 7
_FIRST_BUCKET = (_EXPONENT_BIAS + OCTAVES[0]) << _BUCKET_BITS
_BUCKETS = (OCTAVES[1] - OCTAVES[0]) << _BUCKET_BITS
TABLE_MACROS = {"BUCKET_BITS": _BUCKET_BITS, "FIRST_BUCKET": _FIRST_BUCKET, "BUCKETS": _BUCKETS}  # for table.h


def _pointwise_library() -> Library:
    return load_library("models/stepping/tables/pointwise.c", **TABLE_MACROS)


def _table_struct(pieces: Piecewise, slope: float | None = None) -> Pointer:
    """Return the `Table` of table.h. `slope` is given if f = slope · p."""
    bucket_edges = ((_FIRST_BUCKET + np.arange(1, _BUCKETS)) << (_MANTISSA_BITS - _BUCKET_BITS)).view(np.float64)
    lowest_in_bucket = np.r_[0.0, bucket_edges, -bucket_edges, -np.inf]
    return struct(
        "Table",
        is_linear=slope is not None,
        slope=float(slope or 0),
        upper_edges=np.r_[pieces.edges, np.nan],  # No pressure compares as ≥ NaN, not even an infinite one.
        origins=pieces.origins,
        first_piece=np.searchsorted(pieces.edges, lowest_in_bucket, side="right").astype(np.int32),
        coefficients=np.ascontiguousarray(pieces.coefficients, dtype=float),
    )


class NodalNonlinearity:
    """The nonlinearity at every node, given the f and the range of nodes of each medium.

    Attributes:
        scale: The factor on f at each node, or None for 1.
        tables: A C array with the `Table` of each medium, without that factor.
    """

    def __init__(self, functions: Sequence[Nonlinearity], node_ranges: list[slice], scale: Array | None = None) -> None:
        self.functions, self.scale = functions, scale
        self.tables = struct_array("Table", [_table_struct(pieces_of(f), slope_of(f)) for f in functions])
        ranges = np.array([(nodes.start, nodes.stop) for nodes in node_ranges], dtype=np.int64)
        self._evaluate = functools.partial(
            _pointwise_library().evaluate_media, len(ranges), self.tables, pointer(ranges)
        )

    def scaled(self, scale: Array | None) -> "NodalNonlinearity":
        """Return a copy with another `scale`."""
        result = copy.copy(self)
        result.scale = scale
        return result

    def __call__(self, pressure: Array) -> Array:
        """Return F(p) and f(p), shape (2, nodes)."""
        result = np.empty((2, len(pressure)))
        self.bind(pressure, result)()
        return result

    def bind(self, pressure: Array, result: Array) -> Callable[[], None]:
        """Return a function that sets the two rows of `result` to F and f of the current contents of `pressure`."""
        evaluate = functools.partial(self._evaluate, pointer(pressure), pointer(result[0]), pointer(result[1]))
        if (scale := self.scale) is None:
            return evaluate

        def evaluate_and_scale() -> None:
            evaluate()
            np.multiply(result, scale, out=result)

        return evaluate_and_scale


class NodalDirections:
    """The directions of a tangent or an adjoint: a perturbation df of one medium's f for each column of `pieces`.

    Args:
        source_tangents: The last directions also perturb the transducers. Each has a problem with the perturbed
            transducers, and the finite-difference step that made it. Only the explicit stepper's tangent takes these.
    """

    def __init__(self, pieces: Piecewise, medium: int, source_tangents: Sequence[tuple[Problem, float]] = ()) -> None:
        self.pieces, self.medium, self.source_tangents = pieces, medium, source_tangents
        self.count = pieces.coefficients.shape[2]
        self.table = _table_struct(pieces)
        self._library = _pointwise_library()

    def refuse_source_tangents(self, sweep: str) -> None:
        """Refuse source tangents, for a sweep that differentiates by f alone and would silently leave them out."""
        if self.source_tangents:
            raise InputError(f"{sweep} cannot differentiate by a transducer's keys; remove their ±.")

    def integrals(self, nodes: slice, pressure: Array) -> Array:
        """Return dF(p) on a range of nodes and 0 elsewhere, shape (all nodes, directions)."""
        result = np.zeros((len(pressure), self.count))
        self._library.evaluate_columns(
            self.table, self.count, nodes.start, nodes.stop, pointer(pressure), pointer(result)
        )
        return result

    def new_moments(self) -> Array:
        """Return a zero gradient by the pieces' coefficients. Times `pieces.flat`, it is one by the directions."""
        return np.zeros(len(self.pieces.flat_coefficients))

    def add_moments(self, nodes: slice, pressure: Array, weights: Array, moments: Array) -> None:
        """Add to `moments` the gradient of Σ weights · dF(pressure) over a range of nodes."""
        self._library.add_moments(
            self.table, nodes.start, nodes.stop, pointer(pressure), pointer(weights), pointer(moments)
        )
