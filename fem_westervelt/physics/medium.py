"""The medium, and regions of other media within it."""

from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter, ValidationError, model_validator

from ..errors import InputError
from ..quantities.description import Count, Description, Increasing, explain, one_of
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
)
from . import materials
from .nonlinearity import AnyNonlinearity, Nonlinearity, straight_line

Material = Annotated[str, one_of(*materials.NAMES)]
Celsius = Annotated[float, in_units("degC")]
_ATTENUATION_KEYS = ("attenuation", "attenuation_frequency", "attenuation_power")


class Medium(Description):
    """Sound speed, density, loss and nonlinearity. `material` fills in the keys that are left out.

    The labels of an `image` name regions, and 0 is this medium.
    """

    material: Material | None = None
    temperature: Celsius | None = None
    sound_speed: Annotated[Speed, Positive, Divisor]
    density: Annotated[float, in_units("kg/m^3"), Positive, Divisor] | None = None
    diffusivity: Annotated[float, in_units("m^2/s"), NotNegative, Bounded] | None = None
    fractional_order: Annotated[Number, Field(ge=1e-9, le=1)] = 1.0
    attenuation: Attenuation | None = None
    attenuation_frequency: Frequency | None = None
    attenuation_power: Annotated[Number, Field(ge=0.5, le=2)] | None = None
    nonlinearity: AnyNonlinearity | None = None
    b_over_a: Annotated[Number, Field(ge=-2), Bounded] | None = None
    image: Image | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in_material(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or keys.get("material") is None:
            return keys
        known = materials.properties(
            _validated(keys, "material", Material), _validated(keys, "temperature", Celsius | None)
        )
        if keys.get("nonlinearity") is not None:
            del known["b_over_a"]
        if keys.get("diffusivity") is not None:
            known = {key: value for key, value in known.items() if key not in _ATTENUATION_KEYS}
        elif "attenuation_frequency" in keys and "attenuation" not in keys:
            raise InputError(".attenuation_frequency: give attenuation with it, or remove it.")
        return known | keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.material is None:
            self._refuse(["temperature"], 'applies only to material = "water"; add that or remove it.')
        if self.nonlinearity is not None:
            self._refuse(["b_over_a"], "give either b_over_a or nonlinearity, not both.")
        if self.b_over_a is not None and self.density is None:
            raise InputError(".density: is missing, and b_over_a needs it; add it.")
        if self.diffusivity is not None:
            self._refuse(_ATTENUATION_KEYS, "give the loss either as diffusivity or as attenuation, not both.")
        elif self.fractional_order != 1:
            raise InputError(".fractional_order: needs diffusivity; with attenuation use attenuation_power.")
        if self.attenuation is None:
            self._refuse(_ATTENUATION_KEYS, "has no effect without attenuation; add that or remove it.")
        for key in _ATTENUATION_KEYS if self.attenuation else ():
            if getattr(self, key) is None:
                raise InputError(f".{key}: is missing, and attenuation needs it; add it.")
        return self

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed. What the material filled in follows a new temperature."""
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
        """The density, or 1 where the problem does not depend on it."""
        return self.density or 1.0

    @property
    def f(self) -> Nonlinearity:
        """The nonlinearity, however it was given."""
        if self.nonlinearity is not None:
            return self.nonlinearity
        return straight_line(0.0 if self.b_over_a is None else (2 + self.b_over_a) / (self.rho * self.sound_speed**2))


class Region(Medium):
    """A medium in a group of a mesh file, in a `layer` along x of a built-in mesh, or at a `label` of an image."""

    layer: Annotated[tuple[Length, Length], Increasing] | None = None
    label: Count | None = None

    @model_validator(mode="after")
    def _has_no_image(self) -> Self:
        self._refuse(["image"], "belongs to [medium], and a region takes one of its labels; move it.")
        return self


def _validated(keys: dict[str, Any], key: str, kind: Any) -> Any:
    try:
        return TypeAdapter(kind).validate_python(keys.get(key))
    except ValidationError as error:
        raise InputError(f".{explain(error, key)}") from None
