"""The medium, and regions of other media within it."""

from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ..arrays import Array
from ..errors import InputError
from ..quantities.coefficient import PRIOR_RANGE_IN_STDS, UnknownMap, may_vary, sample_grid, values_at, varies
from ..quantities.description import Count, Description, Increasing, one_of
from ..quantities.functions import AXES, Function
from ..quantities.image import Image
from ..quantities.uncertain import Uncertain
from ..quantities.units import (
    Attenuation,
    Bounded,
    Divisor,
    Frequency,
    Length,
    NotNegative,
    Number,
    Positive,
    Speed,
    in_units,
    validated_key,
)
from ..quantities.voxel_field import VoxelField
from . import materials
from .attenuation_units import with_loss_at_one_frequency
from .influence import ADD_KNOWN_DISTANCE, ActsOn, ArrivalShift, Influence
from .nonlinearity import AnyNonlinearity, Nonlinearity, from_pieces, pieces_of, straight_line

Material = Annotated[str, one_of(*materials.NAMES)]
Celsius = Annotated[float, in_units("degC")]
Density = Annotated[float, in_units("kg/m^3"), Positive, Divisor]
Diffusivity = Annotated[float, in_units("m^2/s"), NotNegative, Bounded]
BOverA = Annotated[Number, Field(ge=-2), Bounded]
# Each key that may vary in space, with the least value that it allows and the value that stands for it if left out.
_LEAST_AND_DEFAULT = {
    "sound_speed": (1e-30, np.nan),
    "density": (1e-30, 1.0),
    "b_over_a": (-2.0, -2.0),
    "attenuation": (0.0, 0.0),
    "diffusivity": (0.0, 0.0),
}
COEFFICIENT_KEYS = tuple(_LEAST_AND_DEFAULT)
_SMALL_PRESSURE = 1e-6  # In Pa. Up to here, any f that has a slope at 0 follows its tangent.
_ATTENUATION_KEYS = ("attenuation", "attenuation_frequency", "attenuation_power")

_TEMPERATURE = Influence(
    ActsOn.SYSTEM, ADD_KNOWN_DISTANCE, ArrivalShift.TEMPERATURE, needs_reassembly=True, changes_modulus=True
)
_SOUND_SPEED = Influence(ActsOn.SYSTEM, ADD_KNOWN_DISTANCE, ArrivalShift.SOUND_SPEED, changes_modulus=True)
_DENSITY = Influence(ActsOn.SYSTEM, "weigh the medium", needs_reassembly=True, changes_modulus=True)
_B_OVER_A = Influence(ActsOn.SYSTEM, "add a shot without one of the media")
_LAYER = Influence(
    ActsOn.MESH, "record the echoes from the layer's faces", ArrivalShift.DISTANCE, needs_reassembly=True
)


class Medium(Description):
    """The sound speed, density, loss and nonlinearity of the medium that fills every cell outside the regions.

    Give the loss as `diffusivity` or as `attenuation`, and the nonlinearity as `nonlinearity` or as `b_over_a`. With
    none of them the medium is lossless and linear.

    `sound_speed`, `density`, `b_over_a`, `attenuation` and `diffusivity` may vary in space. Give a formula of x, y and
    z or a Python function of them in SI units, a DOLFINx `Function`, or an image as a dict of `file` or `values`,
    `voxel_size`, `origin` and `unit`. `b_over_a` and `sound_speed` may also be a map that a reconstruction fits, as a
    dict of `unknown=True`, `mean`, `std` and `where`.

    Attributes:
        material: "water", "air", "blood", "brain", "cortical_bone", "fat", "liver", "muscle", "skin" or
            "trabecular_bone". It fills in the keys that are left out. Skin and bone have no B/A, and so are linear.
        temperature: The temperature of water, from 5 to 40 °C. The default is 20 °C.
        sound_speed: c in m/s. With `attenuation`, it is the phase speed at `attenuation_frequency`.
        density: ρ in kg/m³. It may be left out if nothing depends on it.
        diffusivity: The coefficient b of the damping term, in m²/s if `fractional_order` is 1.
        fractional_order: The order α of the time derivative in the damping term, in (0, 1].
        attenuation: The loss at `attenuation_frequency`, in Np/m or as a string such as "0.6 dB/cm". It may also be the
            coefficient of the power law, as in "0.5 dB/(MHz^1.1 cm)", which needs no `attenuation_frequency`.
        attenuation_power: The attenuation grows as this power of the frequency, from 0.5 to 2.
        nonlinearity: f(p), as a `Nonlinearity` or anything that it accepts. A reconstruction starts from it. It is
            the same everywhere, even where ρ and c vary.
        b_over_a: B/A, which stands for f(p) = (2 + B/A) p / ρc² with the local values. One that varies may stand beside
            `nonlinearity`, which it then scales from point to point to that slope at p = 0.
        image: A labelled image from `read_image`. Label 0 is this medium, and every other label needs a `Region`.
    """

    filled_in_keys = ("sound_speed",)

    material: Material | None = None
    temperature: Annotated[Celsius | None, _TEMPERATURE] = None
    sound_speed: Annotated[Speed, Positive, Divisor, may_vary(may_be_unknown=True), _SOUND_SPEED]
    density: Annotated[Annotated[Density, may_vary()] | None, _DENSITY] = None
    diffusivity: Annotated[Diffusivity, may_vary()] | None = None
    fractional_order: Annotated[Number, Field(ge=1e-9, le=1)] = 1.0
    attenuation: Annotated[Attenuation, may_vary()] | None = None
    attenuation_frequency: Frequency | None = None
    attenuation_power: Annotated[Number, Field(ge=0.5, le=2)] | None = None
    nonlinearity: AnyNonlinearity | None = None
    b_over_a: Annotated[Annotated[BOverA, may_vary(may_be_unknown=True)] | None, _B_OVER_A] = None
    image: Image | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in_material(cls, keys: Any) -> Any:
        return with_material(keys) if isinstance(keys, dict) else keys

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if self.material is None:
            self._refuse(["temperature"], 'applies only to material = "water"; add that or remove it.')
        if self.nonlinearity is not None and not varies(self.b_over_a):
            self._refuse(["b_over_a"], "give either b_over_a or nonlinearity, not both.")
        if self.nonlinearity is not None and self.f_varies:
            tangent = self._slope_at_rest * _SMALL_PRESSURE
            if not abs(self.nonlinearity(_SMALL_PRESSURE) - tangent) < 1e-3 * abs(tangent):
                raise InputError(
                    ".b_over_a: scales the slope of nonlinearity at p = 0, which needs f(0) = 0 and f'(0) ≠ 0; "
                    "remove one of the two keys."
                )
        if self.b_over_a is not None and self.density is None:
            raise InputError(".density: is missing, and b_over_a needs it; add it.")
        if self.diffusivity is not None:
            self._refuse(_ATTENUATION_KEYS, "give the loss either as diffusivity or as attenuation, not both.")
        elif self.fractional_order != 1:
            raise InputError(".fractional_order: needs diffusivity; with attenuation use attenuation_power.")
        if self.attenuation is None:
            self._refuse(_ATTENUATION_KEYS, "has no effect without attenuation; add that or remove it.")
        for key in _ATTENUATION_KEYS:
            if self.attenuation and getattr(self, key) is None:
                raise InputError(f".{key}: is missing, and attenuation needs it; add it.")
        return self

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some keys changed. Values that came from `material` follow a new temperature."""
        keys = self.stated()
        if self.material and "temperature" in changes:
            filled = materials.properties(self.material, self.temperature)
            keys = {
                key: value
                for key, value in keys.items()
                if key not in filled or filled[key] != value or isinstance(value, Uncertain)
            }
        return type(self)(**keys | changes)

    @property
    def rho(self) -> float:
        """The density in kg/m³, or 1 if it was left out because nothing depends on it."""
        return self.density or 1.0

    @property
    def f(self) -> Nonlinearity:
        """The nonlinearity f(p), whether it was given as `nonlinearity`, as `b_over_a`, or not at all."""
        if self.f_varies:
            raise InputError("b_over_a: makes f vary in space, and one f(p) is needed here; give nonlinearity instead.")
        if self.nonlinearity is not None:
            return self.nonlinearity
        return straight_line(0.0 if self.b_over_a is None else (2 + self.b_over_a) / (self.rho * self.sound_speed**2))

    @property
    def varying_keys(self) -> tuple[str, ...]:
        """The keys that vary in space or are unknown maps. Their attributes are no numbers; use `at`."""
        return tuple(key for key in COEFFICIENT_KEYS if varies(getattr(self, key)))

    @property
    def f_varies(self) -> bool:
        """Whether f depends on position, as it does if `b_over_a` is given and it, ρ or c varies."""
        return self.b_over_a is not None and bool({"b_over_a", "density", "sound_speed"} & set(self.varying_keys))

    @property
    def f_shape(self) -> Nonlinearity:
        """The factor of f(x, p) = f_scale(x) f_shape(p) that depends on p. It is `f` unless that varies.

        If B/A alone gives a varying f, it is p itself, and `f_scale` is the slope in 1/Pa.
        """
        return (self.nonlinearity or straight_line(1.0)) if self.f_varies else self.f

    def f_scale(self, points: Array) -> Array:
        """Return the factor of f(x, p) that depends on position, at points of shape (points, dimension)."""
        if not self.f_varies:
            return np.ones(len(points))
        modulus = self.at("density", points) * self.at("sound_speed", points) ** 2
        return (2 + self.at("b_over_a", points)) / modulus / self._slope_at_rest

    @property
    def _slope_at_rest(self) -> float:
        return float(pieces_of(self.f_shape)(np.zeros(1), derivative=2)[0, 0])

    def at(self, key: str, points: Array) -> Array:
        """Return the values of a key in SI units, at points of shape (points, dimension), whether or not it varies.

        A density that was left out is 1, such a B/A is -2, and such a loss is 0.
        """
        value, (least, default) = getattr(self, key), _LEAST_AND_DEFAULT[key]
        try:
            values = values_at(default if value is None else value, points)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        if isinstance(value, Function) and not (valid := (values >= least) & (values < np.inf)).all():
            first = np.argmin(valid)
            allowed = "above 0" if least > 0 else f"at least {least:g}"
            remedy = f"it must be {allowed}, in SI units." if np.isfinite(values[first]) else value.remedy
            raise InputError(f"{key}: is {values[first]:g} at {points[first].round(9).tolist()} m; {remedy}")
        return values

    def local(self, point: Array) -> Self:
        """Return the uniform medium that has this one's properties at a point. A uniform medium returns itself."""
        if not self.varying_keys:
            return self
        points = np.reshape(point, (1, -1)).astype(float)
        return self._uniform({key: float(self.at(key, points)[0]) for key in self.varying_keys})

    def extremes(self, corners: Array, samples: Array | None = None) -> list[Self]:
        """Return uniform media that bound this one, with the arguments of `bounds`. A uniform medium returns itself.

        The first is the slowest, lightest and least lossy, and the second the opposite. Both have the greatest B/A.
        """
        if not self.varying_keys:
            return [self]
        bounds = {key: self.bounds(key, corners, samples) for key in self.varying_keys}
        return [
            self._uniform({key: pair[1 if key == "b_over_a" else end] for key, pair in bounds.items()})
            for end in (0, 1)
        ]

    def _uniform(self, values: dict[str, float]) -> Self:
        """Return the medium with a number for each of its varying keys."""
        keys: dict[str, Any] = self.stated() | values
        if self.f_varies and self.nonlinearity is not None:
            scale = (2 + keys.pop("b_over_a")) / (keys["density"] * keys["sound_speed"] ** 2) / self._slope_at_rest
            keys["nonlinearity"] = _scaled(self.nonlinearity, scale)
        return self.model_construct(**keys)

    def bounds(self, key: str, corners: Array, samples: Array | None = None) -> tuple[float, float]:
        """Return the least and the greatest value of a key within a box, whose corners have the shape (2, dimension).

        An unknown map reaches three standard deviations to each side of its mean. A function is evaluated at the
        `samples`, which lie in this medium, or else wherever it is valid on a grid over the box.
        """
        value, (least, default) = getattr(self, key), _LEAST_AND_DEFAULT[key]
        if isinstance(value, UnknownMap):
            spread = PRIOR_RANGE_IN_STDS * value.std
            return max(value.mean - spread, value.mean / 2 if least > 0 else least), value.mean + spread
        if isinstance(value, VoxelField):
            return value.within(corners).extremes
        if not isinstance(value, Function):
            return (default, default) if value is None else (float(value), float(value))
        if samples is None:
            samples = sample_grid(corners)
            values = values_at(value, samples)
            if (valid := (values >= least) & (values < np.inf)).any():
                samples = samples[valid]
        values = self.at(key, samples)
        return float(values.min()), float(values.max())

    def check_fits(self, dimension: int, path: str) -> None:
        """Refuse an image or a function that does not suit the mesh's dimension. `path` names this medium."""
        for key in self.varying_keys:
            value = getattr(self, key)
            if isinstance(value, VoxelField) and value.dimension != dimension:
                raise InputError(f"{path}.{key}: is a {value.dimension}D image in a {dimension}D mesh; match them.")
            parts = {key: value}
            if isinstance(value, UnknownMap):
                parts = {f"{key}.regions.{name}": region for name, region in value.regions.items()}
                parts[f"{key}.where"] = value.where
            for name, function in parts.items():
                if isinstance(function, Function) and (extra := function.names - set(AXES[:dimension])):
                    raise InputError(f"{path}.{name}: uses {min(extra)}, but the mesh is {dimension}D; remove it.")


class Region(Medium):
    """A part of the domain with another medium. It takes the keys of a `Medium`, and inherits none of their values.

    On a mesh from a file, the region is the physical group that has its name. Otherwise one of these locates it.

    Attributes:
        layer: [from, to] along x of a built-in mesh, in metres.
        label: Its label in the main medium's `image`. A region whose name is that number needs none.
    """

    hidden_keys = ("image",)

    layer: Annotated[Annotated[tuple[Length, Length], Increasing] | None, _LAYER] = None
    label: Count | None = None

    @model_validator(mode="after")
    def _check_no_image(self) -> Self:
        self._refuse(["image"], "belongs to [medium], and a region takes one of its labels; move it.")
        return self


def with_material(keys: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a medium with those of its material filled in, and its loss stated at one frequency."""
    if keys.get("material") is None:
        return with_loss_at_one_frequency(keys)
    defaults = materials.properties(
        validated_key(keys, "material", Material), validated_key(keys, "temperature", Celsius | None)
    )
    if keys.get("nonlinearity") is not None:
        defaults.pop("b_over_a", None)
    if keys.get("diffusivity") is not None:
        defaults = {key: value for key, value in defaults.items() if key not in _ATTENUATION_KEYS}
    elif "attenuation_frequency" in keys and "attenuation" not in keys:
        raise InputError(".attenuation_frequency: give attenuation with it, or remove it.")
    return defaults | with_loss_at_one_frequency(keys, defaults.get("attenuation_power"))


def read_coefficient(key: str, given: Any) -> Any:
    """Return what a medium would hold for one of `COEFFICIENT_KEYS`."""
    field = Medium.model_fields[key]
    annotation = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    return validated_key({key: given}, key, annotation)


def _scaled(f: Nonlinearity, factor: float) -> Nonlinearity:
    pieces = pieces_of(f)
    return from_pieces(replace(pieces, coefficients=factor * pieces.coefficients))
