"""Images of real values, such as the sound speed in each voxel of a CT scan."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class VoxelField:
    """A real value in each voxel of a grid in 1, 2 or 3 dimensions.

    The values belong to the voxels' centres. The field is multilinear between them, and beyond the outermost centres
    the nearest value holds.

    Attributes:
        values: The values in SI units, indexed by x, y and z.
        voxel: The size of a voxel along each axis, in metres.
        origin: The lower corner of the first voxel, in metres.
    """

    values: Array
    voxel: Array
    origin: Array

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.values.shape))
        return f"<image of {size} voxels, from {self.extremes[0]:.6g} to {self.extremes[1]:.6g}>"

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return float(self.values.min()), float(self.values.max())

    @property
    def dimension(self) -> int:
        return self.values.ndim

    @property
    def corners(self) -> Array:
        return np.array([self.origin, self.origin + self.voxel * np.array(self.values.shape)])

    def centres(self, axis: int) -> Array:
        """Return the coordinates of the voxels' centres along an axis."""
        return self.origin[axis] + self.voxel[axis] * (np.arange(self.values.shape[axis]) + 0.5)

    def at(self, points: Array) -> Array:
        """Return the values at points of shape (points, dimension)."""
        from scipy import ndimage

        return ndimage.map_coordinates(self.values, self._fractional_indices(points).T, float, order=1, mode="nearest")

    def interpolation_matrix(self, points: Array) -> Any:
        """Return the sparse matrix, of shape (points, voxels), that takes `values.ravel()` to `at(points)`."""
        from scipy import sparse

        indices, weights = zip(*self._neighbours(points), strict=True)
        columns = np.concatenate([np.ravel_multi_index(index, self.values.shape) for index in indices])
        rows = np.tile(np.arange(len(points)), len(weights))
        return sparse.csr_array((np.concatenate(weights), (rows, columns)), shape=(len(points), self.values.size))

    def within(self, corners: Array) -> "VoxelField":
        """Return a view of the voxels on which the field depends within the box with these corners."""
        low, high = self._fractional_indices(corners)
        first, last = np.floor(low).astype(int), np.ceil(high).astype(int)
        return VoxelField(self.values[tuple(map(slice, first, last + 1))], self.voxel, self.origin + first * self.voxel)

    def _fractional_indices(self, points: Array) -> Array:
        return np.clip((points - self.origin) / self.voxel - 0.5, 0, np.array(self.values.shape) - 1)

    def _neighbours(self, points: Array) -> Iterator[tuple[tuple[Array, ...], Array]]:
        """Yield the index and the weight of each of the 2^dimension voxels around the points."""
        by_axis = []
        for position, count in zip(self._fractional_indices(points).T, self.values.shape, strict=True):
            below = position.astype(int)
            fraction = position - below
            by_axis.append([(below, 1 - fraction), (np.minimum(below + 1, count - 1), fraction)])
        for corner in itertools.product(*by_axis):
            indices, weights = zip(*corner, strict=True)
            yield indices, np.prod(weights, axis=0)
