"""The interface of a forward model: prediction, tangent and adjoint."""

import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from ..arrays import Array
from ..errors import ComputationError, InputError
from ..parallel import Communicator
from ..physics.nonlinearity import Nonlinearity
from ..physics.paths import with_values
from ..physics.problem import Problem
from ..physics.uncertain_numbers import ActsOn, without_readout_changes
from ..quantities.piecewise import Piecewise
from .records import Discretisation, SensorRecord

# Given the number of steps in a solve, a ticker returns the function to call with the number that are done.
type Ticker = Callable[[int], Callable[[int], None]]


class NotApplicable(InputError):
    """The one-way model cannot solve this problem.

    Attributes:
        reason: A clause that says why.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return (
            f'solver.forward_model: "one_way" does not apply, because {self.reason}. '
            "Remove the key to use finite elements."
        )


@contextmanager
def as_failure() -> Iterator[None]:
    """Treat a variation that is no valid problem as a failed solve, from which a fit can step back."""
    try:
        yield
    except InputError as error:
        raise ComputationError(f"the fit left the physical range: {getattr(error, 'reason', error)}") from None


@dataclass(frozen=True, eq=False)
class Variation:
    """How a fit has changed one shot's problem.

    Attributes:
        f: The nonlinearity of the sought medium, or None to keep the stated one.
        changes: New values by their dotted paths.
    """

    f: Nonlinearity | None = None
    changes: Mapping[str, Any] = field(default_factory=dict)

    def with_changes(self, changes: Mapping[str, Any]) -> "Variation":
        return Variation(self.f, {**self.changes, **changes})

    def applied_to(self, problem: Problem) -> Problem:
        """Return the problem with the changes that a model has to know of. It keeps its stated f."""
        return with_values(problem, without_readout_changes(problem, self.changes))

    def functions(self, problem: Problem, sought: int | None) -> list[Nonlinearity]:
        """Return the `f_shape` of each medium, where `sought` is the index of the one whose f this f replaces."""
        media = enumerate(problem.media)
        return [self.f if self.f and index == sought else medium.f_shape for index, medium in media]


@dataclass(frozen=True, eq=False)
class Directions:
    """The columns of one tangent sweep.

    Attributes:
        f_directions: The first columns, as changes to the sought f. It is None if there are none.
        source_perturbations: The other columns. Each is the variation with one parameter of a source moved by a
            finite-difference step, and that step. Only the source term is differenced, and not the solution.
    """

    f_directions: Piecewise | None
    source_perturbations: Sequence[tuple[Variation, float]] = ()

    @property
    def f_count(self) -> int:
        return self.f_directions.flat_coefficients.shape[1] if self.f_directions else 0


@dataclass(frozen=True)
class ModelInfo:
    """What every rank knows of a shot's model, also one that does not hold the model itself.

    Attributes:
        highest_frequency: The top of the band that the model resolves, in Hz.
        valid_bandwidth: With shock capturing, the frequency up to which the model is right. Otherwise it is None.
        work: The cost of a solve, as degrees of freedom times steps.
        has_sought_medium: The medium whose f is sought is part of this shot.
        bytes, bytes_per_direction: The memory of the model, and what each tangent column adds on a rank.
        tangent_effects: The kinds of parameter that `tangent` accepts in `Directions.source_perturbations`.
    """

    discretisation: Discretisation
    highest_frequency: float
    valid_bandwidth: float | None
    work: float
    has_sought_medium: bool
    bytes: float
    bytes_per_direction: float
    tangent_effects: frozenset[ActsOn]


class ForwardModel(Protocol):
    """The map from a variation of one shot's problem to what its sensors record. All methods are collective.

    Its resolution is fixed, so that the record depends smoothly on the variation. A variation that cannot be solved
    raises `ComputationError`.

    Attributes:
        problem: The problem before any variation.
        sought: The index of the sought medium in `problem.media`, or None if the shot lacks it.
    """

    problem: Problem
    sought: int | None

    @property
    def info(self) -> ModelInfo: ...

    def predict(
        self, variation: Variation, ticker: Ticker, moved_sensors: Sequence[Variation] = ()
    ) -> tuple[SensorRecord, Array]:
        """Return the record, and the lowest and highest pressure in the sought medium.

        Each of `moved_sensors` differs from `variation` only in the sensors, and adds its columns to the record.
        """

    def tangent(self, variation: Variation, directions: Directions, tolerance: float, ticker: Ticker) -> SensorRecord:
        """Return the derivatives of the record to a relative tolerance, with a last axis for the directions."""

    def adjoint(
        self,
        variation: Variation,
        f_directions: Piecewise,
        seeds_for: Callable[[SensorRecord], SensorRecord],
        tolerance: float,
        ticker: Ticker,
    ) -> Array:
        """Return the derivative of an objective along each column of `f_directions`.

        `seeds_for` takes the record, and returns the derivative of the objective with respect to it, in the same shape.
        """

    def predict_finer(self, variation: Variation, ticker: Ticker) -> SensorRecord:
        """Return the record at a higher resolution, which shows the discretisation error."""

    def sensor_media(self, name: str) -> Array:
        """Return the index of the medium at each point of a hydrophone or a curve."""

    def announce(self, extra_bytes: float, verbose: bool) -> None:
        """Log the resolution, if `verbose`. `extra_bytes` is the memory that each rank will need besides the model."""


@runtime_checkable
class MapModel(Protocol):
    """A `ForwardModel` that also has derivatives with respect to maps of B/A and of the sound speed.

    A path names the coefficient of one medium, like "medium.b_over_a" or "region.NAME.sound_speed". The model reads it
    at fixed points, and the derivatives are with respect to its values there, in SI units. The resolution stays fixed
    while a map changes, with room for the range of its prior. In the finite elements, a transducer's velocity and
    delays, and the impedance of a side, also stay those of the stated medium. All methods are collective.
    """

    def coefficient_points(self, path: str) -> Array:
        """Return the points at which this rank reads a coefficient, with the shape (n, dimension).

        A point may occur more than once, and on several ranks. A rank may have none.
        """

    def coefficient_tangent(
        self, variation: Variation, directions: Mapping[str, Array], tolerance: float, ticker: Ticker
    ) -> SensorRecord:
        """Return the derivatives of the record to a relative tolerance, with a last axis for the columns.

        `directions` holds, for each path, the change of the coefficient at its points, with the shape (n, columns).
        Every path has the same number of columns, and a column changes all of them at once.
        """

    def coefficient_adjoint(
        self,
        variation: Variation,
        paths: Sequence[str],
        seeds_for: Callable[[SensorRecord], SensorRecord],
        tolerance: float,
        ticker: Ticker,
    ) -> dict[str, Array]:
        """Return the derivative of an objective with respect to each coefficient at its points, with the shape (n,).

        This is the rank's share, which is to be summed over the ranks once it has been mapped to pixels. `seeds_for`
        is as for `ForwardModel.adjoint`.
        """


def plan_named_model(problem: Problem, sought: int | None, comm: Communicator) -> ForwardModel:
    """Return the model that `solver.forward_model` names, from the function `plan_model` in the module of that name.

    This is all that a further forward model needs. The finite elements and the one-way model have their own drivers
    and strategies instead, since they also record fields, or change their resolution during a fit.
    """
    return importlib.import_module(f".{problem.solver.forward_model}", __package__).plan_model(problem, sought, comm)
