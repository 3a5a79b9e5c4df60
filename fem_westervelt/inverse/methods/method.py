"""The reconstruction methods and their settings: the keys of [reconstruction]."""

from typing import Annotated, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from ...errors import InputError
from ...quantities.description import Count, Description, Increasing, one_of, whole_number
from ...quantities.units import Number, Positive, in_units, listed
from ..basis import KINDS, Basis

_LARGE_BASIS = 64

Bounds = Annotated[tuple[Number, Number], Increasing]


class Method(Description):
    """What all methods share.

    Attributes:
        region: Whose f is sought; by default the background medium's.
        bounds: The lowest and highest admissible f.
        max_slope: The largest admissible |f'|, in 1/Pa.
        tolerance: Stop when f changes by less than this, relative to its size.
        discrepancy: Stop when the misfit is at most this many times the noise.
    """

    name: ClassVar[str]
    default_size: ClassVar[int]

    region: str | None = None
    basis: Annotated[str, one_of(*KINDS)] = "spline"
    basis_size: Annotated[int, BeforeValidator(whole_number(1, 1000))] | None = None
    bounds: Bounds | None = None
    max_slope: Annotated[float, in_units("1/Pa"), Positive] | None = None
    max_iterations: Count = 50
    tolerance: Annotated[Number, Positive] = 5e-5
    discrepancy: Annotated[Number, Positive] | None = None

    def make_basis(self, low: float, high: float) -> Basis:
        return Basis(self.basis, self.basis_size or self.default_size, low, high)


class Newton(Method):
    """Gauss–Newton, with the smoothness and the noise chosen from the data, and a 95 % band.

    Attributes:
        model: "free" for any f, or "b_over_a".
        also_fit: Any of "sound_speed", "attenuation", "delay" and "gain".
        linear_solver: "direct" forms the Jacobian, "cg" does not; by default chosen by the size of the basis.
        cg_iterations: The most adjoint solves that "cg" spends on finer detail.
    """

    name = "newton"
    default_size = 40

    model: Annotated[str, one_of("free", "b_over_a")] = "free"
    also_fit: Annotated[
        tuple[Annotated[str, one_of("sound_speed", "attenuation", "delay", "gain")], ...],
        BeforeValidator(listed),
    ] = ()
    linear_solver: Annotated[str, one_of("direct", "cg")] | None = None
    cg_iterations: Count = 1

    @model_validator(mode="after")
    def _settings_apply(self) -> Self:
        if self.model == "b_over_a":
            self._refuse(
                ["basis", "basis_size", "linear_solver", "cg_iterations"], 'applies only to model = "free"; remove it.'
            )
        if not self.matrix_free:
            self._refuse(["cg_iterations"], 'applies only to linear_solver = "cg"; add that or remove it.')
        if len(set(self.also_fit)) < len(self.also_fit):
            raise InputError(".also_fit: name each unknown once.")
        return self

    @property
    def matrix_free(self) -> bool:
        return self.linear_solver == "cg" or (self.linear_solver is None and (self.basis_size or 0) > _LARGE_BASIS)

    def make_basis(self, low: float, high: float) -> Basis:
        return Basis("line", 1, low, high) if self.model == "b_over_a" else super().make_basis(low, high)


class FrozenNewton(Newton):
    """Newton's method with the Jacobian of the first guess, renewed (with a warning) only if that stalls."""

    name = "frozen_newton"


class Picard(Method):
    """The paper's fixed-point iteration, for monotone data.

    Attributes:
        damping: The part of each update that is taken.
        rate_bounds: Clamp on p_t in the time-trace scheme, in Pa/s.
        inverse_rate_bounds: Clamp on 1/p_t in the final-time scheme, in s/Pa.
    """

    name = "picard"
    default_size = 400

    damping: Annotated[Number, Field(gt=0, le=1)] = 1.0
    rate_bounds: (
        Annotated[tuple[Annotated[float, in_units("Pa/s")], Annotated[float, in_units("Pa/s")]], Increasing] | None
    ) = None
    inverse_rate_bounds: (
        Annotated[tuple[Annotated[float, in_units("s/Pa")], Annotated[float, in_units("s/Pa")]], Increasing] | None
    ) = None


class Anderson(Picard):
    """The fixed-point iteration, accelerated over the last `depth` iterates."""

    name = "anderson"

    depth: Annotated[int, BeforeValidator(whole_number(0, 50))] = 3
    nonnegative_weights: bool = False


class Linearised(Method):
    """The paper's explicit formula: one solve, to first order in f, for a field that is uniform in space."""

    name = "linearised"
    default_size = 400

    @model_validator(mode="after")
    def _settings_apply(self) -> Self:
        self._refuse(
            ["max_iterations", "tolerance", "discrepancy"],
            "the linearised formula does not iterate; remove it.",
        )
        return self


METHODS = {kind.name: kind for kind in (Newton, FrozenNewton, Picard, Anderson, Linearised)}
