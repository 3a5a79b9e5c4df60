"""The data of the matrix-free stiffness kernel, as kernel.h lays it out."""

import ctypes
import math
from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from .. import reference
from ..cells import KINDS
from ..compiling.structs import address, aligned_zeros, declare, sparse_rows, struct
from ..operators import Operators
from .places import places_struct
from .schedule import Schedule
from .spans import ListSpans, always, join_spans, spans_struct

_LAYER_TERMS = dict(zip(KINDS, (0, 0, 1, 2), strict=True))  # states for each axis at each node of a cell


def lanes_of(library: ctypes.CDLL) -> int:
    return declare(library.lanes, returns=int)()


class Kernel:
    """The action of `forms.stiffness` with the lumped quadrature, weighted by one number for each cell.

    Args:
        library: Compiled code that has stiffness.c linked in, for numbers of type `real`.

    Attributes:
        bytes_read: What one action reads beside its two vectors.
        cells: Of each kind of batch, filled up to whole batches.
        states: How many values the absorbing layers keep.
        node_spans: The first step in which each node is live, and the first in which it no longer is.
    """

    def __init__(self, operators: Operators, cell_weight: Array, library: ctypes.CDLL, real: type) -> None:
        self._operators, self._cell_weight, self.real = operators, cell_weight, real
        self._space = space = operators.space
        self.lanes = lanes_of(library)
        self._apply = declare(library.apply_stiffness, object, int, float, object, object, object)
        points, weights = reference.cell_rule(space.cell_type, space.degree, lumped=True)
        self._order = np.lexsort(points.round(12).T)  # x runs fastest
        self._points, self._weights = points[self._order], weights[self._order]

        line, line_weights = reference.lobatto_rule(space.degree)
        interval = reference.lagrange("interval", space.degree)
        derivative = reference.tabulate(interval, line[:, None])[1][:, np.argsort(interval.points[:, 0])]
        kinds = space.kinds(operators.compiled_layers)[space.cell_order]
        self.bytes_read = self.states = 0
        self.node_spans = always(space.nodes)
        self.cells: dict[str, Array] = {}
        self._cell_spans: list[tuple[Array, Array]] = []
        cells = [space.cell_order[kinds == kind] for kind in range(len(_LAYER_TERMS))]
        urgent = np.diff(operators.axis.indptr) > 0
        self._axis_spans = ListSpans(np.flatnonzero(urgent))
        urgent[space.shared] = True
        self.schedule = schedule = Schedule(space, cells, self.lanes, urgent)
        self._segment_spans = always(len(schedule.segments))
        self.data = struct(
            **{name: self._batches(own, name) for name, own in zip(_LAYER_TERMS, cells, strict=True)},
            segments=np.ascontiguousarray(schedule.segments, dtype=np.int64),
            early_segments=schedule.early,
            segment_count=len(schedule.segments),
            segment_spans=spans_struct(self._segment_spans),
            derivative=folded(derivative).astype(real),
            derivative_transposed=folded(derivative.T).astype(real),
            line_stiffness=folded(derivative.T * line_weights @ derivative / line_weights[:, None]).astype(real),
            weights=self._weights.astype(real),
            shift=float(operators.layer_shift),
            spans=spans_struct(self.node_spans),
            axis=sparse_rows(operators.axis),
            axis_spans=self._axis_spans.data,
        )

    def restrict(self, cell_spans: Array, node_spans: Array) -> None:
        """From now on, work on each cell and node in these steps alone."""
        self.node_spans[:] = node_spans
        self._axis_spans.restrict(node_spans)
        for cells, spans in self._cell_spans:
            spans[:, : len(cells)] = cell_spans[:, cells]
        join_spans(cell_spans, self.schedule.of_cell, self._segment_spans)

    def layer_states(self, states: Array) -> Iterator[tuple[Array, Array]]:
        """For each lane of each kind of layer: its cells, and a view of their states, (cell, node, axis, term)."""
        at, shape = 0, (len(self._order), self._space.dimension)
        for (kind, terms), (cells, _) in zip(_LAYER_TERMS.items(), self._cell_spans, strict=True):
            size = len(self.cells[kind]) * math.prod(shape) * terms
            for lane in range(self.lanes if size else 0):
                own = cells[lane :: self.lanes]
                yield own, states[at : at + size].reshape(-1, *shape, terms, self.lanes)[: len(own), ..., lane]
            at += size

    def subtract(self, w: Array, force: Array, layer_step: float | None = None) -> None:
        """force -= K w on this rank's nodes that are live at the start, without adding over copies.

        With `layer_step` the layers stretch the flux as in a first trapezoidal step, where z is 2 / step + shift.
        """
        assert w.dtype == force.dtype == self.real
        states = None if layer_step is None else aligned_zeros(self.states + 1, dtype=self.real)
        self._apply(ctypes.byref(self.data), 0, layer_step or 0.0, address(states), address(w), address(force))

    def _damping(self, cells: Array, points: Array) -> Array:
        """σ by reference axis, shape (cells, points, 3). A layer is grown along one of each cell's own axes."""
        space, dimension = self._space, self._space.dimension
        positions = space.positions(cells, points).reshape(-1, dimension)
        sigma = space.domain.damping(positions, self._operators.layer_speed).reshape(len(cells), len(points), 3)
        jacobians = np.abs(space.jacobians(cells, np.full((1, dimension), 0.5))[:, 0])
        along = (jacobians / np.linalg.norm(jacobians, axis=1, keepdims=True)).argmax(axis=2)
        sigma[..., :dimension] = sigma[..., :dimension] @ np.eye(dimension)[along]
        return sigma

    def _batches(self, cells: Array, kind: str) -> ctypes.Structure:
        space, lanes, size, terms = self._space, self.lanes, len(self._order), _LAYER_TERMS[kind]
        count = -(-len(cells) // lanes)
        padded = self.cells[kind] = np.resize(cells, count * lanes)
        on_diagonal = np.equal(*np.tril_indices(space.dimension))
        width = space.dimension if kind == "boxes" else size * len(on_diagonal)
        factors, sigma = (aligned_zeros(count, n, lanes, dtype=self.real) for n in (width, 3 * size * bool(terms)))

        def by_lane(values: Array) -> Array:
            return values.reshape(len(values) // lanes, lanes, -1).swapaxes(1, 2)

        for seats in space.chunks(np.arange(len(padded))):
            chunk, batches = padded[seats], slice(seats[0] // lanes, seats[-1] // lanes + 1)
            weight = self._cell_weight[chunk]
            if kind == "boxes":
                factors[batches] = by_lane(space.factors(chunk, self._points[:1], weight)[..., on_diagonal])
            else:
                factors[batches] = by_lane(space.factors(chunk, self._points, weight) * self._weights[:, None])
            if terms:
                sigma[batches] = by_lane(self._damping(chunk, self._points))
        spans = always(len(padded))
        spans[1, len(cells) :] = 0
        self._cell_spans.append((cells, spans))
        first_state, self.states = self.states, self.states + len(padded) * size * space.dimension * terms
        nodes = (by_lane(space.cell_nodes[chunk][:, self._order]) for chunk in space.chunks(padded))
        places, size_of_places = places_struct(nodes, 64 // factors.itemsize)
        self.bytes_read += size_of_places + factors.nbytes + sigma.nbytes
        return struct(
            count=count, places=places, factors=factors, damping=sigma, first_state=first_state,
            spans=spans_struct(spans),
        )  # fmt: skip


def folded(matrix: Array) -> Array:
    """The halves that act on the even and on the odd part of a line; see `on_line` in batch.h."""
    even = np.arange(len(matrix)) < len(matrix) / 2
    return np.ascontiguousarray(np.where(even, matrix + matrix[:, ::-1], matrix[:, ::-1] - matrix) / 2)
