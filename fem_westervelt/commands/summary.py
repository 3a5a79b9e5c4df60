"""What a finished run says on the console."""

import logging
from pathlib import Path

from ..inverse.result import Reconstruction
from ..io.cases.case import Case
from ..io.results.files import Result, summary
from ..io.results.report import with_deviation
from ..recorders.results import Simulation

log = logging.getLogger("fem_westervelt")

_MOST_POINTS = 8  # the summary has them all


def print_summary(result: Result, case: Case, folder: Path) -> None:
    if isinstance(result, Reconstruction):
        _of_reconstruction(result, case)
    else:
        _of_simulation(result)
    log.info(f"Results are in {folder}{'; open report.html' * isinstance(result, Reconstruction)}.")


def _of_reconstruction(result: Reconstruction, case: Case) -> None:
    log.info(f"{result.method} converged after {result.forward_solves} forward solves: {result.reason}.")
    for path, own in result.parameters.items():
        if path not in result.scalars:
            log.info(f"{path} = {with_deviation(own['value'], own['std'])}")
    for path in result.fields:
        log.info(f"{path} is in fields/{path}.csv.")
    for name, value in result.scalars.items():
        log.info(f"{name} = {value:.7g} ± {result.scalar_std[name]:.2g}")
    if total := sum(size**2 for size in result.budget.values()):
        log.info("Its budget, in standard deviations and shares of the variance:")
        for source, size in result.budget.items():
            log.info(f"    {source:<{max(map(len, result.budget))}}  {size:<8.2g} {size**2 / total:4.0%}")
    if result.b_over_a_rejected is not None:
        verdict = "does not explain" if result.b_over_a_rejected else "explains"
        log.info(f"A plain B/A {verdict} the data as well as a free f.")
    if (error := summary(result, case).get("error")) is not None:
        log.info(f"Error against the stated truth: {error:.3g}")


def _of_simulation(result: Simulation) -> None:
    if result.error_estimate is not None:
        log.info(f"Estimated relative error of the records: {result.error_estimate:.2g}")
    if result.focus is not None:
        position = ", ".join(f"{1e3 * x:.2f}" for x in result.focus.position)
        widths = " × ".join("?" if width is None else f"{1e3 * width:.2f}" for width in result.focus.widths)
        log.info(f"Focus: {result.focus.pressure / 1e3:.4g} kPa at ({position}) mm, -6 dB widths {widths} mm.")
    points = result.exposure | ({"the focus": result.focus.exposure} if result.focus and result.focus.exposure else {})
    for name, exposure in list(points.items())[-_MOST_POINTS:]:
        if exposure.mechanical_index is not None:
            integral = exposure.pulse_intensity_integral
            of_pulse = "" if integral is None else f"pulse intensity integral {integral:.4g} J/m², "
            log.info(
                f"At {name}: p+ {exposure.peak_positive / 1e6:.4g} MPa, p- {exposure.peak_negative / 1e6:.4g} MPa, "
                f"{of_pulse}mechanical index {exposure.mechanical_index:.3g}."
            )
    if result.fronts is not None and result.fronts.region is not None:
        low, high = (", ".join(f"{1e3 * x:.4g}" for x in corner) for corner in result.fronts.region)
        log.info(f"Shock capturing acted between ({low}) and ({high}) mm.")
