"""Build the data of the matrix-free stiffness kernel, which kernel.h declares and stiffness.c applies."""

import math
from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from .. import reference
from ..cells import KINDS
from ..compiling.compiler import Library
from ..compiling.structs import CACHE_LINE, Pointer, aligned_zeros, real_pointer, sparse_rows, struct, struct_table
from ..operators import Operators
from .node_indices import node_indices_struct
from .schedule import Schedule
from .spans import GroupedSpans, always_active, join_spans, spans_struct

# The filter states that a perfectly matched layer keeps for each axis at each node, by the kind of cell.
_LAYER_TERMS = dict(zip(KINDS, (0, 0, 1, 2), strict=True))


class Kernel:
    """The action of the stiffness form with Gauss–Lobatto quadrature, by sum factorisation.

    Args:
        density: The coefficient of the form is its inverse. It has a value for each node.
        varies: Whether it varies within a cell. The library must then be compiled with NODAL_WEIGHTS.
        library: Compiled code that includes stiffness.c, for numbers of type `real`.

    Attributes:
        bytes_read: What one action reads, apart from its two vectors.
        cells: The cells of each kind, repeated as needed to fill whole batches.
        states: The number of filter states that the absorbing layers keep.
        node_spans: The first time level at which each node is active, and the first at which it no longer is.
        struct: The `Kernel` of kernel.h.
    """

    def __init__(self, operators: Operators, density: Array, varies: bool, library: Library, real: type) -> None:
        self._operators, self.varies, self._library, self.real = operators, varies, library, real
        self._space = space = operators.space
        self.lanes: int = library.lane_count()
        points, weights = reference.cell_rule(space.cell_type, space.degree, lumped=True)
        self._tensor_order = np.lexsort(points.round(12).T)  # The kernel's local nodes run fastest along x.
        self._points, self._weights = points[self._tensor_order], weights[self._tensor_order]

        line_points, line_weights = reference.lobatto_rule(space.degree)
        interval = reference.lagrange("interval", space.degree)
        derivative = reference.tabulate(interval, line_points[:, None])[1][:, np.argsort(interval.points[:, 0])]
        line_stiffness = derivative.T * line_weights @ derivative / line_weights[:, None]

        kinds = space.kinds(operators.compiled_layers)[space.cell_order]
        self._unpadded_cells = {kind: space.cell_order[kinds == number] for number, kind in enumerate(KINDS)}
        on_axis = np.flatnonzero(np.diff(operators.axis.indptr))
        is_urgent = np.zeros(space.nodes, dtype=bool)
        is_urgent[on_axis] = is_urgent[space.shared] = True
        self.schedule = schedule = Schedule(space, list(self._unpadded_cells.values()), self.lanes, is_urgent)

        self.node_spans = always_active(space.nodes)
        self._axis_spans = GroupedSpans(on_axis)
        self._segment_spans = always_active(len(schedule.kinds))
        # `_batches_struct` fills in these four.
        self.bytes_read = self.states = 0
        self.cells: dict[str, Array] = {}
        self._cell_spans: dict[str, Array] = {}
        last_batches = schedule.first_batches + schedule.batch_counts
        self.struct = struct(
            "Kernel",
            real,
            **{kind: self._batches_struct(kind, density) for kind in KINDS},
            segments=struct_table("Segment", kind=schedule.kinds, first=schedule.first_batches, last=last_batches),
            early_segments=schedule.early_count,
            segment_count=len(schedule.kinds),
            segment_spans=spans_struct(self._segment_spans),
            node_spans=spans_struct(self.node_spans),
            derivative=even_odd_form(derivative).astype(real),
            derivative_transposed=even_odd_form(derivative.T).astype(real),
            line_stiffness=even_odd_form(line_stiffness).astype(real),
            weights=self._weights.astype(real),
            layer_shift=operators.layer_shift,
            axis=sparse_rows(operators.axis),
            axis_spans=self._axis_spans.struct,
        )

    def restrict(self, cell_spans: Array, node_spans: Array) -> None:
        """Set the active region: from now on, each cell and node is stepped only within its span."""
        self.node_spans[:] = node_spans
        self._axis_spans.restrict(node_spans)
        for kind, cells in self._unpadded_cells.items():
            self._cell_spans[kind][:, : len(cells)] = cell_spans[:, cells]
        join_spans(cell_spans, self.schedule.segment_of_cell, out=self._segment_spans)

    def layer_states(self, states: Array) -> Iterator[tuple[Array, Array]]:
        """Yield groups of layer cells, each with a view of its `states`, shape (cells, nodes, axes, terms)."""
        start = 0
        for kind, terms in _LAYER_TERMS.items():
            shape = (len(self._points), self._space.dimension, terms)
            size = len(self.cells[kind]) * math.prod(shape)
            if size:
                by_batch = states[start : start + size].reshape(-1, *shape, self.lanes)
                for lane in range(self.lanes):
                    cells = self._unpadded_cells[kind][lane :: self.lanes]
                    yield cells, by_batch[: len(cells), ..., lane]
            start += size

    def subtract(self, w: Array, force: Array, layer_step: float | None = None) -> None:
        """Subtract K w from `force`, over this rank's cells that are active at level 0, without adding over copies.

        With `layer_step`, the layers stretch the flux as in a first trapezoidal step, where z = 2 / step + shift.
        """
        states = None if layer_step is None else aligned_zeros(self.states + 1, dtype=self.real)
        vectors = [real_pointer(vector, self.real) for vector in (states, w, force)]
        self._library.subtract_stiffness(self.struct, layer_step or 0.0, *vectors)

    def _damping(self, cells: Array) -> Array:
        """Return σ by reference axis, shape (cells, nodes, 3). A layer is extruded along one of a cell's axes."""
        space, dimension = self._space, self._space.dimension
        positions = space.positions(cells, self._points).reshape(-1, dimension)
        sigma = space.domain.damping(positions, self._operators.layer_speed).reshape(len(cells), len(self._points), 3)
        jacobians = np.abs(space.jacobians(cells, np.full((1, dimension), 0.5))[:, 0])
        reference_axes = (jacobians / np.linalg.norm(jacobians, axis=1, keepdims=True)).argmax(axis=2)
        sigma[..., :dimension] = sigma[..., :dimension] @ np.eye(dimension)[reference_axes]
        return sigma

    def _batches_struct(self, kind: str, density: Array) -> Pointer:
        """Return the `Batches` of one kind, and add its share to `cells`, `states`, `bytes_read` and the spans."""
        space, lanes, cell_nodes, terms = self._space, self.lanes, len(self._points), _LAYER_TERMS[kind]
        cell_count = len(self._unpadded_cells[kind])
        batch_count = -(-cell_count // lanes)
        padded = self.cells[kind] = np.resize(self._unpadded_cells[kind], batch_count * lanes)
        spans = self._cell_spans[kind] = always_active(len(padded))
        spans[1, cell_count:] = 0  # The padding is never active.

        def by_lane(values: Array) -> Array:
            """Reshape (cells, ...) to (batches, values of a cell, lanes)."""
            return values.reshape(len(values) // lanes, lanes, -1).swapaxes(1, 2)

        on_diagonal = np.equal(*np.tril_indices(space.dimension))
        factors_per_cell = space.dimension if kind == "boxes" else cell_nodes * len(on_diagonal)
        factors = aligned_zeros(batch_count, factors_per_cell, lanes, dtype=self.real)
        damping = aligned_zeros(batch_count, 3 * cell_nodes if terms else 0, lanes, dtype=self.real)
        has_node_weights = self.varies and kind == "boxes"
        node_weights = aligned_zeros(batch_count, cell_nodes * has_node_weights, lanes, dtype=self.real)
        for positions in space.chunks(np.arange(len(padded))):
            cells, batches = padded[positions], slice(positions[0] // lanes, positions[-1] // lanes + 1)
            weight, point_weights = 1 / density[space.cell_nodes[cells, 0]], self._weights
            if self.varies:
                weight = np.ones(len(cells))
                point_weights = self._weights / density[space.cell_nodes[cells][:, self._tensor_order]]
            if kind == "boxes":
                factors[batches] = by_lane(space.geometric_factors(cells, self._points[:1], weight)[..., on_diagonal])
            else:
                factors[batches] = by_lane(
                    space.geometric_factors(cells, self._points, weight) * point_weights[..., None]
                )
            if has_node_weights:
                node_weights[batches] = by_lane(point_weights)
            if terms:
                damping[batches] = by_lane(self._damping(cells))

        nodes = (by_lane(space.cell_nodes[cells][:, self._tensor_order]) for cells in space.chunks(padded))
        indices, index_bytes = node_indices_struct(nodes, CACHE_LINE // factors.itemsize)
        self.bytes_read += index_bytes + factors.nbytes + node_weights.nbytes + damping.nbytes
        first_state = self.states
        self.states += len(padded) * cell_nodes * space.dimension * terms
        return struct(
            "Batches",
            self.real,
            count=batch_count,
            indices=indices,
            factors=factors,
            node_weights=node_weights,
            damping=damping,
            first_state=first_state,
            spans=spans_struct(spans),
        )


def even_odd_form(matrix: Array) -> Array:
    """Return the even-odd decomposition of a matrix on a line of nodes, as `line_product` in batch.h takes it."""
    is_even_column = np.arange(len(matrix)) < len(matrix) / 2
    mirrored = matrix[:, ::-1]
    return np.ascontiguousarray(np.where(is_even_column, matrix + mirrored, mirrored - matrix) / 2)
