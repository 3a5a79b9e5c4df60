"""A digest of a description, to tell whether a checkpoint belongs to it."""

import dataclasses
import hashlib
from collections.abc import Buffer, Iterator
from typing import Any

import numpy as np

from ..quantities.description import Description
from ..quantities.functions import Function
from .nonlinearity import Nonlinearity, pieces_of
from .paths import uncertain_within
from .problem import Problem

_APART = ("warnings", "conversion")  # the values show the conversion, but for its uncertainties


def fingerprint(problem: Problem, *more: Any) -> str:
    """Functions count by their values at many arguments, since Python code cannot be compared."""
    low, high = problem.mesh.corners
    points = low + (high - low) * np.random.default_rng(0).random((64, len(low)))
    times = np.linspace(0, problem.time.end, 1009)
    pressures = np.outer([-1, 1], np.geomspace(1e-6, 1e9, 500)).ravel()

    def parts(value: Any) -> Iterator[Buffer]:
        if isinstance(value, Function):
            value = value.unchecked(points, times)
        elif isinstance(value, Nonlinearity):
            value = pieces_of(value)(pressures)
        if isinstance(value, np.ndarray):
            yield np.ascontiguousarray(value).data
        elif isinstance(value, Description | dict | list | tuple) or dataclasses.is_dataclass(value):
            if dataclasses.is_dataclass(value):
                value = [getattr(value, field.name) for field in dataclasses.fields(value) if field.name not in _APART]
            for item in value.items() if isinstance(value, dict) else value:
                # Unset keys do not count, so that a key added later leaves old checkpoints valid.
                if not (isinstance(value, Description) and item[0] not in value.model_fields_set):
                    yield from parts(item)
        else:
            yield repr(value).encode()

    digest = hashlib.sha256()
    for part in parts([problem, *more, *(own for shot in problem.shots.values() for own in uncertain_within(shot))]):
        digest.update(part)
    return digest.hexdigest()
