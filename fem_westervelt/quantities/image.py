"""A volume, a picture or a row of whole numbers that label media."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Image:
    """`labels` is indexed by x, y and z. `origin` is the lower corner of its first voxel."""

    labels: Array
    voxel: Array
    origin: Array

    @property
    def corners(self) -> Array:
        return np.array([self.origin, self.origin + self.voxel * self.labels.shape])

    def at(self, points: Array) -> Array:
        """0 outside."""
        places = np.floor((points - self.origin) / self.voxel)
        inside = ((places >= 0) & (places < self.labels.shape)).all(axis=-1)
        return np.where(inside, self.labels[tuple(np.where(inside[..., None], places, 0).astype(int).T)].T, 0)

    def planes(self, axis: int, low: float, high: float) -> Array:
        """Those between two places, across an axis, at which any label changes."""
        rows = np.moveaxis(self.labels, axis, 0)
        changes = [rows[0].any(), *((a != b).any() for a, b in itertools.pairwise(rows)), rows[-1].any()]
        planes, slack = self.origin[axis] + self.voxel[axis] * np.flatnonzero(changes), 1e-4 * self.voxel[axis]
        return planes[(planes > low + slack) & (planes < high - slack)]
