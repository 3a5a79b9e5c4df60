"""A digest of a problem, which tells whether a checkpoint belongs to it."""

import dataclasses
import hashlib
from collections.abc import Buffer, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..quantities.coefficient import UnknownMap, sample_grid, values_at
from ..quantities.description import Description
from ..quantities.formula import Formula
from ..quantities.functions import Function
from ..quantities.voxel_field import VoxelField
from .medium import Medium
from .nonlinearity import Nonlinearity, pieces_of
from .paths import find_uncertain
from .problem import Problem

# A trace's conversion shows in its values, except for its uncertain numbers, which are hashed separately.
_IGNORED_FIELDS = ("warnings", "conversion")


def fingerprint(problem: Problem, *settings: Any) -> str:
    """Return the SHA-256 of a problem and of any further settings.

    Python code cannot be compared, so a function is represented by its values at many fixed arguments. Checkpoints
    store the digest, so those arguments and the order of every class's fields must not change.
    """
    low, high = problem.mesh.corners
    points = low + (high - low) * np.random.default_rng(0).random((64, len(low)))
    times = np.linspace(0, problem.time.end, 1009)
    radii = np.linalg.norm(high - low) * np.geomspace(1e-3, 1, len(points))
    pressures = np.outer([-1, 1], np.geomspace(1e-6, 1e9, 500)).ravel()

    def serialise(value: Any) -> Iterator[Buffer]:
        if isinstance(value, Medium | UnknownMap):
            value = [(key, _identity(member, problem.mesh.corners)) for key, member in _members(value) or ()]
        if isinstance(value, Function):
            if "r" in value.names:  # An apodisation may depend on the distance from the centre of its face.
                value = Function(partial(value.evaluate, r=radii), value.names - {"r"})
            value = value.unchecked(points, times)
        elif isinstance(value, Nonlinearity):
            value = pieces_of(value)(pressures)
        if isinstance(value, np.ndarray):
            yield np.ascontiguousarray(value).data
        elif (members := _members(value)) is not None:
            for member in members:
                yield from serialise(member)
        else:
            yield repr(value).encode()

    uncertain = [path_and_value for shot in problem.shots.values() for path_and_value in find_uncertain(shot)]
    digest = hashlib.sha256()
    for chunk in serialise([problem, *settings, *uncertain]):
        digest.update(chunk)
    return digest.hexdigest()


def _identity(value: Any, corners: Array) -> Any:
    """Return what stands for one key of a medium. A few samples would miss a small inclusion in one that varies."""
    if isinstance(value, VoxelField):
        return [value.values.shape, value]
    if not isinstance(value, Function):
        return value
    if isinstance(value.evaluate, Formula) or dataclasses.is_dataclass(value.evaluate):
        return value.evaluate
    return values_at(value, sample_grid(corners))


def _members(value: Any) -> list[Any] | None:
    """Return what a container contributes to the digest, or None if the value is no container."""
    if isinstance(value, Description):
        # Unset keys do not count, so that a key added in a later release leaves old checkpoints valid.
        stated = {key: member for key, member in value if key in value.model_fields_set}
        if stated.pop("weak_terms", None):  # They need a mesh to be evaluated, so the model's identity compares them.
            stated["weak_terms"] = True
        return list(stated.items())
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.name not in _IGNORED_FIELDS]
    if isinstance(value, dict):
        return list(value.items())
    return list(value) if isinstance(value, list | tuple) else None
