"""The tables of a problem that say how it is solved and what is kept, and nothing of the experiment."""

from typing import Annotated

from pydantic import BeforeValidator

from ..quantities.description import Count, Description, one_of, whole_number
from ..quantities.units import Divisor, Frequency, Positive, Seconds

# Each is a module of `models`; see `models.protocol.plan_named_model`.
FORWARD_MODELS = ["finite_element", "one_way"]


class Time(Description):
    """The simulated time, from 0 to `end` in seconds. The steps and the scheme are chosen if they are left out.

    The schemes "explicit" and "implicit" are the tuned steppers. With "ufl", DOLFINx assembles the whole equation.
    """

    end: Annotated[Seconds, Positive, Divisor]
    steps: Count | None = None
    scheme: Annotated[str, one_of("explicit", "implicit", "ufl")] | None = None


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
        snapshots: How many pressure fields to keep, evenly spaced in time.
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
