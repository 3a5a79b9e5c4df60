"""The frozen state that a reconstruction method passes from one iteration to the next."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array, rms
from ..physics.nonlinearity import Nonlinearity
from .basis import Basis
from .experiment import Experiment, ForwardSolution
from .maps.uncertainty import MapUncertainty
from .parameters import Parameters
from .result import FittedFunction
from .strategies.protocol import Correction, Strategy

_OUTPUT_POINTS = 401
_NEGLIGIBLE_F = 1e-7  # A change of a smaller f is measured against this, so that f = 0 can converge too.


@dataclass(frozen=True, eq=False)
class Iterate:
    """One guess of all parameters, with its forward solution.

    Attributes:
        values: The values of all parameters. The `coefficients` of f come first.
        residual: The data minus the prediction.
    """

    values: Array
    coefficients: Array
    f: Nonlinearity
    solution: ForwardSolution
    residual: Array


@dataclass(frozen=True, eq=False)
class Findings:
    """What a method has learnt besides its iterates. The fields are those of a `Reconstruction`.

    Attributes:
        f_std: The standard deviation of f at `FitState.pressure`.
        covariance: The posterior covariance of the values of all parameters but the maps.
        maps: The posterior of the maps, which is costly to evaluate, and so is left for the result.
    """

    noise: dict[str, float] = field(default_factory=dict)
    f_std: Array | None = None
    scalars: dict[str, float] = field(default_factory=dict)
    scalar_std: dict[str, float] = field(default_factory=dict)
    b_over_a_evidence: float | None = None
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)
    budget: dict[str, float] = field(default_factory=dict)
    fields: dict[str, FittedFunction] = field(default_factory=dict)
    covariance: Array | None = None
    maps: MapUncertainty | None = None
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class FitState:
    """The state of a reconstruction.

    Attributes:
        experiment: The forward map, on the models that the fit is using now.
        strategy: The source of the models for the later stages.
        iterates: Every accepted iterate, from the first guess on.
        jacobian_experiment: A cheaper forward map whose Jacobian is used in place of that of `experiment`.
        correction: The latest comparison of the fit's models with the finite elements.
        stop_reason: Why the method has converged. It is set in the last state.
    """

    experiment: Experiment
    strategy: Strategy
    iterates: tuple[Iterate, ...] = ()
    findings: Findings = field(default_factory=Findings)
    jacobian_experiment: Experiment | None = None
    correction: Correction | None = None
    stop_reason: str = ""

    @property
    def latest(self) -> Iterate:
        return self.iterates[-1]

    @property
    def parameters(self) -> Parameters:
        return self.experiment.parameters

    @property
    def basis(self) -> Basis:
        return self.parameters.nonlinearity.basis

    @property
    def pressure(self) -> Array:
        """Equally spaced pressures over the range that the data cover, allowing for a fitted gain."""
        observations = self.experiment.observations
        strongest = max(observations, key=lambda observation: np.abs(observation.pressure).max())
        gain = strongest.gain(self.parameters.variation(strongest.shot, self.latest.values).changes)
        pressures = np.concatenate([observation.pressure for observation in observations])
        return np.linspace(pressures.min(), pressures.max(), _OUTPUT_POINTS) / gain

    def evaluate(self, values: Array) -> Iterate:
        """Solve the forward problem at these values. It is collective."""
        coefficients, solution = values[: self.basis.size], self.experiment.predict(values)
        f = self.parameters.nonlinearity.function(coefficients)
        return Iterate(values, coefficients, f, solution, self.experiment.data - solution.prediction)

    def with_iterate(self, iterate: Iterate) -> "FitState":
        return replace(self, iterates=(*self.iterates, iterate))

    def stopped(self, reason: str) -> "FitState":
        return replace(self, stop_reason=reason)

    def misfit(self, iterate: Iterate) -> float:
        """Return ‖residual‖₂ / ‖data‖₂."""
        return rms(iterate.residual) / rms(self.experiment.data)

    def relative_change(self, coefficients: Array, origin: Iterate | None = None) -> float:
        """Return the relative L2 distance of an f from that of an iterate, by default the latest."""
        before = (origin or self.latest).coefficients
        size = max(np.linalg.norm(coefficients), np.linalg.norm(before), _NEGLIGIBLE_F)
        return float(np.linalg.norm(coefficients - before) / size)

    def discrepancy(self, noise: Array) -> float:
        """Return the rms of the latest residual in units of the noise, given one level for each observation."""
        pairs = zip(self.experiment.observations, noise, strict=True)
        return rms(np.concatenate([self.latest.residual[observation.rows] / level for observation, level in pairs]))
