"""A property of a medium, which is one number or varies in space.

One that varies is a `Function` of position, a `VoxelField` or an `UnknownMap`. None of them takes part in arithmetic,
so code that needs one number fails on them, and cannot go on with a wrong one.
"""

import importlib
import os
import re
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, ValidationError, WrapValidator, model_validator

from ..arrays import Array
from ..errors import InputError
from .description import Description, as_input_error, one_of
from .functions import AXES, Function, function_of, is_ufl_expression
from .image import Image
from .signatures import accepts
from .uncertain import Uncertain
from .units import Positive, Size
from .voxel_field import VoxelField

PRIOR_RANGE_IN_STDS = 3  # A mesh and a time step have room for an unknown map to move so far from its mean.
SAMPLE_COUNT = 2**15  # The range of a function is found from so many points.

_COORDINATE = re.compile(r"\b[xyz]\b")
_ARITHMETIC = re.compile(r"^[\d.eE\s()+-]*\*|\w\(")  # This matches a product that starts with a number, or a call.
_FILE_NAME = re.compile(r"\.(np[yz]|mat|h5|nii(\.gz)?)$", re.IGNORECASE)
_read_function = function_of(AXES, "").func


def _require_true(given: Any) -> bool:
    if given is not True:
        raise InputError("must be true. For a known value, give a number, a formula or a file in place of this table.")
    return True


class UnknownMap(Description):
    """A property that a reconstruction fits from point to point. A simulation takes it to be `mean` everywhere.

    Attributes:
        unknown: It must be true.
        mean: The mean of its prior, and its value wherever it is not fitted.
        std: The standard deviation of its prior at each point.
        where: A formula of x, y and z that is true where it is fitted. The default is everywhere.
        pixel_size: The spacing of the grid on which it is fitted, in metres.
        prior: "smooth", or "edges" for one that allows sharp steps.
        correlation_length: The length in metres over which the prior lets it change. By default the data choose it.
        regions: Formulas like `where`, by name. The map's mean over each is reported.
    """

    uncertain_keys = ()

    unknown: Annotated[bool, BeforeValidator(_require_true)] = True
    mean: float
    std: Annotated[float, Positive]
    where: Annotated[Function, function_of(AXES, "")] | None = None
    pixel_size: Size | None = None
    prior: Annotated[str, one_of("smooth", "edges")] = "smooth"
    correlation_length: Size | None = None
    regions: dict[str, Annotated[Function, function_of(AXES, "")]] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _check_prior(self) -> Self:
        if self.prior == "edges":
            self._refuse(["correlation_length"], 'applies only to prior = "smooth"; remove one of the two.')
        return self

    def is_fitted_at(self, points: Array) -> Array:
        """Return whether `where` is true at each of the points, which have the shape (points, dimension)."""
        return np.ones(len(points), bool) if self.where is None else is_true_at(self.where, points)


type Varying = Function | VoxelField | UnknownMap


def varies(value: Any) -> bool:
    return isinstance(value, Function | VoxelField | UnknownMap)


def values_at(value: float | Varying, points: Array) -> Array:
    """Return a coefficient at points of shape (points, dimension). Where it is not defined, it is NaN."""
    if isinstance(value, VoxelField):
        return value.at(points)
    if isinstance(value, Function):
        return np.array(value.unchecked(points, np.zeros(1))[0])
    return np.full(len(points), value.mean if isinstance(value, UnknownMap) else value, dtype=float)


def is_true_at(condition: Any, points: Array) -> Array:
    """Return whether a formula or a Python function of position is true at points of shape (points, dimension)."""
    function = _read_function(condition)  # type: ignore[call-arg]
    if extra := function.names - set(AXES[: points.shape[1]]):
        raise InputError(f"the condition uses {min(extra)}, but the mesh is {points.shape[1]}D; remove it.")
    return values_at(function, points) > 0


def sample_grid(corners: Array) -> Array:
    """Return about `SAMPLE_COUNT` points of a regular grid over a box, shape (points, dimension)."""
    axes = np.linspace(corners[0], corners[1], round(SAMPLE_COUNT ** (1 / corners.shape[1])) + 1).T
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def may_vary(may_be_unknown: bool = False) -> WrapValidator:
    """Return a validator that lets a quantity vary in space. The validators before it check any number."""

    @accepts("float | str | Callable | dict")
    def read(given: Any, as_number: Callable[[Any], Any]) -> Any:
        if isinstance(given, UnknownMap) or (isinstance(given, dict) and given.keys() & {"unknown", "mean", "std"}):
            if not may_be_unknown:
                raise InputError("cannot be an unknown map, as b_over_a and sound_speed can; give its values.")
            return given if isinstance(given, UnknownMap) else _unknown_map(given, as_number)
        if isinstance(given, dict):
            given = _image(given, as_number)
        if isinstance(given, VoxelField):
            for extreme in given.extremes:
                _as_part(as_number, extreme, "a voxel of the image: ")
            return given
        if isinstance(given, np.ndarray) and given.size > 1:
            raise InputError('an array needs its place: give {"values": array, "voxel_size": ..., "origin": ...}.')
        if isinstance(given, os.PathLike) or (isinstance(given, str) and _FILE_NAME.search(given)):
            raise InputError(f'give an image as a table: {{ file = "{given}", voxel_size = "0.5 mm" }}.')
        if isinstance(given, Image):
            raise InputError("is an image of labels, which belongs to the key image. Use read_field for values.")
        if not (callable(given) or is_ufl_expression(given) or _is_formula(given)):
            return as_number(given)
        function = _read_function(given)  # type: ignore[call-arg]
        return function if function.names else as_number(values_at(function, np.zeros((1, 1)))[0])

    return WrapValidator(read)


def _is_formula(given: Any) -> bool:
    # The y in the unit dB/(MHz^y cm) is no coordinate.
    return isinstance(given, str) and "Hz" not in given and bool(_COORDINATE.search(given) or _ARITHMETIC.search(given))


def _as_part(as_number: Callable[[Any], Any], given: Any, subject: str) -> Any:
    """Return a number that is part of a varying coefficient, checked as the coefficient itself would be."""
    try:
        return as_number(given)
    except ValidationError as error:
        raise InputError(subject + str(as_input_error(error))) from None


def _image(keys: dict[str, Any], as_number: Callable[[Any], Any]) -> VoxelField:
    """Return the image that a table describes, in SI units."""
    keys = dict(keys)
    factor = _as_part(as_number, f"1 {keys.pop('unit')}", ".unit: ") if "unit" in keys else 1.0
    try:
        # Descriptions load without the readers of files, so this one is imported only when it is needed.
        return importlib.import_module("..io.meshes.image", __package__).load_field(keys, float(factor))
    except InputError as error:
        raise InputError(f".{error}" if re.match(r"[a-z_]+: ", str(error)) else str(error)) from None


def _unknown_map(keys: dict[str, Any], as_number: Callable[[Any], Any]) -> UnknownMap:
    """Return the map that a table describes, with its mean and its deviation in the unit of its key."""
    if "unknown" not in keys:
        raise InputError(".unknown: is missing; add unknown = true for a map that is to be fitted.")
    for key in ("mean", "std"):
        if varies(keys.get(key)) or _is_formula(keys.get(key)):
            raise InputError(f".{key}: must be one number.")
    numbers = {key: _as_part(as_number, keys[key], f".{key}: ") for key in ("mean", "std") if key in keys}
    for key, number in numbers.items():
        if isinstance(number, Uncertain):
            raise InputError(f".{key}: takes no ±, since std is the map's deviation; remove it.")
    try:
        return UnknownMap(**keys | numbers)
    except InputError as error:
        raise InputError(f".{error}") from None
