"""The properties of the media at the points where a scheme reads them."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Array
from ..parallel import on_each_rank
from ..physics.local import property_at
from ..physics.medium import COEFFICIENT_KEYS
from ..physics.nonlinearity import pieces_of
from ..physics.problem import Problem
from ..quantities.coefficient import UnknownMap, varies
from .averaged_media import AVERAGED_KEYS, average_over_cells
from .quadrature import Quadrature
from .space import Space

_POINTS_PER_CHUNK = 2**16  # This bounds the temporary arrays of a formula or an image.


def any_varies(problem: Problem, *keys: str) -> bool:
    """Return whether any medium has one of these keys varying in space."""
    return any(key in medium.varying_keys for medium in problem.media for key in keys)


class Coefficients:
    """The media's properties at the nodes. Index it by a key of `Medium`. Construction is collective.

    Args:
        quadrature: Its points take the place of the nodes.
        known: The properties of a similar problem at the same points. What has not changed is taken from there.

    Attributes:
        medium_slices: The points of each medium.
    """

    def __init__(
        self, space: Space, problem: Problem, quadrature: Quadrature | None = None, known: "Coefficients | None" = None
    ) -> None:
        self.problem, self.medium_slices = problem, (quadrature or space).medium_slices
        points = quadrature.positions() if quadrature else space.points

        varying = [key for key in COEFFICIENT_KEYS if any_varies(problem, key)]
        changed = {key for key in COEFFICIENT_KEYS if not (known and _is_same(key, problem, known.problem))}
        self._averaged_media: set[int] = _media_to_average(problem, known)
        if known and known._averaged_media and changed & AVERAGED_KEYS:  # Their averages depend on each other.
            changed |= AVERAGED_KEYS

        def values(key: str) -> Array:
            return known[key] if known and key not in changed else self._sample(key, points)

        self._varying = on_each_rank(space.comm, lambda: {key: values(key) for key in varying})
        if changed & AVERAGED_KEYS:
            average_over_cells(space, quadrature, problem, self._varying, self._averaged_media)

    def _sample(self, key: str, points: Array) -> Array:
        values = np.empty(len(points))
        for medium, in_medium in enumerate(self.medium_slices):
            for first in range(in_medium.start, in_medium.stop, _POINTS_PER_CHUNK):
                chunk = slice(first, min(first + _POINTS_PER_CHUNK, in_medium.stop))
                values[chunk] = property_at(self.problem, key, points[chunk], np.full(chunk.stop - first, medium))
        return values

    def __getitem__(self, key: str) -> Array:
        if key in self._varying:
            return self._varying[key]
        anywhere = np.zeros((1, self.problem.mesh.dimension))
        counts = [in_medium.stop - in_medium.start for in_medium in self.medium_slices]
        return np.repeat([medium.at(key, anywhere)[0] for medium in self.problem.media], counts)

    @property
    def varying_values(self) -> list[Array]:
        """The values of each key that varies."""
        return list(self._varying.values())

    @property
    def compressibility(self) -> Array:
        """1 / ρc², in 1/Pa."""
        return 1 / (self["density"] * self["sound_speed"] ** 2)

    @cached_property
    def f_scale(self) -> Array | None:
        """The factor on each medium's `f_shape`, or None if it is 1 in all media."""
        if not any(medium.f_varies for medium in self.problem.media):
            return None
        scale = (2 + self["b_over_a"]) * self.compressibility
        for medium, in_medium in zip(self.problem.media, self.medium_slices, strict=True):
            slope_at_rest = pieces_of(medium.f_shape)(np.zeros(1), derivative=2)[0, 0]
            scale[in_medium] = scale[in_medium] / slope_at_rest if medium.f_varies else 1
        return scale

    def shifted(self, key: str, points: slice, change: float) -> Self:
        """Return a copy in which a key that varies is greater by `change` at some of the points."""
        result, values = copy.copy(self), self[key].copy()
        values[points] += change
        result._varying = self._varying | {key: values}
        vars(result).pop("f_scale", None)
        return result


def _media_to_average(problem: Problem, known: Coefficients | None) -> set[int]:
    """Return the media that may be rough. One whose map of c is fitted is left out: its derivatives are by samples."""
    media = {index for index, medium in enumerate(problem.media) if AVERAGED_KEYS & set(medium.varying_keys)}
    speeds = [medium.sound_speed for medium in problem.media]
    if known is None:
        return {index for index in media if not isinstance(speeds[index], UnknownMap)}
    before = [medium.sound_speed for medium in known.problem.media]
    fitted = {index for index in media if varies(speeds[index]) and speeds[index] != before[index]}
    return known._averaged_media & media - fitted


def _is_same(key: str, problem: Problem, other: Problem) -> bool:
    return all(getattr(one, key) == getattr(two, key) for one, two in zip(problem.media, other.media, strict=True))
