"""The medium, and regions of other media within it."""

from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter, ValidationError, model_validator

from ..errors import InputError
from ..quantities.description import Count, Description, Increasing, as_input_error, one_of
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
from .influence import ADD_KNOWN_DISTANCE, ActsOn, ArrivalShift, Influence
from .nonlinearity import AnyNonlinearity, Nonlinearity, straight_line

Material = Annotated[str, one_of(*materials.NAMES)]
Celsius = Annotated[float, in_units("degC")]
Density = Annotated[float, in_units("kg/m^3"), Positive, Divisor]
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

    Attributes:
        material: "water", "blood", "brain", "fat", "liver" or "muscle". It fills in the keys that are left out.
        temperature: The temperature of water, from 5 to 40 °C. The default is 20 °C.
        sound_speed: c in m/s. With `attenuation`, it is the phase speed at `attenuation_frequency`.
        density: ρ in kg/m³. It may be left out if nothing depends on it.
        diffusivity: The coefficient b of the damping term, in m²/s if `fractional_order` is 1.
        fractional_order: The order α of the time derivative in the damping term, in (0, 1].
        attenuation: The loss at `attenuation_frequency`, in Np/m or as a string such as "0.6 dB/cm".
        attenuation_power: The attenuation grows as this power of the frequency, from 0.5 to 2.
        nonlinearity: f(p), as a `Nonlinearity` or anything that it accepts. A reconstruction starts from it.
        b_over_a: B/A, which stands for f(p) = (2 + B/A) p / ρc².
        image: A labelled image from `read_image`. Label 0 is this medium, and every other label needs a `Region`.
    """

    filled_in_keys = ("sound_speed",)

    material: Material | None = None
    temperature: Annotated[Celsius | None, _TEMPERATURE] = None
    sound_speed: Annotated[Speed, Positive, Divisor, _SOUND_SPEED]
    density: Annotated[Density | None, _DENSITY] = None
    diffusivity: Annotated[float, in_units("m^2/s"), NotNegative, Bounded] | None = None
    fractional_order: Annotated[Number, Field(ge=1e-9, le=1)] = 1.0
    attenuation: Attenuation | None = None
    attenuation_frequency: Frequency | None = None
    attenuation_power: Annotated[Number, Field(ge=0.5, le=2)] | None = None
    nonlinearity: AnyNonlinearity | None = None
    b_over_a: Annotated[Annotated[Number, Field(ge=-2), Bounded] | None, _B_OVER_A] = None
    image: Image | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in_material(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or keys.get("material") is None:
            return keys
        defaults = materials.properties(
            _validated(keys, "material", Material), _validated(keys, "temperature", Celsius | None)
        )
        if keys.get("nonlinearity") is not None:
            del defaults["b_over_a"]
        if keys.get("diffusivity") is not None:
            defaults = {key: value for key, value in defaults.items() if key not in _ATTENUATION_KEYS}
        elif "attenuation_frequency" in keys and "attenuation" not in keys:
            raise InputError(".attenuation_frequency: give attenuation with it, or remove it.")
        return defaults | keys

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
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
        if self.nonlinearity is not None:
            return self.nonlinearity
        return straight_line(0.0 if self.b_over_a is None else (2 + self.b_over_a) / (self.rho * self.sound_speed**2))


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


def _validated(keys: dict[str, Any], key: str, annotation: Any) -> Any:
    """Return the value of one key, validated ahead of the rest of its table."""
    try:
        return TypeAdapter(annotation).validate_python(keys.get(key))
    except ValidationError as error:
        raise InputError(f".{as_input_error(error, key)}") from None
