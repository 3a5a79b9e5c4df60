"""The effective properties at the nodes, where a medium changes faster than the nodes can follow.

Sampling a sharp image at the nodes aliases: a layer of bone becomes thicker or thinner by up to their spacing. A
spectral element integrates a property q times a smooth field as Σ wᵢ qᵢ fieldᵢ. With

    qᵢ = ∫ q φᵢ / wᵢ,

that sum is exact for every polynomial of the element, however rough q is. The properties that are averaged so are those
which multiply a continuous field: the compressibility 1 / ρc², its lossy part, and the density. The density multiplies
the velocity, which is continuous across a layer but not along it, so waves that cross a layer gain the most.
"""

import functools
import itertools
from collections.abc import Collection, Mapping

import numpy as np

from ..arrays import Array
from ..parallel import any_rank, on_each_rank
from ..physics.local import extremes_by_medium, property_at
from ..physics.mesh import TENSOR_CELLS
from ..physics.problem import Problem
from ..quantities.voxel_field import VoxelField
from . import reference
from .space import Space

# A loss enters the compressibility as its value over ρ and this power of c.
_SPEED_POWERS = {"attenuation": 1, "diffusivity": 4}

# These are heuristics. The first two are relative differences between a cell's averages and its values at the nodes.
_SMOOTH = 1e-4  # Below this, a cell keeps the values at its nodes.
_SHARP = 5e-3  # Above this, it is integrated again with more points.
_POINTS_PER_VOXEL, _SHARP_POINTS_PER_VOXEL = 1.5, {1: 64, 2: 4, 3: 2}  # along an axis, by dimension
_MAX_POINTS_PER_NODE = {1: 64, 2: 4, 3: 2}  # along an axis, by dimension
_FLOOR = 0.5  # of a cell's least value; an average that undershot further would shorten the time step
_POINTS_PER_CHUNK = 2**15  # This bounds the temporary arrays.


def average_over_cells(space: Space, problem: Problem, nodal: dict[str, Array], media: Collection[int]) -> None:
    """Replace the values at the nodes by effective ones, in place, wherever some media are not smooth. Collective.

    Args:
        nodal: The values at the nodes of each key that varies in any medium.
        media: The indices in `problem.media` of the media to average.
    """
    if space.cell_type not in TENSOR_CELLS:
        return
    for index in media:
        if set(problem.media[index].varying_keys) - {"b_over_a"}:
            _MediumAverage(space, problem, index, nodal).apply()


class _MediumAverage:
    """The averaging of one medium. A *quantity* is the compressibility, the density, or a varying loss as above."""

    def __init__(self, space: Space, problem: Problem, index: int, nodal: dict[str, Array]) -> None:
        self._space, self._problem, self._index, self._nodal = space, problem, index, nodal
        self._medium = medium = problem.media[index]
        self._keys = [key for key in medium.varying_keys if key != "b_over_a"]
        self._losses = [key for key in self._keys if key in _SPEED_POWERS]
        images = [value for key in self._keys if isinstance(value := getattr(medium, key), VoxelField)]
        self._voxel = min((float(image.voxel.min()) for image in images), default=np.inf)
        self._has_function = len(images) < len(self._keys)

    def apply(self) -> None:
        space = self._space
        nodes, changes = on_each_rank(space.comm, self._changes_by_cell)
        if not any_rank(space.comm, len(nodes) > 0):
            return
        # A node between cells takes the mean of theirs, by volume. Only this medium's nodes contribute to the sums.
        cells = np.flatnonzero(space.medium == self._index)
        volumes = np.zeros(space.nodes)
        for chunk in space.chunks(cells):
            np.add.at(volumes, space.cell_nodes[chunk], self._volumes(chunk)[:, None])
        volumes = space.add_copies(volumes)
        has_changed = space.add_copies(np.bincount(nodes, minlength=space.nodes).astype(float)) > 0
        in_medium = space.medium_slices[self._index]
        changed = in_medium.start + np.flatnonzero(has_changed[in_medium])
        quantities = self._at_nodes(changed)
        for quantity, change in zip(quantities, changes, strict=True):
            quantity += (
                space.add_copies(np.bincount(nodes, change, space.nodes).astype(float))[changed] / volumes[changed]
            )
        self._store(changed, quantities)

    def _changes_by_cell(self) -> tuple[Array, Array]:
        """Return the nodes of each rough cell, and the change of each quantity there times the cell's volume."""
        space = self._space
        found_nodes, found_changes = [np.zeros(0, np.int32)], [np.zeros((2 + len(self._losses), 0))]
        for cells in space.chunks(np.flatnonzero(space.medium == self._index)):
            nodes = space.cell_nodes[cells]
            at_nodes = self._at_nodes(nodes)
            scales = np.concatenate([at_nodes[:2].max(axis=2), np.tile(self._loss_scales[:, None], len(cells))])
            averages = self._averages(cells, is_sharp=False)
            roughness = (np.abs(averages - at_nodes).max(axis=2) / scales).max(axis=0)
            averages[:, roughness > _SHARP] = self._averages(cells[roughness > _SHARP], is_sharp=True)
            rough = roughness > _SMOOTH
            found_nodes.append(nodes[rough].ravel())
            changes = (averages - at_nodes)[:, rough] * self._volumes(cells)[rough, None]
            found_changes.append(changes.reshape(len(changes), -1))
        return np.concatenate(found_nodes), np.concatenate(found_changes, axis=1)

    def _averages(self, cells: Array, is_sharp: bool) -> Array:
        """Return each quantity's averages in some cells, shape (quantities, cells, nodes per cell)."""
        space, dimension = self._space, self._space.dimension
        averages = np.empty((2 + len(self._losses), len(cells), space.element.dim))
        voxels = np.ptp(space.geometry_nodes(cells), axis=1).max(axis=1) / self._voxel
        wanted = np.ceil(voxels * (_SHARP_POINTS_PER_VOXEL[dimension] if is_sharp else _POINTS_PER_VOXEL) - 1e-6)
        most = _MAX_POINTS_PER_NODE[dimension] * (space.degree + 1)
        fewest = (most if self._has_function else 2 * (space.degree + 1)) if is_sharp else space.degree + 1
        counts = np.clip(wanted, fewest, most).astype(int)
        for count in np.unique(counts).tolist():
            points, matrix, weights = _averaging_rule(space.cell_type, space.degree, count)
            chosen, size = np.flatnonzero(counts == count), max(1, _POINTS_PER_CHUNK // len(points))
            for part in np.split(chosen, range(size, len(chosen), size)):
                positions = space.positions(cells[part], points).reshape(-1, dimension)
                media = np.full(len(positions), self._index)
                values = {key: property_at(self._problem, key, positions, media) for key in self._keys}
                samples = self._quantities(values).reshape(len(averages), len(part), -1)
                averages[:, part] = _above(_FLOOR * samples.min(axis=2, keepdims=True), samples @ matrix, weights)
        return averages

    def _volumes(self, cells: Array) -> Array:
        centre = np.full((1, self._space.dimension), 0.5)
        return reference.inverse_and_volume(self._space.jacobians(cells, centre))[1][:, 0]

    def _at_nodes(self, nodes: Array) -> Array:
        return self._quantities({key: self._nodal[key][nodes] for key in self._keys})

    def _quantities(self, values: Mapping[str, Array]) -> Array:
        """Return the quantities along a new first axis, given the values of the keys that vary."""
        speed, density = values.get("sound_speed", self._medium.sound_speed), values.get("density", self._medium.rho)
        losses = [values[key] / (density * speed ** _SPEED_POWERS[key]) for key in self._losses]
        return np.array(np.broadcast_arrays(1 / (density * speed**2), density, *losses))

    @functools.cached_property
    def _loss_scales(self) -> Array:
        """About the greatest value of each loss's quantity. A change counts relative to it, as a loss may be 0."""
        strongest = extremes_by_medium(self._problem)[self._index][-1]
        scales = self._quantities({key: np.array(getattr(strongest, key)) for key in self._keys})[2:]
        return np.where(scales > 0, scales, np.inf)

    def _store(self, nodes: Array, quantities: Array) -> None:
        """Set the keys that vary from the quantities. If c is uniform, it stays so, and ρ gives the right impedance."""
        compressibility, density, *losses = quantities
        speed = 1 / np.sqrt(density * compressibility) if "sound_speed" in self._keys else self._medium.sound_speed
        density = np.sqrt(density / compressibility) / speed
        values = {"sound_speed": speed, "density": density}
        for key, loss in zip(self._losses, losses, strict=True):
            values[key] = np.maximum(loss, 0) * density * speed ** _SPEED_POWERS[key]
        for key in self._keys:
            self._nodal[key][nodes] = values[key]


@functools.cache
def _averaging_rule(cell_type: str, degree: int, count: int) -> tuple[Array, Array, Array]:
    """Return Gauss's points with `count` along each axis, the matrix from values there to averages, and the wᵢ."""
    element = reference.lagrange(cell_type, degree)
    abscissae, line_weights = np.polynomial.legendre.leggauss(count)
    indices = np.array(list(itertools.product(range(count), repeat=element.points.shape[1])))
    points = (abscissae[indices] + 1) / 2
    basis = reference.tabulate(element, points, with_derivatives=False)[0]
    moments = (line_weights[indices] / 2).prod(axis=1)[:, None] * basis
    weights = moments.sum(axis=0)
    return points, moments / weights, weights


def _above(floor: Array, averages: Array, weights: Array) -> Array:
    """Raise each cell's averages to its floor, and lower the others so that the cell's integral is kept."""
    excess = np.maximum(averages - floor, 0)
    kept, clipped = (averages - floor) @ weights, excess @ weights
    return floor + excess * np.divide(kept, clipped, out=np.zeros_like(kept), where=clipped > 0)[..., None]
