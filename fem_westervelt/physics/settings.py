"""The tables of a problem that say how it is solved and what is kept, and nothing of the experiment."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, WrapValidator, model_validator

from ..errors import InputError
from ..quantities.description import Count, Description, as_name, one_of, whole_number
from ..quantities.functions import AXES, Function, function_of
from ..quantities.signatures import accepts
from ..quantities.units import Divisor, Frequency, Positive, Seconds

# Each is a module of `models`; see `models.protocol.plan_named_model`.
FORWARD_MODELS = ["finite_element", "one_way"]


class SteadyEnd(float):
    """The value of `time.end = "steady"`, which is a number of seconds to all code that needs one.

    It is 0 in a `Time` alone. A `Problem` replaces that by a forecast, and a run by the time that it has measured.
    """

    def __repr__(self) -> str:
        return "'steady'"


@accepts("float | str")
def _read_end(given: Any, as_seconds: Callable[[Any], float]) -> float:
    if isinstance(given, SteadyEnd):
        return given
    if not (isinstance(given, str) and given.strip()[:1].isalpha()):
        return as_seconds(given)
    if given.strip().lower() != "steady":
        raise InputError(f'must be a time such as "40 us", or "steady", not {given!r:.40}.')
    return SteadyEnd()


@accepts("str | int | Callable")
def _read_region(given: Any) -> str | Function:
    """Return the name of a region, or the condition that a formula with a comparison or a Python function states."""
    if callable(given) or (isinstance(given, str) and {"<", ">"} & set(given)):
        return function_of(AXES, "").func(given)  # type: ignore[call-arg]
    if not isinstance(name := as_name(given), str):
        raise InputError(f'must be the name of a region, or a condition such as "x > 0.04", not {given!r:.40}.')
    return name


class Time(Description):
    """The simulated time, from 0 to `end` in seconds. The steps and the scheme are chosen if they are left out.

    With `end = "steady"`, a continuous wave runs until its amplitudes have settled to the accuracy.

    The schemes "explicit" and "implicit" are the tuned steppers. With "ufl", DOLFINx assembles the whole equation.
    """

    end: Annotated[Seconds, Positive, Divisor, WrapValidator(_read_end)]
    steps: Count | None = None
    scheme: Annotated[str, one_of("explicit", "implicit", "ufl")] | None = None

    @model_validator(mode="after")
    def _check_steps_are_open(self) -> Self:
        if self.is_steady:
            self._refuse(["steps"], 'cannot be known ahead with end = "steady"; remove it, or give end in seconds.')
        return self

    @property
    def is_steady(self) -> bool:
        """Whether `end` was given as "steady"."""
        return isinstance(self.end, SteadyEnd)


class Solver(Description):
    """How the equation is solved.

    Attributes:
        forward_model: "finite_element" or "one_way". With "auto", `simulate` uses finite elements, and `reconstruct`
            iterates on the one-way model where that applies, and corrects the result with finite elements.
        shock_capturing: Whether to add artificial viscosity at shock fronts. By default it is on if one forms.
        petsc_options: Options for the linear solver of the schemes "implicit" and "ufl", such as {"pc_type": "gamg"}.
    """

    forward_model: Annotated[str, one_of("auto", *FORWARD_MODELS)] = "auto"
    shock_capturing: bool | None = None
    petsc_options: dict[str, str | bool | int | float | None] = {}  # noqa: RUF012 (pydantic copies it)


class Output(Description):
    """What a simulation keeps besides the sensors' records.

    Attributes:
        maps: Keep the peak pressures and the harmonics at every node. On by default with a transducer.
        field: Keep the final pressure at every node. With `maps = false`, a large run drops it where that halves
            the work.
        parallel: Each rank keeps and writes its own part of the field, and none gathers it.
        error_estimate: Measure the error of the sensors' records by a second solve.
        frequency: The fundamental of the harmonic maps; by default the transducer's.
        harmonics: How many harmonics to map.
        focus_region: Where the focus is sought: the name of a region, "medium" for all that lies outside the regions,
            or a condition on x, y and z in metres, such as "x > 0.04".
        snapshots: How many pressure fields to keep, evenly spaced in time. With `time.end = "steady"`, they cover the
            last period.
        noise_seed: With this seed, draw noisy samples for every sensor that states its noise.
    """

    maps: bool | None = None
    field: bool | None = None
    parallel: bool = False
    error_estimate: bool = True
    frequency: Frequency | None = None
    harmonics: Annotated[int, BeforeValidator(whole_number(1, 100))] = 3
    snapshots: Annotated[int, BeforeValidator(whole_number(0, 10_000))] = 0
    noise_seed: Annotated[int, BeforeValidator(whole_number(0, 2**63))] | None = None
    focus_region: Annotated[str | Function, PlainValidator(_read_region)] | None = None
