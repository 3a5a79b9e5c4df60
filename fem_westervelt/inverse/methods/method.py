"""What all methods share: the common keys of [reconstruction], and how a method is run."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import BeforeValidator

from ...quantities.description import Count, Description, Increasing, one_of, whole_number
from ...quantities.units import Number, Positive, in_units
from ..basis import KINDS, Basis

if TYPE_CHECKING:
    from ..state import Search

METHODS: dict[str, type["Method"]] = {}  # by name, as each is defined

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

    uncertain_keys = ()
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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            METHODS.setdefault(cls.name, cls)

    def make_basis(self, low: float, high: float) -> Basis:
        return Basis(self.basis, self.basis_size or self.default_size, low, high)

    def other_unknowns(self) -> tuple[str, ...] | None:
        """The words of `also_fit`; None if the method can fit nothing but f."""
        return None

    def jacobian_columns(self) -> int:
        """For the forecast of memory."""
        return 0

    def run(self, search: "Search") -> str:
        """Evaluate and accept iterates. Returns why it stopped, or raises `ComputationError`."""
        raise NotImplementedError
