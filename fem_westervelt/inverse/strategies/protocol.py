"""The interface of a strategy, which supplies the forward models for each stage of a fit."""

from dataclasses import dataclass

from ...arrays import Array
from ...models.protocol import NotApplicable
from ...models.records import Discretisation
from ...physics.problem import Problem
from ...physics.uncertain_numbers import UncertainNumber
from ..experiment import Experiment
from ..parameters import FunctionParameter
from ..parameters.map import MapParameter
from ..shot_solver import ShotModels


@dataclass(frozen=True, eq=False)
class FitSetup:
    """What a fit seeks, for which its models have to be planned.

    Attributes:
        region: The region whose f is sought, or None for the background medium.
        fits_f: It is false if f stays as it was stated.
    """

    problem: Problem
    region: str | None
    fits_f: bool
    numbers: list[UncertainNumber]
    functions: list[FunctionParameter]
    maps: list[MapParameter]

    def numbers_in(self, shot: str) -> list[UncertainNumber]:
        return [number for number in self.numbers if shot in number.paths_by_shot]


@dataclass(frozen=True, eq=False)
class Correction:
    """The finite elements' prediction at one iterate, set against that of the model which the fit iterates on.

    Attributes:
        offset: The first prediction minus the second.
        difference: The norm of the offset, over the norm of the first prediction.
        model_error: An estimate of the exact prediction minus the finite elements'.
        discretisations: The discretisation of each shot by the finite elements.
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


class Strategy:
    """A fit approaches its minimum on coarse models, converges on working ones, and may then be corrected.

    The defaults use `initial_models` throughout. All methods are collective.

    Attributes:
        forward_model: The name of the model that the fit iterates on.
        initial_models: Models that are planned from the priors alone.
        coarse_iterations: The most iterations that are worth spending on the coarse models.
        corrects: Whether `correction` makes one.
    """

    forward_model: str
    initial_models: ShotModels
    coarse_iterations = 0
    corrects = False

    def coarse_models(self) -> ShotModels | None:
        """Return the models for the first iterations, or None if the working ones are cheap enough."""
        return None

    def leaves_coarse_models(self, before: Array, after: Array) -> bool:
        """Return whether to move on, given the residuals before and after a step, each divided by the data's rms."""
        return True

    def working_models(self, experiment: Experiment, values: Array) -> ShotModels:
        """Return models that have the wanted accuracy near these values."""
        return self.initial_models

    def jacobian_models(self, experiment: Experiment, values: Array, gap: float) -> ShotModels | None:
        """Return cheaper models whose Jacobian can be used in place of the working ones', if that pays.

        `gap` is the relative difference between the coarse and the working prediction at these values.
        """
        return None

    def correction(self, experiment: Experiment, values: Array, prediction: Array) -> Correction | None:
        """Compare an uncorrected prediction with the finite elements'. Return None if the fit needs no correction."""
        return None


def sought_index(shot: Problem, region: str | None) -> int | None:
    """Return the index of the sought medium in `shot.media`, or None if the shot lacks it."""
    if region is None:
        return 0
    return 1 + list(shot.region).index(region) if region in shot.region else None
