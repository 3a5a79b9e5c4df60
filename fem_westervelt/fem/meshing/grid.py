"""The built-in structured meshes. Cell faces lie on the interfaces of layered media, and a side can form a bowl."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import Communicator
from ...physics.local import medium_indices
from ...physics.mesh import SIDES, TENSOR_CELLS, Geometry, side_of
from ...physics.problem import Problem
from .. import reference
from .collectives import local_indices
from .local_partition import LocalPartition
from .stretching import layer_faces, stretched_lines

_BOWL_SAMPLES_PER_EDGE = 12  # The least-squares fit of a bowl samples each cell at this many points along each axis.
_MAX_OVERSIZE = 1.25  # A cell in a layer may span this many times the wavelengths that were planned for a cell.
_RIM_CLEARANCE = 0.7  # A grid line follows a rim only if no other is within so many cells, which would leave a sliver.


def built_in_partition(
    problem: Problem,
    counts: list[int],
    comm: Communicator,
    like: Problem | None = None,
    fits_bowl: bool = True,
    splits_layers: bool = False,
) -> LocalPartition:
    """Return this rank's block of cells of the problem's interval, rectangle or box.

    Args:
        counts: The number of cells along each axis.
        like: Take this other problem's cells, and stretch them to follow the layers, bowl and hydrophones of `problem`.
        fits_bowl: Approximate a 3D bowl by least squares, and not by interpolation.
        splits_layers: Add cells to a thin layer whose share of `counts` would leave its cells too long for the wave.
    """
    bowls = [name for name, source in problem.baffled.items() if source.radius_of_curvature]
    if len(bowls) > 1:
        raise InputError("transducer: a built-in mesh takes one bowl; draw more in Gmsh.")
    cell_type = problem.mesh.kind_of_cell
    order = 2 if bowls else 1
    grid_lines = [_grid_lines(like or problem, axis, count, splits_layers) for axis, count in enumerate(counts)]
    coordinates = [
        np.interp(np.arange(order * (len(lines) - 1) + 1) / order, np.arange(len(lines)), lines) for lines in grid_lines
    ]
    shape = [len(values) for values in coordinates]
    cell_numbers, nodes = _local_cells(shape, cell_type, order, comm)
    point_numbers, cells = np.unique(nodes, return_inverse=True)
    cells = cells.reshape(nodes.shape)
    indices = np.unravel_index(point_numbers, shape)

    centre_x = coordinates[0][indices[0]][cells].mean(axis=1)
    regions = {
        name: np.flatnonzero((centre_x > region.layer[0]) & (centre_x < region.layer[1]))
        for name, region in (like or problem).region.items()
        if region.layer
    }
    facets = cells[:, reference.facet_vertices(cell_type)]
    boundaries = {
        name: np.argwhere((index == end)[facets].all(axis=2))
        for names, index, count in zip(SIDES, indices, shape, strict=False)
        for name, end in zip(names, (0, count - 1), strict=True)
    }
    if like is not None:
        for axis, lines in enumerate(grid_lines):
            coordinates[axis] = np.interp(coordinates[axis], lines, stretched_lines(lines, axis, like, problem))
    points = np.column_stack([values[index] for values, index in zip(coordinates, indices, strict=True)])
    if bowls:
        points = _with_bowl(problem, bowls[0], points, coordinates, fits_bowl)
    geometry = Geometry(points, cells, cell_type, order, regions, boundaries)
    return LocalPartition(comm, geometry, cell_numbers, point_numbers)


def _grid_lines(problem: Problem, axis: int, count: int, splits_layers: bool) -> Array:
    """Return the cell faces along an axis. They lie on interfaces, voxel faces and rims, and are even between those."""
    low, high = problem.mesh.corners[:, axis]
    size = (high - low) / count
    wanted = [(face, 1e-9 * (high - low)) for face in layer_faces(problem, axis)]
    if problem.medium.image is not None:
        planes = problem.medium.image.planes(axis, low, high)
        if len(planes) < count:
            wanted += [(plane, 0.0) for plane in planes]
    for source in problem.transducer.values():
        # The pressure has a kink across a transparent face, which the elements can follow only at a cell's side.
        if source.centre and source.aligned_axis == axis and not (source.radius_of_curvature or source.array):
            wanted.append((source.centre[axis], _RIM_CLEARANCE * size))
    for source in problem.baffled.values():
        if source.diameter and source.centre and side_of(source.side)[0] != axis:
            wanted += [(source.centre[axis] + sign * source.diameter / 2, _RIM_CLEARANCE * size) for sign in (-1, 1)]
    breaks = [low, high]
    for position, clearance in wanted:
        if low < position < high and np.abs(np.array(breaks) - position).min() > clearance:
            breaks.append(position)
    breaks.sort()
    lengths = np.diff(breaks)
    counts = np.maximum(1, (lengths / size).astype(int))
    while counts.sum() < count:
        counts[np.argmax(lengths / counts)] += 1
    if splits_layers and layer_faces(problem, axis):
        middles = np.tile(problem.mesh.corners.mean(axis=0), (len(lengths), 1))
        middles[:, axis] = breaks[:-1] + lengths / 2
        speeds = np.array([medium.bounds("sound_speed", problem.mesh.corners)[0] for medium in problem.media])
        longest = _MAX_OVERSIZE * size * speeds[medium_indices(problem, middles)] / speeds.min()
        counts = np.maximum(counts, np.ceil(lengths / longest).astype(int))
    pieces = [np.linspace(*ends, n + 1)[1:] for ends, n in zip(itertools.pairwise(breaks), counts, strict=True)]
    return np.concatenate([[low], *pieces])


def _local_cells(shape: list[int], cell_type: str, order: int, comm: Communicator) -> tuple[Array, Array]:
    """Return the global numbers of this rank's cells and of their nodes, in a grid of points of the given shape."""
    counts = [(points - 1) // order for points in shape]
    nodes = order * reference.lagrange(cell_type, order, equispaced=True).points
    if cell_type in TENSOR_CELLS:
        patterns = [nodes]
    else:  # Kuhn's triangulation of a box has one simplex for each permutation of the axes.
        patterns = [nodes @ np.cumsum(edges, axis=0) for edges in itertools.permutations(np.eye(len(shape)))]
    offsets = np.ravel_multi_index(np.rint(patterns).astype(int).T, shape).T
    numbers = local_indices(math.prod(counts) * len(patterns), comm)
    box, pattern = np.divmod(numbers, len(patterns))
    first_point = np.ravel_multi_index(order * np.array(np.unravel_index(box, counts)), shape)
    return numbers, np.reshape(first_point, (-1, 1)) + offsets[pattern]


def _with_bowl(problem: Problem, name: str, points: Array, coordinates: list[Array], fits_bowl: bool) -> Array:
    """Return the points with a side pushed inwards, so that it forms the bowl and a baffle in the plane of its rim.

    The displacement falls linearly to 0 at the next interface or the far side. `coordinates` are the grid's along each
    axis, whose ends a fit may have moved.
    """
    bowl = problem.transducer[name]
    assert bowl.centre and bowl.diameter and bowl.radius_of_curvature
    axis, end = side_of(bowl.side)
    face, opposite = coordinates[axis][[-end, end - 1]]
    free_depth = min(abs(plane - face) for plane in [opposite, *layer_faces(problem, axis)])
    radius, rim = bowl.radius_of_curvature, bowl.diameter / 2
    depth = radius - np.sqrt(radius**2 - rim**2)
    if free_depth < 1.5 * depth:
        raise InputError(
            f"transducer.{name}: the bowl is {depth:.3g} m deep, and needs 1.5 times that before the next layer "
            "or the far side. Move the layer or lengthen the mesh."
        )

    def height(distance: Array) -> Array:
        return radius - np.sqrt(radius**2 - np.minimum(distance, rim) ** 2)

    lateral = np.delete(points - bowl.centre, axis, axis=1)
    if fits_bowl and len(coordinates) == 3:
        plane_grid = [values - bowl.centre[index] for index, values in enumerate(coordinates) if index != axis]
        heights = _l2_projection(height, plane_grid, lateral)
    else:
        heights = height(np.linalg.norm(lateral, axis=1))
    displaced = points.copy()
    displaced[:, axis] += (1 - 2 * end) * heights * np.maximum(1 - np.abs(points[:, axis] - face) / free_depth, 0)
    return displaced


def _l2_projection(height: Callable[[Array], Array], plane_grid: list[Array], nodes: Array) -> Array:
    """Project a radial function on to the biquadratic cells of a plane grid, and return the values at some nodes.

    The rim is a kink that cuts across cells. Unlike interpolation, this leaves an error there that waves cannot see.
    """
    t = (np.arange(_BOWL_SAMPLES_PER_EDGE) + 0.5) / _BOWL_SAMPLES_PER_EDGE
    shapes = np.column_stack([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)])
    samples, projections = [], []
    for coordinates in plane_grid:
        sizes = np.diff(coordinates[::2])
        basis = np.zeros((len(sizes), len(t), len(coordinates)))
        for cell in range(len(sizes)):
            basis[cell, :, 2 * cell : 2 * cell + 3] = shapes
        weighted = (basis * sizes[:, None, None]).reshape(-1, len(coordinates))
        samples.append(coordinates[:-1:2, None] + sizes[:, None] * t)
        projections.append(np.linalg.solve(weighted.T @ basis.reshape(weighted.shape), weighted.T))
    rows = [height(np.hypot(strip[:, None], samples[1].ravel())) @ projections[1].T for strip in samples[0]]
    return (projections[0] @ np.concatenate(rows))[tuple(map(np.searchsorted, plane_grid, nodes.T))]
