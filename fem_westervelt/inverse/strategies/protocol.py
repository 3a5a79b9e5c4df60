"""What a method asks of a strategy."""

from dataclasses import dataclass
from typing import Protocol

from ...arrays import Array
from ...models.protocol import NotApplicable
from ...models.records import Discretisation
from ...physics.problem import Problem
from ..experiment import Experiment, ShotModels


@dataclass(frozen=True, eq=False)
class Correction:
    """The finite elements' prediction at one iterate, set against that of the model which the fit iterates on.

    Attributes:
        offset: The first less the second.
        difference: The norm of that, over the norm of the first.
        model_error: An estimate of the exact prediction less the finite elements'.
        discretisations: Of the finite elements, for each shot.
    """

    offset: Array
    difference: float
    model_error: Array
    discretisations: dict[str, Discretisation]
    warning: str | None


class ModelsDisagree(NotApplicable):
    """A correction cannot bridge the gap between the two models."""

    def __init__(self, correction: Correction) -> None:
        super().__init__(f"the finite elements differ from it by {correction.difference:.1%}")
        self.correction = correction


class Strategy(Protocol):
    """A fit approaches its minimum on coarse models, converges on working ones, and may then be corrected.

    All methods are collective.

    Attributes:
        forward_model: The name of the model that it iterates on.
        first: Models that are planned from the priors alone.
        approach_iterations: The most that are worth spending on the coarse models.
    """

    forward_model: str
    first: ShotModels
    approach_iterations: int

    def coarse(self) -> ShotModels | None:
        """Return the models for the approach, or None if the working ones are cheap enough."""

    def has_approached(self, before: Array, after: Array) -> bool:
        """Return whether the coarse models have served, from the residuals about a step, over the data's rms."""

    def working(self, experiment: Experiment, values: Array) -> ShotModels:
        """Return models that have the wanted accuracy near these values."""

    def for_jacobian(self, experiment: Experiment, values: Array, gap: float) -> ShotModels | None:
        """Return cheaper models whose Jacobian can stand for the working ones', if that pays.

        `gap` is the relative difference between the coarse and the working prediction at these values.
        """

    def correction(self, experiment: Experiment, values: Array, prediction: Array) -> Correction | None:
        """Compare an uncorrected prediction with the finite elements'. Return None if the fit needs no correction."""


def sought_index(shot: Problem, region: str | None) -> int | None:
    """Return the index of the sought medium in `shot.media`, or None if the shot lacks it."""
    if region is None:
        return 0
    return 1 + list(shot.region).index(region) if region in shot.region else None
