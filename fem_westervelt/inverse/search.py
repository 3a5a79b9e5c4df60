"""The iterates of any method, and the result that they make."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, rms
from ..physics.nonlinearity import Nonlinearity, pieces_of
from .experiment import Experiment, Outcome, Scalars
from .projection import Admissible
from .result import Fit, Reconstruction

if TYPE_CHECKING:
    from .methods.method import Method

log = logging.getLogger("fem_westervelt")

_OUTPUT_POINTS = 401
_CLOSE = 0.02  # of the data; a rough model this close has its derivatives right to a few per cent


@dataclass(frozen=True, eq=False)
class Iterate:
    coefficients: Array
    scalars: Scalars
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
    warnings: list[str] = field(default_factory=list)


class Search:
    """Evaluates and records iterates. f is the first guess's value at 0 plus a member of the basis.

    Attributes:
        stand_in: A rough model whose Jacobian serves for the real one's.
    """

    def __init__(self, experiment: Experiment, method: "Method", speaks: bool) -> None:
        self.experiment, self.method, self._speaks = experiment, method, speaks
        self.basis = method.make_basis(*experiment.covered)
        self._at_zero = 0.0 if self.basis.kind == "line" else float(experiment.medium.f(0.0))
        self.admissible = Admissible(method.bounds, method.max_slope, self.basis, self._at_zero)
        self.iterates: list[Iterate] = []
        self.findings = Findings()
        self.stand_in: Experiment | None = None

    @property
    def latest(self) -> Iterate:
        return self.iterates[-1]

    @property
    def pressure(self) -> Array:
        """Even points over the pressures that the data cover."""
        experiment, scalars = self.experiment, self.latest.scalars
        strongest = max(experiment.series, key=lambda series: np.abs(series.pressure).max())
        changes = experiment.changes(strongest.shot, scalars)
        gain = experiment.observers[strongest.shot].readout(strongest, changes).gain if strongest.in_time else 1.0
        return np.linspace(*experiment.covered, _OUTPUT_POINTS) / gain

    @contextlib.contextmanager
    def roughly(self) -> Iterator[bool]:
        """Work on a rough model, if there is one, and then evaluate the latest iterate on the real one."""
        real = self.experiment
        self.experiment = real.roughened() if real.roughened else real
        try:
            yield self.experiment is not real
        finally:
            rough, self.experiment = self.experiment, real
        if rough is not real:
            before = self.latest
            self.accept(self.evaluate(before.coefficients, before.scalars))
            close = rms(self.latest.residual - before.residual) < _CLOSE * rms(real.data)
            self.stand_in = rough if close else None

    def first_guess(self) -> Array:
        values = pieces_of(self.experiment.medium.f)(self.basis.grid)[:, 0] - self._at_zero
        return self.admissible.project(self.basis.fit(np.nan_to_num(values)))

    def evaluate(self, coefficients: Array, scalars: Scalars) -> Iterate:
        f = self.basis.nonlinearity(coefficients, self._at_zero)
        outcome = self.experiment.forward(f, scalars)
        return Iterate(coefficients, scalars, f, outcome, self.experiment.data - outcome.prediction)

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
            self.latest.residual[series.rows] / level
            for series, level in zip(self.experiment.series, noise, strict=True)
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
        return Reconstruction(
            method=self.method.name,
            converged=converged,
            reason=reason,
            discretisation=max(experiment.planned.values(), key=lambda own: own.work).used,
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
                series.name: Fit(
                    series.in_time,
                    series.abscissa,
                    series.data,
                    latest.outcome.prediction[series.rows],
                    (series.bins.count if series.bins else 1.0) / (series.band.noise_factor**2 if series.band else 1),
                )
                for series in experiment.series
            },
            noise={name: self._noise_of_a_sample(name, level) for name, level in findings.noise.items()},
            forward_solves=experiment.solves.counts["forward"],
            tangent_solves=experiment.solves.counts["tangent"],
            adjoint_solves=experiment.solves.counts["adjoint"],
            warnings=[*findings.warnings, *self._range_condition()],
            _pieces=pieces_of(latest.f),
            parameters=findings.parameters,
            budget=findings.budget,
            shots={name: own.used for name, own in experiment.planned.items() if name},
        )

    def _noise_of_a_sample(self, name: str, of_data: float) -> float:
        series = next(series for series in self.experiment.series if series.name == name)
        stated = self.experiment.problem.shots[series.shot].sensors[series.sensor].noise
        of_data /= series.band.noise_factor if series.band else 1
        return stated or (of_data if series.bins is None else series.bins.noise_of_samples(of_data))

    def _range_condition(self) -> list[str]:
        (low, high), (lowest, highest) = self.pressure[[0, -1]], self.latest.outcome.reached
        if self.basis.kind == "line" or max(low - lowest, highest - high) < 0.05 * (high - low):
            return []
        return [
            f"The range condition fails: the field reaches {lowest:.3g} to {highest:.3g} Pa, but the sensors saw only "
            f"{low:.3g} to {high:.3g} Pa. f is continued beyond that, and the result rests on the continuation. "
            "Measure where the pressure is highest."
        ]
