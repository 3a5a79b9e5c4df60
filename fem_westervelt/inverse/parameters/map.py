"""An unknown map of B/A or of the sound speed as a `Parameter`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Sparse
from ...errors import InputError
from ...models.protocol import Variation
from ...physics.local import medium_indices, medium_paths, speed_range
from ...physics.paths import value_at
from ...physics.problem import Problem
from ...physics.uncertain_numbers import ActsOn
from ...planning.sources import driving_frequency
from ...quantities.coefficient import UnknownMap, is_true_at
from ...quantities.voxel_field import VoxelField
from .protocol import GaussianPrior, Parameter

# Transmitted waves show no finer detail than this. The phase tells more of the speed than the harmonics do of B/A.
_PIXELS_PER_WAVELENGTH = {"b_over_a": 2, "sound_speed": 3}
_FEWEST_PIXELS_ACROSS = {1: 100, 2: 24, 3: 12}  # By the dimension. They serve where the waves are long.
_MOST_DEFAULT_PIXELS, _MOST_PIXELS = 30_000, 1_000_000
_MOST_PIXELS_WITH_EDGES = 40_000  # That prior's deviations take a sparse solve for each pixel.
_LEAST_STD = 1e-12
_SEARCH_POINTS = 250_000  # The box around the fitted part is found from so many samples of the domain.


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """A regular grid of points, of which some are fitted. A vector holds a value for each of those, in C order.

    Attributes:
        first: The coordinates of the first point, in metres.
        spacing: The distance between neighbours along every axis, in metres.
        is_fitted: Its shape is that of the grid.
    """

    first: Array
    spacing: float
    is_fitted: Array

    @property
    def points(self) -> Array:
        """All points of the grid, with the shape (points, dimension)."""
        return self.first + self.spacing * np.argwhere(np.ones(self.is_fitted.shape))

    @cached_property
    def extent(self) -> float:
        """The longest side of the box around the fitted points."""
        return self.spacing * float(1 + np.ptp(np.argwhere(self.is_fitted), axis=0).max())

    def filled(self, values: Array, elsewhere: float = 0.0) -> Array:
        """Return the values on the whole grid. Any axes after their first come last."""
        image = np.full((*self.is_fitted.shape, *values.shape[1:]), elsewhere, dtype=values.dtype)
        image[self.is_fitted] = values
        return image

    def field(self, values: Array, elsewhere: float = 0.0) -> VoxelField:
        voxel = np.full(len(self.first), self.spacing)
        return VoxelField(self.filled(values, elsewhere), voxel, self.first - voxel / 2)


class MapParameter(Parameter):
    """The values of a coefficient at the fitted points of a grid, in SI units. It is multilinear between the points.

    Its `prior` has no independent components, since it is all a Gaussian process, which `inverse.maps` chooses.

    Attributes:
        path: The dotted path of the coefficient within a shot, whose last word is its `key`.
        stated: What the user stated of it.
        limits: The range that a fit may not leave. The models have room for no other speed.
    """

    acts_on = ActsOn.SYSTEM

    def __init__(self, name: str, path: str, shots: dict[str, Problem]) -> None:
        self.name, self.path, self.shots = name, path, list(shots)
        medium_path, _, self.key = path.rpartition(".")
        shot = next(iter(shots.values()))
        self.stated: UnknownMap = value_at(shot, path)
        if self.stated.std < _LEAST_STD:
            raise InputError(f"{name}.std: is too small to compute with. For a known value, give the number alone.")
        self.grid = _pixel_grid(self, list(shots.values()))
        self.size = int(self.grid.is_fitted.sum())
        if self.stated.prior == "edges" and self.size > _MOST_PIXELS_WITH_EDGES:
            raise InputError(
                f'{name}.prior: "edges" takes {_MOST_PIXELS_WITH_EDGES:,} pixels at most; raise pixel_size.'
            )
        for region, where in self.stated.regions.items():
            if not is_true_at(where, self.grid.points[self.grid.is_fitted.ravel()]).any():
                raise InputError(
                    f"{name}.regions.{region}: holds no fitted pixel. Its x, y and z are in metres; check it."
                )
        self.start = np.full(self.size, self.stated.mean)
        self.prior = GaussianPrior(self.start, np.zeros((self.size, 0)), np.zeros(0))
        low, high = value_at(shot, medium_path).bounds(self.key, shot.mesh.corners)
        self.limits = (low, high) if self.key == "sound_speed" else (-2.0, np.inf)
        self._latest: tuple[Array, VoxelField] | None = None

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        # The same values give the same object, by which a model knows that it need not be rebuilt.
        if self._latest is None or not np.array_equal(self._latest[0], values):
            self._latest = values.copy(), self.grid.field(values, self.stated.mean)
        return variation.with_changes({self.path: self._latest[1]})

    def limit_step(self, values: Array, target: Array) -> Array:
        return np.clip(target, *self.limits)

    def interpolation(self, points: Array) -> Sparse:
        """Return the derivative of the coefficient at some points with respect to the values, shape (points, size)."""
        return self.grid.field(self.start).interpolation_matrix(points)[:, np.flatnonzero(self.grid.is_fitted)]


def _pixel_grid(parameter: MapParameter, shots: list[Problem]) -> PixelGrid:
    """Return a grid around the part in which the map is fitted. Its outermost points are fixed, or beyond the mesh."""
    name, stated, medium_path = parameter.name, parameter.stated, parameter.path.rpartition(".")[0]
    all_corners = np.concatenate([shot.mesh.corners for shot in shots])
    corners = np.array([all_corners.min(axis=0), all_corners.max(axis=0)])
    dimension = corners.shape[1]
    layouts = {(shot.mesh.corners.tobytes(), repr(shot.region)): shot for shot in shots}.values()

    def is_fitted_at(points: Array) -> Array:
        inside = np.zeros(len(points), bool)
        for shot in layouts:
            inside |= medium_indices(shot, np.clip(points, *shot.mesh.corners)) == medium_paths(shot).index(medium_path)
        return inside & stated.is_fitted_at(np.clip(points, *corners))

    count = round(_SEARCH_POINTS ** (1 / dimension))
    step = np.ptp(corners, axis=0) / count
    samples = corners[0] + step * (0.5 + np.argwhere(np.ones([count] * dimension)))
    samples = samples[is_fitted_at(samples)]
    if not len(samples):
        raise InputError(f"{name}.where: is true nowhere in its medium. Its x, y and z are in metres; check it.")
    low, high = samples.min(axis=0) - step / 2, samples.max(axis=0) + step / 2
    volume = len(samples) * np.prod(step)

    spacing = stated.pixel_size
    if spacing is None:
        wavelength = min(speed_range(shot)[0] / (driving_frequency(shot) or 1e-300) for shot in shots)
        spacing = wavelength / _PIXELS_PER_WAVELENGTH[parameter.key]
        spacing = min(spacing, (high - low).max() / _FEWEST_PIXELS_ACROSS[dimension])
        spacing = float(f"{max(spacing, (volume / _MOST_DEFAULT_PIXELS) ** (1 / dimension)):.2g}")
    if np.prod(np.maximum((high - low) / spacing, 1)) > _MOST_PIXELS:
        raise InputError(f"{name}.pixel_size: gives more than {_MOST_PIXELS:,} pixels; raise it, or check its unit.")
    # The points are whole multiples of the spacing. There is one more at each end, unless that is a wall of the mesh.
    first, last = np.floor(low / spacing + 1e-6), np.ceil(high / spacing - 1e-6)
    first = first - (first * spacing > corners[0] + 1e-6 * spacing)
    last = last + (last * spacing < corners[1] - 1e-6 * spacing)
    whole = PixelGrid(first * spacing, spacing, np.ones((last - first + 1).astype(int), bool))
    is_fitted = is_fitted_at(whole.points).reshape(whole.is_fitted.shape)
    if is_fitted.sum() < 2 or spacing > (high - low).max():
        raise InputError(f"{name}.pixel_size: leaves fewer than two pixels; lower it, or check its unit.")
    return PixelGrid(whole.first, spacing, is_fitted)


def map_parameters(problem: Problem) -> list[MapParameter]:
    """Return a parameter for each unknown map, those of B/A first. Shots share it, unless one states it for itself."""
    found: dict[str, tuple[str, dict[str, Problem]]] = {}
    for key in _PIXELS_PER_WAVELENGTH:
        for shot_name, shot in problem.shots.items():
            for medium_path, medium in zip(medium_paths(shot), shot.media, strict=True):
                if isinstance(getattr(medium, key), UnknownMap):
                    path = f"{medium_path}.{key}"
                    overridden = problem.shot[shot_name].overridden_keys if shot_name else ()
                    is_private = any(f"{each}.".startswith(f"{path}.") or each == medium_path for each in overridden)
                    name = f"shot.{shot_name}.{path}" if is_private else path
                    found.setdefault(name, (path, {}))[1][shot_name] = shot
    return [MapParameter(name, path, shots) for name, (path, shots) in found.items()]
