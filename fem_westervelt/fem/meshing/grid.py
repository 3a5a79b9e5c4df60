"""The built-in meshes: cell faces lie on the layers, and a side can be hollowed into a bowl."""

import itertools
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.mesh import SIDES, TENSOR_CELLS, Geometry, side_of
from ...physics.problem import Problem
from .. import reference
from .stretching import stretched


def built_in_geometry(problem: Problem, counts: list[int], like: Problem | None = None) -> Geometry:
    """The problem's interval, rectangle or box, with `counts` cells along the axes.

    With `like`, it has that problem's cells, stretched to follow this one's layers, bowl and hydrophones.
    """
    bowls = {name: source for name, source in problem.transducer.items() if source.radius_of_curvature}
    lines = [_grid_lines(like or problem, axis, count) for axis, count in enumerate(counts)]
    geometry = _grid(lines, problem.mesh.kind_of_cell, order=2 if bowls else 1)
    middle = geometry.points[geometry.cells, 0].mean(axis=1)
    regions = {
        name: np.flatnonzero((middle > region.layer[0]) & (middle < region.layer[1]))
        for name, region in (like or problem).region.items()
        if region.layer
    }
    if like is not None:
        moved = [
            np.interp(geometry.points[:, axis], own, stretched(own, axis, like, problem))
            for axis, own in enumerate(lines)
        ]
        geometry = replace(geometry, points=np.column_stack(moved))
    if len(bowls) > 1:
        raise InputError("transducer: a built-in mesh takes one bowl; draw more in Gmsh.")
    for name in bowls:
        geometry = replace(geometry, points=_hollowed(problem, name, geometry.points))
    return replace(geometry, regions=regions)


def _layer_faces(problem: Problem) -> list[float]:
    return [face for region in problem.region.values() for face in region.layer or ()]


def _grid_lines(problem: Problem, axis: int, count: int) -> Array:
    low, high = problem.mesh.corners[:, axis]
    size = (high - low) / count
    wanted = [(face, 1e-9 * (high - low)) for face in _layer_faces(problem) if axis == 0]
    for source in problem.transducer.values():
        if source.diameter and source.centre and side_of(source.boundary)[0] != axis:
            # A line along the rim helps, but not at the price of a sliver.
            wanted += [(source.centre[axis] + sign * source.diameter / 2, 0.7 * size) for sign in (-1, 1)]
    breaks = [low, high]
    for position, clearance in wanted:
        if low < position < high and np.abs(np.array(breaks) - position).min() > clearance:
            breaks.append(position)
    breaks.sort()
    lengths = np.diff(breaks)
    shares = np.maximum(1, (lengths / size).astype(int))
    while shares.sum() < count:
        shares[np.argmax(lengths / shares)] += 1
    pieces = [np.linspace(*ends, n + 1)[1:] for ends, n in zip(itertools.pairwise(breaks), shares, strict=True)]
    return np.concatenate([[low], *pieces])


def _grid(lines: list[Array], cell_type: str, order: int) -> Geometry:
    dimension = len(lines)
    counts = [len(line) - 1 for line in lines]
    axes = [
        np.interp(np.arange(order * n + 1) / order, np.arange(n + 1), line)
        for n, line in zip(counts, lines, strict=True)
    ]
    shape = [len(axis) for axis in axes]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dimension)

    nodes = order * reference.lagrange(cell_type, order, even=True).points
    if cell_type in TENSOR_CELLS:
        patterns = [nodes]
    else:  # one simplex for each way of walking the axes from corner to corner
        walks = itertools.permutations(np.eye(dimension))
        patterns = [nodes @ np.cumsum(walk, axis=0) for walk in walks]
    offsets = np.ravel_multi_index(np.rint(patterns).astype(int).T, shape).T
    first = np.ravel_multi_index(order * np.indices(counts).reshape(dimension, -1), shape)
    cells = (np.reshape(first, (-1, 1, 1)) + offsets).reshape(-1, len(nodes))

    facets = cells[:, reference.facet_vertices(cell_type)]
    boundaries = {
        name: np.argwhere((points[:, axis] == end)[facets].all(axis=2))
        for axis in range(dimension)
        for name, end in zip(SIDES[axis], axes[axis][[0, -1]], strict=True)
    }
    return Geometry(points, cells, cell_type, order, boundaries=boundaries)


def _hollowed(problem: Problem, name: str, points: Array) -> Array:
    """Push the side inwards up to the plane of the rim, all but the bowl, and ease that off with depth."""
    bowl = problem.transducer[name]
    assert bowl.centre and bowl.diameter and bowl.radius_of_curvature
    axis, end = side_of(bowl.boundary)
    face, opposite = problem.mesh.corners[[end, 1 - end], axis]
    room = min(abs(plane - face) for plane in [opposite, *(_layer_faces(problem) if axis == 0 else [])])
    radius, rim = bowl.radius_of_curvature, bowl.diameter / 2
    depth = radius - np.sqrt(radius**2 - rim**2)
    if room < 1.5 * depth:
        raise InputError(
            f"transducer.{name}: the bowl is {depth:.3g} m deep, and needs 1.5 times that before the next layer "
            "or the far side. Move the layer or lengthen the mesh."
        )
    across = np.linalg.norm(np.delete(points - bowl.centre, axis, axis=1), axis=1)
    sag = radius - np.sqrt(radius**2 - np.minimum(across, rim) ** 2)
    moved = points.copy()
    moved[:, axis] += (1 - 2 * end) * sag * np.maximum(1 - np.abs(points[:, axis] - face) / room, 0)
    return moved
