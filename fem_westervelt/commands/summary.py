"""The summary of a finished run that is printed on the console."""

import logging
from pathlib import Path

from ..inverse.result import Reconstruction
from ..io.cases.case import Case
from ..io.results.files import Result, summary_entries
from ..io.results.report import format_with_std
from ..recorders.results import Simulation

log = logging.getLogger("fem_westervelt")

_MAX_POINTS = 8  # The exposure is printed for at most this many points; summary.json has them all.


def print_summary(result: Result, case: Case, folder: Path) -> None:
    if isinstance(result, Reconstruction):
        _print_reconstruction(result, case)
        log.info(f"Results are in {folder}; open report.html.")
    else:
        _print_simulation(result)
        log.info(f"Results are in {folder}.")


def _print_reconstruction(result: Reconstruction, case: Case) -> None:
    log.info(f"{result.method} converged after {result.forward_solves} forward solves: {result.reason}.")
    for path, estimate in result.parameters.items():
        if path not in result.scalars:
            log.info(f"{path} = {format_with_std(estimate['value'], estimate['std'])}")
    for path in result.fields:
        log.info(f"{path} is in fields/{path}.csv.")
    for name in result.sources:
        log.info(f"The fitted transducer is in sources/{name}.npz.")
    for name, value in result.scalars.items():
        log.info(f"{name} = {value:.7g} ± {result.scalar_std[name]:.2g}")
    if variance := sum(std**2 for std in result.budget.values()):
        log.info("Its budget, in standard deviations and shares of the variance:")
        width = max(map(len, result.budget))
        for source, std in result.budget.items():
            log.info(f"    {source:<{width}}  {std:<8.2g} {std**2 / variance:4.0%}")
    for assumption in result.assumptions:
        log.info(assumption)
    if result.b_over_a_rejected is not None:
        verdict = "does not explain" if result.b_over_a_rejected else "explains"
        log.info(f"A plain B/A {verdict} the data as well as a free f.")
    if (error := summary_entries(result, case).get("error")) is not None:
        log.info(f"Error against the stated truth: {error:.3g}")


def _print_simulation(result: Simulation) -> None:
    if result.error_estimate is not None:
        log.info(f"Estimated relative error of the records: {result.error_estimate:.2g}")
    if result.focus is not None:
        position = ", ".join(f"{1e3 * x:.2f}" for x in result.focus.position)
        widths = " × ".join("?" if width is None else f"{1e3 * width:.2f}" for width in result.focus.widths)
        log.info(f"Focus: {result.focus.pressure / 1e3:.4g} kPa at ({position}) mm, -6 dB widths {widths} mm.")
    exposures = dict(result.exposure)
    if result.focus and result.focus.exposure:
        exposures["the focus"] = result.focus.exposure
    for name, exposure in list(exposures.items())[-_MAX_POINTS:]:
        if exposure.mechanical_index is not None:
            integral = exposure.pulse_intensity_integral
            integral_text = "" if integral is None else f"pulse intensity integral {integral:.4g} J/m², "
            log.info(
                f"At {name}: p+ {exposure.peak_positive / 1e6:.4g} MPa, p- {exposure.peak_negative / 1e6:.4g} MPa, "
                f"{integral_text}mechanical index {exposure.mechanical_index:.3g}."
            )
    for name, profile in result.scans.items():
        quantity = "harmonic_1" if "harmonic_1" in profile.values else "peak_positive"
        strongest = profile.values[quantity].argmax()
        position = ", ".join(f"{1e3 * x:.2f}" for x in profile.points[strongest])
        log.info(
            f"Along {name}, {quantity} is greatest at ({position}) mm: {profile.values[quantity][strongest] / 1e3:.4g} "
            f"kPa. All {len(profile.points)} points are in {name}.csv."
        )
    if result.fronts is not None and result.fronts.region is not None:
        low, high = (", ".join(f"{1e3 * x:.4g}" for x in corner) for corner in result.fronts.region)
        log.info(f"Shock capturing acted between ({low}) and ({high}) mm.")
