"""The base class of the reconstruction methods, with the keys of [reconstruction] that they share."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator

from ...quantities.description import Count, Description, Increasing, Name, one_of, whole_number
from ...quantities.units import Number, Positive, in_units
from ..basis import KINDS, Basis
from ..state import FitState

METHODS: dict[str, type["Method"]] = {}  # Each subclass with a name enters itself here.

Bounds = Annotated[tuple[Number, Number], Increasing]


class Method(Description):
    """A method of recovering f, with its settings.

    Attributes:
        region: The region whose f is sought. By default it is the background medium.
        basis, basis_size: The kind and the number of the functions that f is made of.
        bounds: The lowest and highest admissible f.
        max_slope: The largest admissible |f'|, in 1/Pa.
        max_iterations: Stop after this many iterations at the latest.
        tolerance: Stop when f changes by less than this, relative to its size.
        discrepancy: Stop when the misfit is at most this many times the noise.
    """

    uncertain_keys = ()
    name: ClassVar[str]
    default_size: ClassVar[int]

    region: Name | None = None
    basis: Annotated[str, one_of(*KINDS)] = "spline"
    basis_size: Annotated[int, BeforeValidator(whole_number(1, 1000))] | None = None
    bounds: Bounds | None = None
    max_slope: Annotated[float, in_units("1/Pa"), Positive] | None = None
    max_iterations: Count = 50
    tolerance: Annotated[Number, Positive] = 5e-5
    discrepancy: Annotated[Number, Positive] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            METHODS.setdefault(cls.name, cls)

    def make_basis(self, low: float, high: float) -> Basis:
        return Basis(self.basis, self.basis_size or self.default_size, low, high)

    @property
    def fits_f(self) -> bool:
        return True

    def further_parameters(self) -> tuple[str, ...] | None:
        """Return the entries of `also_fit`, or None if the method can fit nothing but f."""
        return None

    def jacobian_columns(self) -> int:
        """Return how many columns the method's Jacobian will have, for the estimate of its memory."""
        return 0

    def iterations(self, state: FitState) -> Iterator[FitState]:
        """Start from a state without iterates, and yield each new state. The last has a `stop_reason`.

        Raises:
            ComputationError: If the method fails. The state that it yielded last becomes the partial result.
        """
        raise NotImplementedError
