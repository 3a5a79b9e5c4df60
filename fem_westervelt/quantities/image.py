"""Segmented images, which say for each voxel which medium fills it."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Image:
    """A grid of voxels in 1, 2 or 3 dimensions, each labelled with a whole number.

    Attributes:
        labels: The labels, indexed by x, y and z.
        voxel: The size of a voxel along each axis, in metres.
        origin: The lower corner of the first voxel, in metres.
    """

    labels: Array
    voxel: Array
    origin: Array

    @property
    def corners(self) -> Array:
        return np.array([self.origin, self.origin + self.voxel * self.labels.shape])

    def at(self, points: Array) -> Array:
        """Return the label at each point of an array of shape (..., dimension). Outside the image it is 0."""
        indices = np.floor((points - self.origin) / self.voxel)
        inside = ((indices >= 0) & (indices < self.labels.shape)).all(axis=-1)
        indices = np.where(inside[..., None], indices, 0).astype(int)
        return np.where(inside, self.labels[tuple(indices.T)].T, 0)

    def planes(self, axis: int, low: float, high: float) -> Array:
        """Return the coordinates along an axis, strictly between `low` and `high`, at which any label changes."""
        slices = np.moveaxis(self.labels, axis, 0)
        changes = [slices[0].any(), *((a != b).any() for a, b in itertools.pairwise(slices)), slices[-1].any()]
        planes = self.origin[axis] + self.voxel[axis] * np.flatnonzero(changes)
        tolerance = 1e-4 * self.voxel[axis]
        return planes[(planes > low + tolerance) & (planes < high - tolerance)]
