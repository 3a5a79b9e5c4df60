"""What a picture of a field needs to show where things are: the media, and the sources within the domain."""

import itertools
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..physics.faces import depth_at, lateral_edges, placement_of
from ..physics.medium import COEFFICIENT_KEYS
from ..physics.problem import Problem
from ..physics.transducer import Transducer
from ..quantities.coefficient import values_at
from .results import Field

MEDIUM_INDEX = "medium"  # The index of each node's medium is gathered like a map, under this name.
_RADII, _ANGLES = 12, 32  # A round face is divided so often along its radius and around its axis.


def with_landmarks(field: Field, problem: Problem) -> Field:
    """Return a field with its `media`, `varying` and `faces`, given one that has `MEDIUM_INDEX` among its values."""
    values = dict(field.values)
    media = values.pop(MEDIUM_INDEX).astype(np.int32)
    varying = {}
    if key := next((key for key in COEFFICIENT_KEYS for medium in problem.media if key in medium.varying_keys), None):
        varying[key] = np.full(len(media), np.nan, np.float32)
        for index, medium in enumerate(problem.media):
            if key in medium.varying_keys:
                varying[key][media == index] = values_at(getattr(medium, key), field.points[media == index])
    faces = [
        _simplices(source, problem.mesh.corners) for source in problem.transducer.values() if source.is_transparent
    ]
    return replace(
        field,
        values=values,
        media=media[field.cells[:, 0]] if problem.region else None,
        varying=varying,
        faces=np.concatenate(faces) if faces else None,
    )


def _simplices(source: Transducer, corners: Array) -> Array:
    """Return a face as points, segments or triangles in 1D, 2D or 3D, shape (simplices, dimension, dimension)."""
    placement, dimension = placement_of(source), corners.shape[1]
    if source.is_point or dimension == 1:
        return np.repeat(placement.centres[:, None], dimension, axis=1)
    if source.diameter:
        rings = np.array(source.rings or [(0, source.diameter)]) / 2
        directions = np.array([[-1.0], [1.0]])
        if dimension == 3:
            angles = np.linspace(0, 2 * np.pi, _ANGLES + 1)
            directions = np.column_stack([np.cos(angles), np.sin(angles)])
        grids = [directions[:, None] * np.linspace(inner, outer, _RADII + 1)[:, None] for inner, outer in rings]
    else:
        edges = lateral_edges(source, placement, corners)
        grids = [np.reshape(list(itertools.product(*edges)), (-1, 2, dimension - 1))]
    lateral = np.concatenate([_grid_simplices(grid) for grid in grids]).reshape(-1, dimension - 1)
    points = placement.positions(lateral, depth_at(source, np.linalg.norm(lateral, axis=1)))
    return points.reshape(-1, dimension, dimension)


def _grid_simplices(grid: Array) -> Array:
    """Return the segments along the rows of a grid of 1D points, or the triangles between the rows of 2D points."""
    if grid.shape[2] == 1:
        return np.stack([grid[:, :-1], grid[:, 1:]], axis=2).reshape(-1, 2, 1)
    halves = [np.stack([grid[:-1, :-1], corner, grid[1:, 1:]], axis=2) for corner in (grid[:-1, 1:], grid[1:, :-1])]
    return np.reshape(halves, (-1, 3, 2))
