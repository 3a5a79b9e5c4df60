"""The built-in meshes: cell faces lie on the layers, and a side can be hollowed into a bowl."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import Communicator
from ...physics.mesh import SIDES, TENSOR_CELLS, Geometry, side_of
from ...physics.problem import Problem
from .. import reference
from .collectives import own_block
from .local_partition import LocalPartition
from .stretching import stretched

_RIM_SAMPLES = 12  # along each edge of a cell


def built_in_patch(
    problem: Problem, counts: list[int], comm: Communicator, like: Problem | None = None, fits_rim: bool = True
) -> LocalPartition:
    """This rank's run of the cells of the problem's interval, rectangle or box, with `counts` along the axes.

    With `like`, it has that problem's cells, stretched to follow this one's layers, bowl and hydrophones.
    """
    bowls = [name for name, source in problem.transducer.items() if source.radius_of_curvature]
    if len(bowls) > 1:
        raise InputError("transducer: a built-in mesh takes one bowl; draw more in Gmsh.")
    kind, order = problem.mesh.kind_of_cell, 2 if bowls else 1
    lines = [_grid_lines(like or problem, axis, count) for axis, count in enumerate(counts)]
    axes = [np.interp(np.arange(order * (len(own) - 1) + 1) / order, np.arange(len(own)), own) for own in lines]
    shape = [len(axis) for axis in axes]
    cell_numbers, nodes = _own_cells(shape, kind, order, comm)
    point_numbers, cells = np.unique(nodes, return_inverse=True)
    cells, indices = cells.reshape(nodes.shape), np.unravel_index(point_numbers, shape)

    middle = axes[0][indices[0]][cells].mean(axis=1)
    regions = {
        name: np.flatnonzero((middle > region.layer[0]) & (middle < region.layer[1]))
        for name, region in (like or problem).region.items()
        if region.layer
    }
    facets = cells[:, reference.facet_vertices(kind)]
    boundaries = {
        name: np.argwhere((index == end)[facets].all(axis=2))
        for names, index, count in zip(SIDES, indices, shape, strict=False)
        for name, end in zip(names, (0, count - 1), strict=True)
    }
    if like is not None:
        axes = [np.interp(axes[axis], own, stretched(own, axis, like, problem)) for axis, own in enumerate(lines)]
    points = np.column_stack([own[index] for own, index in zip(axes, indices, strict=True)])
    for name in bowls:
        points = _hollowed(problem, name, points, axes, fits_rim)
    return LocalPartition(comm, Geometry(points, cells, kind, order, regions, boundaries), cell_numbers, point_numbers)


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


def _own_cells(shape: list[int], cell_type: str, order: int, comm: Communicator) -> tuple[Array, Array]:
    """The numbers of this rank's cells and of their nodes, in a grid of points of this shape."""
    counts, nodes = [(n - 1) // order for n in shape], order * reference.lagrange(cell_type, order, even=True).points
    if cell_type in TENSOR_CELLS:
        patterns = [nodes]
    else:  # one simplex for each way of walking the axes from corner to corner
        patterns = [nodes @ np.cumsum(walk, axis=0) for walk in itertools.permutations(np.eye(len(shape)))]
    offsets = np.ravel_multi_index(np.rint(patterns).astype(int).T, shape).T
    numbers = own_block(math.prod(counts) * len(patterns), comm)
    box, pattern = np.divmod(numbers, len(patterns))
    first = np.ravel_multi_index(order * np.array(np.unravel_index(box, counts)), shape)
    return numbers, np.reshape(first, (-1, 1)) + offsets[pattern]


def _projected(height: Callable[[Array], Array], axes: list[Array], across: Array) -> Array:
    """The least-squares fit of a height about the origin, by the quadratic cells of a plane grid, at some nodes.

    The rim is a kink that cuts across cells. Unlike interpolation, this leaves an error there that waves cannot see.
    """
    within = (np.arange(_RIM_SAMPLES) + 0.5) / _RIM_SAMPLES
    shapes = np.column_stack([(1 - within) * (1 - 2 * within), 4 * within * (1 - within), within * (2 * within - 1)])
    samples, fits = [], []
    for nodes in axes:
        sizes = np.diff(nodes[::2])
        basis = np.zeros((len(sizes), _RIM_SAMPLES, len(nodes)))
        for cell in range(len(sizes)):
            basis[cell, :, 2 * cell : 2 * cell + 3] = shapes
        weighted, plain = ((basis * own).reshape(-1, len(nodes)) for own in (sizes[:, None, None], 1))
        samples.append(nodes[:-1:2, None] + sizes[:, None] * within)
        fits.append(np.linalg.solve(weighted.T @ plain, weighted.T))
    rows = np.concatenate([height(np.hypot(own[:, None], samples[1].ravel())) @ fits[1].T for own in samples[0]])
    return (fits[0] @ rows)[tuple(map(np.searchsorted, axes, across.T))]


def _hollowed(problem: Problem, name: str, points: Array, axes: list[Array], fits_rim: bool) -> Array:
    """Push the side inwards up to the plane of the rim, all but the bowl, and ease that off with depth.

    `axes` are the grid's lines, whose far end a fit may have moved. With `fits_rim`, the shape is fitted in 3D; else it
    is interpolated.
    """
    bowl = problem.transducer[name]
    assert bowl.centre and bowl.diameter and bowl.radius_of_curvature
    axis, end = side_of(bowl.boundary)
    face, opposite = axes[axis][[-end, end - 1]]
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

    if fits_rim and len(axes) == 3:
        sag = _projected(height, [own - bowl.centre[index] for index, own in enumerate(axes) if index != axis], across)
    else:
        sag = height(np.linalg.norm(across, axis=1))
    moved = points.copy()
    moved[:, axis] += (1 - 2 * end) * sag * np.maximum(1 - np.abs(points[:, axis] - face) / room, 0)
    return moved
