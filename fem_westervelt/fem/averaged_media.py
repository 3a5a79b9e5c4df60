"""The effective properties of a medium that changes faster than the nodes can follow.

Sampling a sharp image at the nodes aliases: a layer of bone becomes thicker or thinner by up to their spacing. A
spectral element integrates a property q times a smooth field as Σ wᵢ qᵢ fieldᵢ. With

    qᵢ = ∫ q φᵢ / wᵢ,

that sum is exact for every polynomial of the element, however rough q is. At Gauss points, the L² projection of q on to
those polynomials does the same.

The properties that are averaged so are those which multiply a continuous field: the compressibility 1 / ρc², its lossy
part, and the density. The density multiplies the velocity, which is continuous across a layer but not along it, so
waves that cross a layer gain the most.
"""

import functools
import itertools
from collections.abc import Collection, Mapping

import basix
import numpy as np
from scipy import special

from ..arrays import Array
from ..parallel import any_rank, on_each_rank
from ..physics.local import errors_under, extremes_by_medium, medium_paths
from ..physics.mesh import TENSOR_CELLS
from ..physics.problem import Problem
from ..quantities.voxel_field import VoxelField
from . import reference
from .box_quadrature import BoxQuadrature
from .quadrature import Quadrature
from .space import Space

# A loss enters the compressibility as its value over ρ and this power of c.
_SPEED_POWERS = {"attenuation": 1, "diffusivity": 4}
AVERAGED_KEYS = frozenset({"sound_speed", "density", *_SPEED_POWERS})

# These are heuristics. The first two are relative differences between a cell's averages and its samples.
_SMOOTH = 1e-4  # Below this, a cell keeps its samples.
_SHARP = {1: 1e-4, 2: 3e-3, 3: 1e-2}  # Above this, by dimension, it is integrated again with more points.
_POINTS_PER_VOXEL, _MAX_POINTS_PER_NODE = 1.5, 4  # along an axis, the first time
_REFINEMENT = {1: 64, 2: 3, 3: 2}  # multiplies those the second time, by dimension, unless a `BoxQuadrature` applies
_MAX_BOX_POINTS = 2**21  # in one cell
_FLOOR = 0.5  # of a cell's least value; an average that undershot further would shorten the time step
_POINTS_PER_CHUNK = 2**16  # This bounds the temporary arrays.


def average_over_cells(
    space: Space, quadrature: Quadrature | None, problem: Problem, values: dict[str, Array], media: Collection[int]
) -> None:
    """Replace the samples of some media by effective values, in place, wherever they are not smooth. Collective.

    Args:
        values: The samples of each key that varies in any medium, at the points of `quadrature` or else at the nodes.
        media: The indices in `problem.media` of the media to average.
    """
    if quadrature is None and space.cell_type not in TENSOR_CELLS:  # The nodes of a simplex are no quadrature rule.
        return
    for index in sorted(media):
        _MediumAverage(space, quadrature, problem, index, values).apply()


class _MediumAverage:
    """The averaging of one medium. A *quantity* is the compressibility, the density, or a varying loss as above."""

    def __init__(
        self, space: Space, quadrature: Quadrature | None, problem: Problem, index: int, values: dict[str, Array]
    ) -> None:
        self._space, self._problem, self._index, self._values = space, problem, index, values
        self._gauss_degree = quadrature.degree if quadrature else None
        self._cells = space.cell_order[space.medium[space.cell_order] == index]
        self._slice = (quadrature or space).medium_slices[index]
        self._corners = problem.mesh.corners
        self._medium = medium = problem.media[index]
        self._keys = [key for key in medium.varying_keys if key in AVERAGED_KEYS]
        self._losses = [key for key in self._keys if key in _SPEED_POWERS]
        images = [value for key in self._keys if isinstance(value := getattr(medium, key), VoxelField)]
        self._finest = min(images, key=lambda image: image.voxel.prod(), default=None)
        self._has_only_images = len(images) == len(self._keys)
        # The points must differ from those of the samples, or every cell would seem smooth.
        self._fewest_points = space.degree + 1 if quadrature is None else quadrature.degree // 2 + 2
        self._points_per_cell = len(self._rule(self._fewest_points)[2])

    def apply(self) -> None:
        space = self._space
        cells, points, changes = on_each_rank(space.comm, self._changes_in_rough_cells)
        if self._gauss_degree is not None:
            self._store(points, self._at(points) + changes)
        elif any_rank(space.comm, len(cells) > 0):
            # A node between cells takes the mean of theirs, by volume. Only this medium's nodes add to these sums.
            volumes = self._sum_at_nodes(space.cell_nodes[self._cells], self._volumes(self._cells))
            rough_volumes = self._volumes(cells)
            changed = self._slice.start + np.flatnonzero(self._sum_at_nodes(points, rough_volumes)[self._slice])
            totals = np.array([self._sum_at_nodes(points, change * rough_volumes)[changed] for change in changes])
            self._store(changed, self._at(changed) + totals / volumes[changed])

    def _sum_at_nodes(self, nodes: Array, terms: Array) -> Array:
        sums = np.zeros(self._space.nodes)
        np.add.at(sums, nodes, terms)
        return self._space.add_copies(sums)

    def _changes_in_rough_cells(self) -> tuple[Array, Array, Array]:
        """Return the rough cells, the points of each, and the changes there, of shape (quantities, cells, points)."""
        space, first, per_cell = self._space, self._slice.start, self._points_per_cell
        found = [(self._cells[:0], np.zeros((0, per_cell), int), self._empty_averages(0))]
        for cells in space.chunks(self._cells):
            if self._gauss_degree is None:
                points = space.cell_nodes[cells]
            else:
                points = first + np.arange(len(cells) * per_cell).reshape(-1, per_cell)
                first += points.size
            samples, averages = self._at(points), self._averages(cells, refinement=1)
            scales = np.concatenate([samples[:2].max(axis=2), np.tile(self._loss_scales[:, None], len(cells))])
            roughness = (np.abs(averages - samples).max(axis=2) / scales).max(axis=0)
            rough, sharp = roughness > _SMOOTH, roughness > _SHARP[space.dimension]
            if sharp.any():
                averages[:, sharp] = self._sharp_averages(cells[sharp])
            found.append((cells[rough], points[rough], (averages - samples)[:, rough]))
        rough_cells, rough_points, changes = zip(*found, strict=True)
        return np.concatenate(rough_cells), np.concatenate(rough_points), np.concatenate(changes, axis=1)

    def _averages(self, cells: Array, refinement: int) -> Array:
        """Return the averages in some cells by Gauss's rule, shape (quantities, cells, points)."""
        space, averages, fewest = self._space, self._empty_averages(len(cells)), self._fewest_points
        voxel = self._finest.voxel if self._finest else np.inf
        wanted = np.ceil(_POINTS_PER_VOXEL * (np.ptp(space.geometry_nodes(cells), axis=1) / voxel).max(axis=1) - 1e-6)
        counts = refinement * np.clip(wanted, fewest, _MAX_POINTS_PER_NODE * fewest).astype(int)
        for count in np.unique(counts).tolist():
            points, matrix, weights = self._rule(count)
            for part in _in_chunks(np.flatnonzero(counts == count), len(points)):
                samples = self._sample(space.positions(cells[part], points).reshape(-1, space.dimension))
                samples = samples.reshape(len(averages), len(part), -1)
                averages[:, part] = _above(_FLOOR * samples.min(axis=2, keepdims=True), samples @ matrix, weights)
        return averages

    def _sharp_averages(self, cells: Array) -> Array:
        """Return more accurate averages: voxel by voxel in the cells that are boxes, and else with more points."""
        space, image, order, averages = self._space, self._finest, self._fewest_points, self._empty_averages(len(cells))
        is_box = np.zeros(len(cells), bool)
        if image and self._has_only_images and space.cell_type in TENSOR_CELLS[1:]:
            nodes = space.geometry_nodes(cells)
            boxes = np.stack([nodes.min(axis=1), nodes.max(axis=1)], axis=1)
            fractions = (nodes - boxes[:, :1]) / np.diff(boxes, axis=1)
            expected = reference.lagrange(space.cell_type, space.order, equispaced=True).points
            point_count = BoxQuadrature.point_count(boxes, image, order)
            is_box = (np.abs(fractions - expected).max(axis=(1, 2)) < 1e-9) & (point_count <= _MAX_BOX_POINTS)
            _, matrix, weights = self._rule(order)
            for part in _in_chunks(np.flatnonzero(is_box), point_count):
                rule = BoxQuadrature(boxes[part], image, order)
                values = {key: rule.sample(getattr(self._medium, key), self._corners) for key in self._keys}
                for average, samples in zip(averages, self._quantities(values), strict=True):
                    floor = _FLOOR * samples.reshape(len(part), -1).min(axis=1, keepdims=True)
                    average[part] = _above(floor, rule.condensed(samples) @ matrix, weights)
        averages[:, ~is_box] = self._averages(cells[~is_box], _REFINEMENT[space.dimension])
        return averages

    def _rule(self, count: int) -> tuple[Array, Array, Array]:
        return _averaging_rule(self._space.cell_type, self._space.degree, self._gauss_degree, count)

    def _empty_averages(self, cells: int) -> Array:
        return np.empty((2 + len(self._losses), cells, self._points_per_cell))

    def _sample(self, positions: Array) -> Array:
        # NumPy works on whole columns several times as fast as on rows of two or three.
        positions = np.clip(np.asfortranarray(positions), *self._corners)
        with errors_under(medium_paths(self._problem)[self._index]):
            return self._quantities({key: self._medium.at(key, positions) for key in self._keys})

    def _volumes(self, cells: Array) -> Array:
        """Return about the volume of each cell, shape (cells, 1)."""
        centre = np.full((1, self._space.dimension), 0.5)
        return reference.inverse_and_volume(self._space.jacobians(cells, centre))[1]

    def _at(self, points: Array) -> Array:
        return self._quantities({key: self._values[key][points] for key in self._keys})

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

    def _store(self, points: Array, quantities: Array) -> None:
        """Set the keys that vary from the quantities. If c is uniform, it stays so, and ρ gives the right impedance."""
        compressibility, density, *losses = quantities
        speed = 1 / np.sqrt(density * compressibility) if "sound_speed" in self._keys else self._medium.sound_speed
        density = np.sqrt(density / compressibility) / speed
        values = {"sound_speed": speed, "density": density}
        for key, loss in zip(self._losses, losses, strict=True):
            values[key] = np.maximum(loss, 0) * density * speed ** _SPEED_POWERS[key]
        for key in self._keys:
            self._values[key][points] = values[key]


@functools.lru_cache(maxsize=16)
def _averaging_rule(cell_type: str, degree: int, gauss_degree: int | None, count: int) -> tuple[Array, Array, Array]:
    """Return `count` Gauss points along each axis, the matrix from values there to averages, and the averages' weights.

    The averages belong to the points of the rule of `gauss_degree`, or to the nodes if that is None.
    """
    cell = basix.CellType[cell_type]
    if cell_type in TENSOR_CELLS:
        abscissae, line_weights = special.roots_legendre(count)
        indices = np.array(list(itertools.product(range(count), repeat=1 + TENSOR_CELLS.index(cell_type))))
        points, weights = (abscissae[indices] + 1) / 2, (line_weights[indices] / 2).prod(axis=1)
    else:
        rule = basix.make_quadrature(cell, 2 * count - 1, basix.QuadratureType.gauss_jacobi)
        points, weights = map(np.asarray, rule)
    if gauss_degree is None:
        moments = weights[:, None] * reference.tabulate(reference.lagrange(cell_type, degree), points, False)[0]
        return points, moments / moments.sum(axis=0), moments.sum(axis=0)
    targets, target_weights = map(np.asarray, basix.make_quadrature(cell, gauss_degree))
    at_points, at_targets = (
        np.asarray(basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, where))
        for where in (points, targets)
    )
    return points, (weights * at_points).T @ at_targets, target_weights


def _in_chunks(cells: Array, points_per_cell: float) -> list[Array]:
    size = max(1, int(_POINTS_PER_CHUNK // points_per_cell))
    return [cells[first : first + size] for first in range(0, len(cells), size)]


def _above(floor: Array, averages: Array, weights: Array) -> Array:
    """Raise each cell's averages to its floor, and lower the others so that the cell's integral is kept."""
    excess = np.maximum(averages - floor, 0)
    kept, clipped = (averages - floor) @ weights, excess @ weights
    return floor + excess * np.divide(kept, clipped, out=np.zeros_like(kept), where=clipped > 0)[..., None]
