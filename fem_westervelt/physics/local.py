"""The properties of a problem's media at points and over its whole domain, found without a mesh or communication."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .medium import Medium
from .problem import Problem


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

        nearest = KDTree(geometry.points[geometry.cells].mean(axis=1)).query(points)[1]
        for index, name in enumerate(problem.region, 1):
            media[np.isin(nearest, geometry.regions[name])] = index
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
            try:
                values[chosen] = medium.f_scale(points[chosen]) if key == "f_scale" else medium.at(key, points[chosen])
            except InputError as error:
                raise InputError(f"{path}.{error}") from None
    return values


def local_medium(problem: Problem, point: Array) -> Medium:
    """Return the uniform medium that has the problem's properties at a point."""
    points = np.clip(np.reshape(point, (1, -1)), *problem.mesh.corners)
    index = medium_indices(problem, points)[0]
    try:
        return problem.media[index].local(points[0])
    except InputError as error:
        raise InputError(f"{medium_paths(problem)[index]}.{error}") from None


def bounding_media(problem: Problem) -> list[Medium]:
    """Return uniform media between which all properties in the domain lie; in a uniform problem, its own media."""
    corners = problem.mesh.corners
    return [extreme for medium in problem.media for extreme in medium.extremes(corners)]


def speed_range(problem: Problem) -> tuple[float, float]:
    """Return the lowest and the highest sound speed in the domain, with room for the prior of an unknown map."""
    speeds = [medium.sound_speed for medium in bounding_media(problem)]
    return min(speeds), max(speeds)
