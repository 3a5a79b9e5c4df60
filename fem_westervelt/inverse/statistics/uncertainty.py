"""From Newton's posterior to error bars and warnings."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ...physics.nonlinearity import pieces_of
from ...quantities.trace import Trace
from ..scalars import hydrophone_uncertainty
from ..search import Findings, Search
from .noise import roughness

_CONFOUNDED = 0.995  # correlation


@dataclass(frozen=True, eq=False)
class Belief:
    """Attributes:
    covariance: Of the coefficients, then the scalars.
    spreads: The scalars' prior standard deviations.
    noise: Of each sensor.
    """

    covariance: Array
    spreads: Array
    noise: Array
    evidence: float | None


def report(search: Search, belief: Belief, model_error: Array | None, remarks: list[str]) -> None:
    """Write the findings for the latest iterate."""
    basis, latest, pressure = search.basis, search.latest, search.pressure
    size, calibration = basis.size, _scale_uncertainty(search)
    values = basis.pieces(pressure)
    # If all pressures are off by a factor, the true function is f(p / factor).
    stretch = calibration * pressure * pieces_of(latest.f)(pressure, derivative=2)[:, 0]
    variance = np.sum(values @ belief.covariance[:size, :size] * values, axis=1) + stretch**2

    # The scalars, and last the mean slope of f, as linear functions of the unknowns.
    slope = basis.grid @ basis.values / (basis.grid @ basis.grid)
    functionals = np.r_[np.eye(len(belief.covariance))[size:], [np.pad(slope, (0, len(latest.scalars)))]]
    covariance = functionals @ belief.covariance @ functionals.T
    scalars = dict(latest.scalars)
    deviations = dict(zip(scalars, np.sqrt(np.diag(covariance)).tolist(), strict=False))
    if basis.kind == "line":
        medium = search.experiment.medium
        speed = scalars.get("sound_speed", medium.sound_speed)
        twice_beta = float(slope @ latest.coefficients) * medium.rho * speed**2
        gradient = np.array(
            [*(2 * twice_beta / speed * (name == "sound_speed") for name in scalars), medium.rho * speed**2]
        )
        deviations["b_over_a"] = float(np.sqrt(gradient @ covariance @ gradient + (calibration * twice_beta) ** 2))
        scalars["b_over_a"] = twice_beta - 2

    names = [*latest.scalars, "b_over_a" if basis.kind == "line" else "the slope of f"]
    search.findings = Findings(
        noise={series.name: float(level) for series, level in zip(search.experiment.series, belief.noise, strict=True)},
        deviation=np.sqrt(np.maximum(variance, 0)),
        scalars=scalars,
        scalar_std=deviations,
        b_over_a_evidence=belief.evidence,
        warnings=[*_confounded(names, covariance, belief.spreads), *_unexplained(search, model_error), *remarks],
    )


def _scale_uncertainty(search: Search) -> float:
    """Of the pressure scale: that of any recorded drive, and of the hydrophones unless their gain is fitted."""
    problem = search.experiment.problem
    drives = [function.evaluate for function in problem.functions.values()] + [
        s.drive for s in problem.transducer.values()
    ]
    stated = [drive.uncertainty for drive in drives if isinstance(drive, Trace)]
    return max([0.0 if "gain" in search.latest.scalars else hydrophone_uncertainty(search.experiment), *stated])


def _confounded(names: list[str], covariance: Array, spreads: Array) -> list[str]:
    deviation = np.sqrt(np.diag(covariance))
    correlation = np.triu(covariance / np.outer(deviation, deviation), 1)
    pairs = np.argwhere(np.abs(correlation) > _CONFOUNDED)
    warnings = [
        f"The data cannot tell {names[first]} and {names[second]} apart "
        f"(correlation {correlation[first, second]:+.4f}). Fix one of them, or add a hydrophone at another distance."
        for first, second in pairs
    ]
    for index, spread in enumerate(spreads):
        if deviation[index] > 0.7 * spread and index not in pairs:
            warnings.append(
                f"The data say almost nothing about {names[index]}; remove it from also_fit, or measure more."
            )
    return warnings


def _unexplained(search: Search, model_error: Array | None) -> list[str]:
    warnings = []
    for series in search.experiment.series:
        residual = search.latest.residual[series.rows]
        noise = series.noise or roughness(residual)
        discretisation = 0.0 if model_error is None else rms(model_error[series.rows])
        # Exact data always leave more than their noise, so without a stated level the misfit must matter too.
        if rms(residual) > (2 * noise if series.noise else max(3 * noise, 1e-3 * rms(series.data))):
            cause = (
                "Refine the mesh and the steps."
                if discretisation > rms(residual) / 3
                else ("Check the sound speed, the loss, the drive and the calibration.")
            )
            warnings.append(
                f"The misfit of {series.key} ({rms(residual):.3g} Pa) stays far above its noise ({noise:.3g} Pa), "
                f"so do not trust the result or its error bars. {cause}"
            )
    return warnings
