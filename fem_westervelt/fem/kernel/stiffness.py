"""The data of the matrix-free stiffness kernel in kernel.h."""

import ctypes

import numpy as np

from ...arrays import Array, Sparse
from .. import reference
from ..space import Space
from .structs import aligned_zeros, declare, sparse_rows, struct

_NODES_PER_LINE = 8
_BATCHES_AT_ONCE = 512


class Kernel:
    """The action of `forms.stiffness` with the lumped quadrature, weighted by one number for each cell.

    Args:
        library: Compiled code that includes kernel.h.
        axis: From `axis.axis_values`.

    Attributes:
        bytes_read: What one action reads beside its two vectors.
    """

    def __init__(self, space: Space, cell_weight: Array, axis: Sparse, library: ctypes.CDLL) -> None:
        self._space, self._cell_weight = space, cell_weight
        self.lanes = declare(library.lanes, returns=int)()
        self._subtract = declare(library.subtract_stiffness, object, object, object)
        points, weights = reference.cell_rule(space.cell_type, space.degree, lumped=True)
        self._order = np.lexsort(points.round(12).T)  # x runs fastest
        self._points, self._weights = points[self._order], weights[self._order]

        line, line_weights = reference.lobatto_rule(space.degree)
        interval = reference.lagrange("interval", space.degree)
        derivative = reference.tabulate(interval, line[:, None])[1][:, np.argsort(interval.points[:, 0])]
        cells = space.cell_order
        is_box = np.concatenate([np.zeros(0, dtype=bool), *map(self._are_boxes, space.chunks(cells))])
        self.bytes_read = 0
        self.data = struct(
            boxes=self._batches(cells[is_box], boxes=True),
            general=self._batches(cells[~is_box], boxes=False),
            derivative=_folded(derivative),
            derivative_transposed=_folded(derivative.T),
            line_stiffness=_folded(derivative.T * line_weights @ derivative / line_weights[:, None]),
            weights=self._weights,
            axis=sparse_rows(axis),
        )

    def subtract(self, w: Array, force: Array) -> None:
        """force -= K w on this rank's nodes, without adding over copies."""
        self._subtract(ctypes.byref(self.data), w.ctypes.data, force.ctypes.data)

    def _factors(self, cells: Array, points: Array) -> Array:
        inverse, volume = self._space.metric(cells, points)
        rows, columns = np.tril_indices(self._space.dimension)
        products = (inverse[..., rows, :] * inverse[..., columns, :]).sum(axis=-1)
        return products * (volume * self._cell_weight[cells, None])[..., None]

    def _are_boxes(self, cells: Array) -> Array:
        space = self._space
        if space.domain.axisymmetric:
            return np.zeros(len(cells), dtype=bool)
        factors = self._factors(cells, reference.lagrange(space.cell_type, space.domain.geometry.order).points)
        of_a_box = factors[:, :1] * np.equal(*np.tril_indices(space.dimension))
        return np.abs(factors - of_a_box).max(axis=(1, 2)) < 1e-11 * factors.max(axis=(1, 2))

    def _batches(self, cells: Array, boxes: bool) -> ctypes.Structure:
        space, lanes = self._space, self.lanes
        count = -(-len(cells) // lanes)
        padded = np.resize(cells, count * lanes)
        on_diagonal = np.equal(*np.tril_indices(space.dimension))
        nodes = np.empty((count, len(self._order), lanes), dtype=np.int32)
        factors = aligned_zeros(count, space.dimension if boxes else len(self._order) * len(on_diagonal), lanes)
        for places in space.chunks(np.arange(len(padded))):
            chunk, batches = padded[places], slice(places[0] // lanes, places[-1] // lanes + 1)
            if boxes:
                values = self._factors(chunk, self._points[:1])[..., on_diagonal]
            else:
                values = self._factors(chunk, self._points) * self._weights[:, None]
            values[places >= len(cells)] = 0
            factors[batches] = values.reshape(-1, lanes, factors.shape[1]).swapaxes(1, 2)
            nodes[batches] = space.cell_nodes[chunk][:, self._order].reshape(-1, lanes, nodes.shape[1]).swapaxes(1, 2)
        self.bytes_read += nodes.nbytes + factors.nbytes
        return struct(
            count=count, nodes=nodes, factors=factors, **_new_lines(nodes.reshape(count, lanes * len(self._order)))
        )


def _folded(matrix: Array) -> Array:
    """The halves that act on the even and on the odd part of a line; see `along` in kernel.h."""
    even = np.arange(len(matrix)) < len(matrix) / 2
    return np.ascontiguousarray(np.where(even, matrix + matrix[:, ::-1], matrix[:, ::-1] - matrix) / 2)


def _new_lines(nodes: Array) -> dict[str, Array]:
    """For prefetching: the cache lines of each batch that the batch before did not touch."""
    starts, lines = [0], [np.zeros(0, dtype=np.int32)]
    for first in range(0, len(nodes), _BATCHES_AT_ONCE):
        chunk = nodes[first : first + _BATCHES_AT_ONCE] // _NODES_PER_LINE
        # The lowest bit marks this batch's lines, so a line is new where a marked entry opens its run.
        both = np.sort(np.c_[2 * np.roll(chunk, 1, axis=0), 2 * chunk + 1], axis=1)
        new = (both % 2 == 1) & (np.diff(both, axis=1, prepend=-9) > 1)
        starts += (starts[-1] + np.cumsum(new.sum(axis=1))).tolist()
        lines.append(both[new] // 2 * _NODES_PER_LINE)
    return {"line_starts": np.array([*starts, starts[-1]], dtype=np.int64), "lines": np.concatenate(lines)}
