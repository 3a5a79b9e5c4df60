"""The summary of a finished run that is printed on the console."""

import logging
from pathlib import Path

from ..inverse.result import Reconstruction
from ..io.cases.case import Case
from ..io.results.display import linearity_verdict, result_rows
from ..io.results.files import Result, summary_entries
from ..quantities.prefixes import format_with_prefix

log = logging.getLogger("fem_westervelt")


def print_summary(result: Result, case: Case, folder: Path) -> None:
    if isinstance(result, Reconstruction):
        _print_reconstruction(result, case)
        log.info(f"Results are in {folder}; open report.html.")
    else:
        if case.problem.time.is_steady:
            log.info(f"The wave was steady after {format_with_prefix(float(result.time[-1]), 's', 3)}.")
        for label, text in result_rows(result)[1:]:
            log.info(f"{label}: {text}")
        log.info(f"Results are in {folder}.")


def _print_reconstruction(result: Reconstruction, case: Case) -> None:
    log.info(f"{result.method} converged after {result.forward_solves} forward solves: {result.reason}.")
    rows = result_rows(result)[1:]
    name_width, value_width = (max((len(row[column]) for row in rows), default=0) for column in (0, 1))
    for name, fitted, prior in rows:
        log.info(f"{name:<{name_width}} = " + (f"{fitted:<{value_width}}  (prior {prior})" if prior else fitted))
    if variance := sum(std**2 for std in result.budget.values()):
        log.info("The uncertainty budget of B/A, in standard deviations and shares of the variance:")
        width = max(map(len, result.budget))
        for source, std in result.budget.items():
            log.info(f"    {source:<{width}}  {std:<8.2g} {std**2 / variance:4.0%}")
    for assumption in result.assumptions:
        log.info(assumption)
    if result.b_over_a_rejected is not None:
        log.info(f"{linearity_verdict(result)} as well as a free f.")
    for path in result.fields:
        log.info(f"{path} is in fields/{path}.csv.")
    for name in result.sources:
        log.info(f"The fitted transducer is in sources/{name}.npz.")
    if (error := summary_entries(result, case).get("error")) is not None:
        log.info(f"Error against the stated truth: {error:.3g}")
