"""The iterates of any method, and the result that they make."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, rms
from ..physics.nonlinearity import Nonlinearity, pieces_of
from .experiment import Experiment, Outcome
from .result import Fit, FittedFunction, Reconstruction
from .strategies.protocol import Correction, Strategy

if TYPE_CHECKING:
    from .methods.method import Method

log = logging.getLogger("fem_westervelt")

_OUTPUT_POINTS = 401


@dataclass(frozen=True, eq=False)
class Iterate:
    """The `values` of all parameters, of which the `coefficients` of f come first, and what they predict."""

    values: Array
    coefficients: Array
    f: Nonlinearity
    outcome: Outcome
    residual: Array


@dataclass
class Findings:
    """What a method adds to the iterates. `deviation` is the standard deviation of f at `Search.pressure`."""

    noise: dict[str, float] = field(default_factory=dict)
    deviation: Array | None = None
    scalars: dict[str, float] = field(default_factory=dict)
    scalar_std: dict[str, float] = field(default_factory=dict)
    b_over_a_evidence: float | None = None
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)
    budget: dict[str, float] = field(default_factory=dict)
    fields: dict[str, FittedFunction] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Search:
    """Evaluates and records iterates.

    Attributes:
        stand_in: A coarse experiment whose Jacobian serves for the working one's.
        correction: The latest that finite elements have made to the working models.
    """

    def __init__(self, experiment: Experiment, strategy: Strategy, method: "Method", speaks: bool) -> None:
        self.experiment, self.strategy, self.method, self._speaks = experiment, strategy, method, speaks
        self.parameters = experiment.parameters
        self.basis, self.admissible = self.parameters.nonlinearity.basis, self.parameters.nonlinearity.admissible
        self.iterates: list[Iterate] = []
        self.findings = Findings()
        self.stand_in: Experiment | None = None
        self.correction: Correction | None = None

    @property
    def latest(self) -> Iterate:
        return self.iterates[-1]

    @property
    def pressure(self) -> Array:
        """Even points over the pressures that the data cover."""
        observations = self.experiment.observations
        strongest = max(observations, key=lambda observation: np.abs(observation.pressure).max())
        gain = strongest.gain(self.parameters.variation(strongest.shot, self.latest.values).changes)
        pressures = np.concatenate([observation.pressure for observation in observations])
        return np.linspace(pressures.min(), pressures.max(), _OUTPUT_POINTS) / gain

    @contextlib.contextmanager
    def approaching(self) -> Iterator[bool]:
        """Work on the coarse models, if there are any, and then evaluate the latest iterate on the working ones."""
        first, models = self.experiment, self.strategy.coarse()
        self.experiment = replace(first, models=models) if models else first
        try:
            yield models is not None
        finally:
            self.experiment = first
        if models is not None:
            before = self.latest
            self.experiment = replace(first, models=self.strategy.working(first, before.values))
            self.accept(self.evaluate(before.values))
            gap = rms(self.latest.residual - before.residual) / rms(first.data)
            cheaper = self.strategy.for_jacobian(first, before.values, gap)
            self.stand_in = replace(first, models=cheaper) if cheaper else None

    def correct(self) -> Correction | None:
        """Make the working models agree with the finite elements at the latest iterate, if the strategy does that."""
        latest, experiment = self.latest, replace(self.experiment, correction=0.0)
        prediction = experiment.observe(latest.outcome.records, latest.values)
        if (correction := self.strategy.correction(experiment, latest.values, prediction)) is not None:
            self.experiment, self.correction = replace(experiment, correction=correction.offset), correction
            outcome = replace(latest.outcome, prediction=prediction + correction.offset)
            if self._speaks:
                log.info(f"The finite elements differ from the one-way model by {correction.difference:.2g}.")
            self.accept(replace(latest, outcome=outcome, residual=experiment.data - outcome.prediction))
        return correction

    def evaluate(self, values: Array) -> Iterate:
        coefficients, outcome = values[: self.basis.size], self.experiment.predict(values)
        f = self.parameters.nonlinearity.function(coefficients)
        return Iterate(values, coefficients, f, outcome, self.experiment.data - outcome.prediction)

    def accept(self, iterate: Iterate) -> None:
        if self._speaks:
            log.info("iteration %d: misfit %.3g", len(self.iterates), self.misfit(iterate))
        self.iterates.append(iterate)

    def misfit(self, iterate: Iterate) -> float:
        return rms(iterate.residual) / rms(self.experiment.data)

    def change(self, coefficients: Array, origin: Iterate | None = None) -> float:
        """How far f would move from an iterate, by default the latest, relative to its size."""
        before = (origin or self.latest).coefficients
        size = max(np.linalg.norm(coefficients), np.linalg.norm(before), 1e-7)
        return float(np.linalg.norm(coefficients - before) / size)

    def discrepancy(self, noise: Array) -> float:
        """The latest misfit in units of each sensor's noise."""
        parts = [
            self.latest.residual[observation.rows] / level
            for observation, level in zip(self.experiment.observations, noise, strict=True)
        ]
        return rms(np.concatenate(parts))

    def result(self, converged: bool, reason: str) -> Reconstruction:
        experiment, findings, latest, pressure = self.experiment, self.findings, self.latest, self.pressure
        f = latest.f(pressure)
        lower = upper = None
        if findings.deviation is not None:
            lower, upper = (
                np.clip(f + z * findings.deviation, *(self.method.bounds or (-np.inf, np.inf))) for z in (-1.96, 1.96)
            )
        used = {name: info.discretisation for name, info in experiment.models.infos.items()}
        used = self.correction.discretisations if self.correction else used
        by_name = {observation.name: observation for observation in experiment.observations}
        return Reconstruction(
            method=self.method.name,
            converged=converged,
            reason=reason,
            discretisation=max(used.values(), key=lambda shot: shot.dofs * shot.steps),
            pressure=pressure,
            f=f,
            lower=lower,
            upper=upper,
            scalars=findings.scalars,
            scalar_std=findings.scalar_std,
            b_over_a_evidence=findings.b_over_a_evidence,
            iterates=np.array([iterate.f(pressure) for iterate in self.iterates]),
            history=np.array([self.misfit(iterate) for iterate in self.iterates]),
            fits={
                name: Fit(
                    observation.in_time,
                    observation.abscissa,
                    observation.data,
                    latest.outcome.prediction[observation.rows],
                    observation.samples_per_datum,
                )
                for name, observation in by_name.items()
            },
            noise={name: by_name[name].noise_of_a_sample(level) for name, level in findings.noise.items()},
            forward_solves=experiment.solves.counts["forward"],
            tangent_solves=experiment.solves.counts["tangent"],
            adjoint_solves=experiment.solves.counts["adjoint"],
            warnings=[*findings.warnings, *self._range_condition()],
            _pieces=pieces_of(latest.f),
            parameters=findings.parameters,
            budget=findings.budget,
            shots={name: shot for name, shot in used.items() if name},
            fields=findings.fields,
            forward_model=self.strategy.forward_model,
            model_difference=self.correction.difference if self.correction else None,
        )

    def _range_condition(self) -> list[str]:
        (low, high), (lowest, highest) = self.pressure[[0, -1]], self.latest.outcome.reached
        if self.basis.kind == "line" or max(low - lowest, highest - high) < 0.05 * (high - low):
            return []
        return [
            f"The range condition fails: the field reaches {lowest:.3g} to {highest:.3g} Pa, but the sensors saw only "
            f"{low:.3g} to {high:.3g} Pa. f is continued beyond that, and the result rests on the continuation. "
            "Measure where the pressure is highest."
        ]
