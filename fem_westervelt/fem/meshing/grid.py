"""The built-in meshes: cell faces lie on the layers, and a side can be hollowed into a bowl."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.mesh import SIDES, TENSOR_CELLS, Geometry, side_of
from ...physics.problem import Problem
from .. import reference
from .stretching import stretched

_RIM_SAMPLES = 12  # along each edge of a cell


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
    if problem.medium.image is not None:
        planes = problem.medium.image.planes(axis, low, high)
        wanted += [(plane, 0.0) for plane in planes if len(planes) < count]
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


def _projected(height: Callable[[Array], Array], across: Array) -> Array:
    """The least-squares fit of a height about the origin, by the quadratic cells of a plane grid, at their nodes.

    The rim is a kink that cuts across cells. Unlike interpolation, this leaves an error there that waves cannot see.
    """
    within = (np.arange(_RIM_SAMPLES) + 0.5) / _RIM_SAMPLES
    shapes = np.column_stack([(1 - within) * (1 - 2 * within), 4 * within * (1 - within), within * (2 * within - 1)])
    places, samples, fits = [], [], []
    for coordinates in across.T:
        nodes, place = np.unique(coordinates, return_inverse=True)
        sizes = np.diff(nodes[::2])
        basis = np.zeros((len(sizes), _RIM_SAMPLES, len(nodes)))
        for cell in range(len(sizes)):
            basis[cell, :, 2 * cell : 2 * cell + 3] = shapes
        weighted, plain = ((basis * own).reshape(-1, len(nodes)) for own in (sizes[:, None, None], 1))
        places.append(place)
        samples.append((nodes[:-1:2, None] + sizes[:, None] * within).ravel())
        fits.append(np.linalg.solve(weighted.T @ plain, weighted.T))
    return (fits[0] @ height(np.hypot(samples[0][:, None], samples[1])) @ fits[1].T)[places[0], places[1]]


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
    across = np.delete(points - bowl.centre, axis, axis=1)

    def height(distance: Array) -> Array:
        return radius - np.sqrt(radius**2 - np.minimum(distance, rim) ** 2)

    sag = _projected(height, across) if across.shape[1] == 2 else height(np.abs(across[:, 0]))
    moved = points.copy()
    moved[:, axis] += (1 - 2 * end) * sag * np.maximum(1 - np.abs(points[:, axis] - face) / room, 0)
    return moved
