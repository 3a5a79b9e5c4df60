"""From Newton's posterior to error bars, and to the budget of B/A."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...physics.nonlinearity import pieces_of
from ...physics.unknowns import Unknown, calibration_uncertainty
from ..experiment import nudged
from ..observations import recorded_drives
from ..search import Findings, Search
from .diagnoses import confounded, diagnoses


@dataclass(frozen=True, eq=False)
class Belief:
    """A source that has the matrix R here adds ‖R g‖ to the standard deviation of g · unknowns.

    Attributes:
        covariance: Of the coefficients, then the other unknowns.
        of_priors: A row for the prior of f's straight line, then one for that of each other unknown.
        noise, coloured: Of each sensor.
    """

    covariance: Array
    of_priors: Array
    of_discretisation: Array
    noise: Array
    coloured: list[bool]
    evidence: float | None


def report(search: Search, belief: Belief, model_error: Array | None, remarks: list[str]) -> None:
    """Write the findings for the latest iterate."""
    basis, latest, pressure, experiment = search.basis, search.latest, search.pressure, search.experiment
    size, calibration, values = basis.size, _scale_uncertainty(search), basis.pieces(pressure)
    # If all pressures are off by a factor, the true function is f(p / factor).
    stretch = calibration * pressure * pieces_of(latest.f)(pressure, derivative=2)[:, 0]
    variance = np.sum(values @ belief.covariance[:size, :size] * values, axis=1) + stretch**2
    findings = search.findings = Findings(
        noise={series.name: float(level) for series, level in zip(experiment.series, belief.noise, strict=True)},
        deviation=np.sqrt(np.maximum(variance, 0)),
        b_over_a_evidence=belief.evidence,
    )
    for unknown, std in zip(experiment.unknowns, np.sqrt(np.diag(belief.covariance)[size:]).tolist(), strict=True):
        value = latest.scalars[unknown.name]
        findings.parameters[unknown.path] = {"value": value, "std": std, "prior_std": unknown.std}
        if unknown.is_a_word:
            findings.scalars[unknown.name], findings.scalar_std[unknown.name] = value, std

    twice_beta, gradient = _twice_beta(search)
    std = float(np.sqrt(gradient @ belief.covariance @ gradient + (calibration * twice_beta) ** 2))
    name = "b_over_a" if basis.kind == "line" else "mean_b_over_a"
    if experiment.medium.density is not None:
        findings.scalars[name], findings.scalar_std[name] = twice_beta - 2, std
        findings.budget = _budget(search, belief, gradient, std, abs(calibration * twice_beta))
    if (own := experiment.own_b_over_a) is not None:
        findings.parameters[own.path] = {"value": twice_beta - 2, "std": std, "prior_std": own.std}

    functionals = np.r_[np.eye(len(gradient))[size:], [gradient]]
    subject = "b_over_a" if basis.kind == "line" else "the slope of f"
    findings.warnings = [
        *diagnoses(search, belief.noise, belief.coloured, model_error, twice_beta / std if std else 0.0),
        *confounded(experiment.unknowns, subject, functionals @ belief.covariance @ functionals.T),
        *remarks,
    ]


def _twice_beta(search: Search) -> tuple[float, Array]:
    """2 + B/A from the mean slope of f, and its gradient by the coefficients and the other unknowns."""
    basis, latest, experiment = search.basis, search.latest, search.experiment

    def modulus(unknown: Unknown | None = None) -> float:
        medium = experiment.medium_at(
            nudged(latest.scalars, unknown) if unknown and unknown.sets_modulus else latest.scalars
        )
        return medium.rho * medium.sound_speed**2

    of_f = basis.grid @ basis.values / (basis.grid @ basis.grid)
    slope = float(of_f @ latest.coefficients)
    of_others = [slope * (modulus(unknown) - modulus()) / unknown.nudge for unknown in experiment.unknowns]
    return slope * modulus(), np.r_[of_f * modulus(), of_others]


def _budget(search: Search, belief: Belief, gradient: Array, total: float, calibration: float) -> dict[str, float]:
    """Largest first. The noise takes what is left, and so also the doubt about how smooth a free f is."""
    experiment = search.experiment
    sources = zip([experiment.own_b_over_a, *experiment.unknowns], np.abs(belief.of_priors @ gradient), strict=True)
    budget = {unknown.path: float(size) for unknown, size in sources if unknown is not None}
    budget |= {"calibration": calibration, "discretisation": float(np.linalg.norm(belief.of_discretisation @ gradient))}
    budget["noise"] = float(np.sqrt(max(total**2 - sum(size**2 for size in budget.values()), 0)))
    return dict(sorted(budget.items(), key=lambda item: -item[1]))


def _scale_uncertainty(search: Search) -> float:
    """Of the pressure scale: that of any recorded drive, and the hydrophones' unless it is their gain's prior."""
    problem = search.experiment.problem
    drives = [drive.uncertainty for own in problem.shots.values() for drive in recorded_drives(own)]
    return max([0.0 if "gain" in search.latest.scalars else calibration_uncertainty(problem), *drives])
