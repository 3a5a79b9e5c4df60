"""From Newton's posterior to error bars, and to the budget of B/A."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...physics.paths import with_values
from ..parameters import Parameter
from ..parameters.number import NumberParameter
from ..parameters.waveform import WaveformParameter
from ..state import Findings, Search
from .diagnoses import confounded, diagnoses, waveform_diagnoses


@dataclass(frozen=True, eq=False)
class Belief:
    """A source that has the matrix R here adds ‖R g‖ to the standard deviation of g · values.

    Attributes:
        covariance: Of the values of all parameters.
        of_priors: That matrix for the prior of each parameter; for f, of its straight line.
        noise, coloured: Of each sensor.
        confounded: The unknown functions that the data cannot tell from f.
    """

    covariance: Array
    of_priors: dict[Parameter, Array]
    of_discretisation: Array
    noise: Array
    coloured: list[bool]
    evidence: float | None
    confounded: list[Parameter]


def report(search: Search, belief: Belief, model_error: Array | None, remarks: list[str]) -> None:
    """Write the findings for the latest iterate."""
    basis, latest, pressure, experiment = search.basis, search.latest, search.pressure, search.experiment
    size, values = basis.size, basis.pieces(pressure)
    variance = np.sum(values @ belief.covariance[:size, :size] * values, axis=1)
    findings = search.findings = Findings(
        noise={
            observation.name: float(level)
            for observation, level in zip(experiment.observations, belief.noise, strict=True)
        },
        deviation=np.sqrt(np.maximum(variance, 0)),
        b_over_a_evidence=belief.evidence,
    )
    parameters, numbers = search.parameters, dict(search.parameters.of_kind(NumberParameter))
    for number, index in numbers.items():
        value = number.quantity(latest.values[index])
        std = number.quantity_std(latest.values[index], np.sqrt(belief.covariance[index, index]))
        findings.parameters[number.name] = {"value": value, "std": std, "prior_std": number.unknown.std}
        if number.unknown.is_a_word:
            findings.scalars[number.unknown.name], findings.scalar_std[number.unknown.name] = value, std
    for waveform, _ in parameters.of_kind(WaveformParameter):
        part = parameters.slices[waveform]
        findings.fields[waveform.name] = waveform.fitted(latest.values[part], belief.covariance[part, part])

    twice_beta, gradient = _twice_beta(search)
    std = float(np.sqrt(gradient @ belief.covariance @ gradient))
    name = "b_over_a" if basis.kind == "line" else "mean_b_over_a"
    if parameters.nonlinearity.medium.density is not None:
        findings.scalars[name], findings.scalar_std[name] = twice_beta - 2, std
        findings.budget = _budget(search, belief, gradient, std)
    if (stated := parameters.nonlinearity.stated_b_over_a) is not None:
        findings.parameters[stated.path] = {"value": twice_beta - 2, "std": std, "prior_std": stated.std}

    # A calibration always trades against f, and the budget shows by how much.
    numbers = {number: index for number, index in numbers.items() if not number.unknown.is_a_calibration}
    functionals = np.r_[np.eye(len(gradient))[list(numbers.values())], [gradient]]
    subject = "b_over_a" if basis.kind == "line" else "the slope of f"
    findings.warnings = [
        *diagnoses(search, belief.noise, belief.coloured, model_error, twice_beta / std if std else 0.0),
        *waveform_diagnoses(search, belief.confounded, subject),
        *confounded(list(numbers), subject, functionals @ belief.covariance @ functionals.T),
        *remarks,
    ]


def _twice_beta(search: Search) -> tuple[float, Array]:
    """Return 2 + B/A from the mean slope of f, and its gradient by the values of all parameters."""
    parameters, values, f = search.parameters, search.latest.values, search.parameters.nonlinearity

    def modulus(values: Array) -> float:
        changes, prefix = parameters.variation(next(iter(f.shots)), values).changes, f"{f.path}."
        of_medium = {path.removeprefix(prefix): value for path, value in changes.items() if path.startswith(prefix)}
        medium = with_values(f.medium, of_medium)
        return medium.rho * medium.sound_speed**2

    slope, gradient = float(f.mean_slope @ values[: f.size]), np.zeros(len(values))
    gradient[: f.size] = f.mean_slope * modulus(values)
    for number, index in parameters.of_kind(NumberParameter):
        if number.unknown.sets_modulus:
            moved = parameters.perturbed(values, index)
            gradient[index] = slope * (modulus(moved) - modulus(values)) / (moved - values)[index]
    return slope * modulus(values), gradient


def _budget(search: Search, belief: Belief, gradient: Array, total: float) -> dict[str, float]:
    """Largest first. The noise takes what is left, and so also the doubt about how smooth a free f is."""
    f = search.parameters.nonlinearity
    names: dict[Parameter, str] = {f: f.stated_b_over_a.path} if f.stated_b_over_a else {}
    names |= {member: member.name for member in search.parameters.others}
    budget = {name: float(np.linalg.norm(belief.of_priors[member] @ gradient)) for member, name in names.items()}
    of_calibrations = [
        budget.pop(number.name)
        for number, _ in search.parameters.of_kind(NumberParameter)
        if number.unknown.is_a_calibration
    ]
    budget |= {
        "calibration": math.hypot(*of_calibrations),
        "discretisation": float(np.linalg.norm(belief.of_discretisation @ gradient)),
    }
    noise = max(total**2 - sum(size**2 for size in budget.values()), 0)
    # A function's prior adds little, but its freedom lets more of the noise through. That is booked to the function.
    covariance = belief.covariance
    for member in (member for member in search.parameters.others if member.size > 1):
        known = _conditioned(covariance, search.parameters.slices[member])
        booked = budget[member.name] ** 2 + budget["discretisation"] ** 2
        share = float(np.clip(gradient @ (covariance - known) @ gradient - booked, 0, noise))
        budget[member.name], noise, covariance = math.sqrt(budget[member.name] ** 2 + share), noise - share, known
    budget["noise"] = math.sqrt(noise)
    return dict(sorted(budget.items(), key=lambda item: -item[1]))


def _conditioned(covariance: Array, part: slice) -> Array:
    """Return the covariance that would be left if some of the values were known."""
    scaled = covariance[:, part] / (np.sqrt(np.abs(np.diag(covariance)[part])) + 1e-300)
    correlation = scaled[part] / (np.sqrt(np.abs(np.diag(covariance)[part]))[:, None] + 1e-300)
    return covariance - scaled @ np.linalg.pinv(correlation, rcond=1e-10, hermitian=True) @ scaled.T
