"""The properties of a problem's media at points and over its whole domain, found without a mesh or communication."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..quantities.coefficient import SAMPLE_COUNT, sample_grid
from ..quantities.voxel_field import VoxelField
from .medium import Medium, Region
from .problem import Problem

# These limits only reveal a wrong unit.
_GAS_DENSITY = 25  # kg/m³; only a gas is lighter,
_GAS_SPEED = 1400  # m/s; and no gas is faster.
_LEAST_SPEED = 10  # m/s; no real medium is slower, though one in a problem without units may be.
_ULTRASOUND = 2e4  # Hz; a source above this shows that the problem has real units.


def medium_paths(problem: Problem) -> list[str]:
    """Return the path of each of `problem.media`: "medium", and then "region.NAME"."""
    return ["medium", *(f"region.{name}" for name in problem.region)]


def varying_paths(problem: Problem) -> list[str]:
    """Return the paths of all keys that vary in space or are unknown maps, such as "medium.sound_speed"."""
    media = zip(medium_paths(problem), problem.media, strict=True)
    return [f"{path}.{key}" for path, medium in media for key in medium.varying_keys]


def medium_indices(problem: Problem, points: Array) -> Array:
    """Return the index in `problem.media` at each point. In a mesh file a point belongs to the nearest cell."""
    media, geometry, image = np.zeros(len(points), dtype=int), problem.mesh.geometry, problem.medium.image
    if image is not None:
        labels = image.at(points)
        for index, label in enumerate(problem.labels.values(), 1):
            media[labels == label] = index
    elif geometry is None:
        for index, region in enumerate(problem.region.values(), 1):
            assert region.layer
            media[(region.layer[0] <= points[:, 0]) & (points[:, 0] <= region.layer[1])] = index
    elif problem.region:
        from scipy.spatial import KDTree  # It is slow to load.

        media = _media_of_cells(problem, KDTree(geometry.points[geometry.cells].mean(axis=1)).query(points)[1])
    return media


def _media_of_cells(problem: Problem, cells: Array) -> Array:
    assert problem.mesh.geometry
    media = np.zeros(len(cells), dtype=int)
    for index, name in enumerate(problem.region, 1):
        media[np.isin(cells, problem.mesh.geometry.regions[name])] = index
    return media


def property_at(problem: Problem, key: str, points: Array, media: Array | None = None) -> Array:
    """Return a key of the media, or "f_scale", at points of shape (points, dimension).

    A point beyond the mesh's bounding box, as in an absorbing layer, has the value of the nearest point of that box.

    Args:
        media: The index in `problem.media` of each point. By default it is looked up.
    """
    points = np.clip(points, *problem.mesh.corners) if varying_paths(problem) else points
    media = medium_indices(problem, points) if media is None else media
    values = np.empty(len(points))
    for index, (path, medium) in enumerate(zip(medium_paths(problem), problem.media, strict=True)):
        if (chosen := media == index).any():
            with errors_under(path):
                values[chosen] = medium.f_scale(points[chosen]) if key == "f_scale" else medium.at(key, points[chosen])
    return values


def local_medium(problem: Problem, point: Array) -> Medium:
    """Return the uniform medium that has the problem's properties at a point."""
    points = np.clip(np.reshape(point, (1, -1)), *problem.mesh.corners)
    index = medium_indices(problem, points)[0]
    with errors_under(medium_paths(problem)[index]):
        return problem.media[index].local(points[0])


def bounding_media(problem: Problem) -> list[Medium]:
    """Return uniform media between which all properties in the domain lie; in a uniform problem, its own media."""
    return [extreme for extremes in extremes_by_medium(problem) for extreme in extremes]


def extremes_by_medium(problem: Problem) -> list[list[Medium]]:
    """Return `Medium.extremes` of each medium, within the part of the domain that it fills."""
    if not varying_paths(problem):
        return [[medium] for medium in problem.media]
    if "_extremes" not in vars(problem):  # A plan asks many times.
        extremes = []
        for index, (path, medium) in enumerate(zip(medium_paths(problem), problem.media, strict=True)):
            with errors_under(path):
                extremes.append(medium.extremes(*_box_and_samples(problem, index)) if medium.varying_keys else [medium])
        vars(problem)["_extremes"] = extremes
    return vars(problem)["_extremes"]


def _box_and_samples(problem: Problem, index: int) -> tuple[Array, Array | None]:
    """Return a box around one of the media and points throughout it, or None if none were found."""
    corners, geometry, medium = problem.mesh.corners, problem.mesh.geometry, problem.media[index]
    if isinstance(medium, Region) and medium.layer:
        corners[:, 0] = medium.layer
        return corners, sample_grid(corners)
    if geometry is None:
        samples = sample_grid(corners)
        samples = samples[medium_indices(problem, samples) == index]
    else:
        random = np.random.default_rng(0)
        cells = random.integers(len(geometry.cells), size=SAMPLE_COUNT)
        weights = random.dirichlet(np.full(geometry.cells.shape[1], 0.5), SAMPLE_COUNT)
        samples = np.einsum("sn,sni->si", weights, geometry.points[geometry.cells[cells]])
        media = medium_indices(problem, samples) if problem.medium.image else _media_of_cells(problem, cells)
        samples = samples[media == index]
    return corners, samples if len(samples) else None


def speed_range(problem: Problem) -> tuple[float, float]:
    """Return the lowest and the highest sound speed in the domain, with room for the prior of an unknown map."""
    speeds = [medium.sound_speed for medium in bounding_media(problem)]
    return min(speeds), max(speeds)


def coefficient_warnings(problem: Problem) -> list[str]:
    """Return a warning for each image or function that seems to be in the wrong place or the wrong unit."""
    warnings, (low, high) = [], problem.mesh.corners
    for path, medium, extremes in zip(medium_paths(problem), problem.media, extremes_by_medium(problem), strict=True):
        for key in medium.varying_keys:
            if not isinstance(image := getattr(medium, key), VoxelField):
                continue
            misses = (image.corners[0] >= high).any() or (image.corners[1] <= low).any()
            if misses or ((image.voxel > high - low) & (np.array(image.values.shape) > 1)).all():
                warnings.append(
                    f"{path}.{key}: the mesh lies {'outside the image' if misses else 'in one voxel of the image'}, "
                    f"which reaches from {image.corners[0].round(9).tolist()} to {image.corners[1].round(9).tolist()} "
                    'm. Check origin and voxel_size, and write lengths like "0.5 mm".'
                )
        slowest, fastest = extremes[0], extremes[-1]
        if "density" in medium.varying_keys and fastest.rho < _GAS_DENSITY and slowest.sound_speed > _GAS_SPEED:
            warnings.append(
                f"{path}.density: is at most {fastest.rho:.3g} kg/m³, as in a gas. Give it in kg/m³, or give its "
                'image unit = "g/cm^3".'
            )
        is_ultrasound = any((source.frequency or 0) > _ULTRASOUND for source in problem.transducer.values())
        if "sound_speed" in medium.varying_keys and fastest.sound_speed < _LEAST_SPEED and is_ultrasound:
            warnings.append(
                f"{path}.sound_speed: is at most {fastest.sound_speed:.3g} m/s. Give it in m/s, or give its image "
                'unit = "mm/us".'
            )
    return warnings


@contextlib.contextmanager
def errors_under(path: str) -> Iterator[None]:
    """Prefix the path of a medium to an `InputError` that starts with one of its keys."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}.{error}") from None
