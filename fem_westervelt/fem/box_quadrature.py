"""Integrating images over cells that are boxes along the axes.

An image has a kink at the centre of every voxel, so Gauss's rule for a whole cell converges slowly. Here each axis of a
cell is cut at those centres. The interpolation and the rule act along one axis at a time, which is far cheaper
than evaluating the image point by point.
"""

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from ..quantities.voxel_field import VoxelField

_POINTS_PER_PIECE = {2: 4, 3: 3}  # by dimension; 1 / ρc² may change sevenfold from one voxel to the next


class BoxQuadrature:
    """Gauss's rule on each piece between the centres of an image's voxels, in boxes of shape (cells, 2, dimension).

    Args:
        order: The number of Gauss points along each axis of a whole cell, to which `condensed` reduces the values.
    """

    def __init__(self, boxes: Array, image: VoxelField, order: int) -> None:
        abscissae, weights = legendre.leggauss(_points_per_piece(image.dimension, order))
        # The Lagrange polynomial of a Gauss point, over its weight, is Σ (k + ½) Pₖ(point) Pₖ.
        kernel = legendre.legvander(legendre.leggauss(order)[0], order - 1) * (np.arange(order) + 0.5)
        self._coordinates, self._condensers = [], []
        for axis, (low, high) in enumerate(boxes.T[..., None]):
            voxel, centre = image.voxel[axis], image.centres(axis)[0]
            pieces = np.ceil((high - low).max() / voxel - 1e-9).astype(int) + 1  # Any that are spare have no length.
            cuts = np.clip(centre + voxel * (np.floor((low - centre) / voxel) + np.arange(pieces + 1)), low, high)
            cuts[:, -1:] = high
            lengths = np.diff(cuts)[..., None]
            coordinates = (cuts[:, :-1, None] + lengths * (abscissae + 1) / 2).reshape(len(boxes), -1)
            shares = (lengths * weights).reshape(len(boxes), -1) / (high - low)
            polynomials = legendre.legvander(2 * (coordinates - low) / (high - low) - 1, order - 1)
            self._coordinates.append(coordinates)
            self._condensers.append(shares[..., None] * polynomials @ kernel.T)

    @staticmethod
    def point_count(boxes: Array, image: VoxelField, order: int) -> float:
        """Return the number of points that each of the boxes would get."""
        pieces = np.ceil(np.ptp(boxes, axis=1).max(axis=0) / image.voxel) + 1
        return float(np.prod(pieces * _points_per_piece(image.dimension, order)))

    def sample(self, image: VoxelField, corners: Array) -> Array:
        """Return an image at the points, shape (cells, points along x, ...). It is continued beyond the `corners`."""
        indices, interpolators = [], []
        for axis, coordinates in enumerate(self._coordinates):
            last = image.values.shape[axis] - 1
            offsets = np.clip(coordinates, corners[0, axis], corners[1, axis]) - image.centres(axis)[0]
            positions = np.clip(offsets / image.voxel[axis], 0, last)
            first = positions[:, :1].astype(int)
            voxels = first + np.arange(int((positions[:, -1:] - first).max()) + 2)
            interpolators.append(np.maximum(1 - np.abs(positions[:, None] - voxels[..., None]), 0))
            other_axes = tuple(1 + other for other in range(image.dimension) if other != axis)
            indices.append(np.expand_dims(np.minimum(voxels, last), other_axes))
        return _along_each_axis(image.values[tuple(indices)].astype(float), interpolators)

    def condensed(self, values: Array) -> Array:
        """Return values at a whole cell's Gauss points that have the same moments, shape (cells, points)."""
        return _along_each_axis(values, self._condensers).reshape(len(values), -1)


def _points_per_piece(dimension: int, order: int) -> int:
    return max(_POINTS_PER_PIECE[dimension], order // 2 + 1)


def _along_each_axis(values: Array, matrices: list[Array]) -> Array:
    """Multiply each cell's block of values by its own matrix along each axis. One has the shape (cells, old, new)."""
    for matrix in matrices:  # The first axis of the block goes, and the new one becomes its last.
        rest = values.shape[2:]
        values = (values.reshape(*matrix.shape[:2], -1).transpose(0, 2, 1) @ matrix).reshape(len(matrix), *rest, -1)
    return values
