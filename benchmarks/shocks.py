"""Measure the cost and the accuracy of fields with shock fronts, up to therapy strength."""

import sys
import time
from typing import Any

import numpy as np
from beam import time_command
from measure import HERE, call_in_subprocess, relative_error, row

import fem_westervelt as fw

sys.path.append(str(HERE.parent / "tests"))
from burgers import cole_hopf, finite_volumes
from exact import bowl_harmonics
from support import amplitude, example

CASE = str(fw.example("shock") / "case.toml")


def _l1_error(values: Any, exact: Any) -> float:
    return float(np.abs(values - exact).sum() / np.abs(exact).sum())


def shock() -> None:
    times, exact = np.loadtxt(fw.example("shock") / "exact.csv", delimiter=",", skiprows=1).T
    elapsed, _, summary = time_command("simulate", CASE)
    result = fw.simulate(example("shock").problem)
    trace = np.interp(times, result.time, result.traces["far"])
    peak = result.traces["far"].max() / exact.max() - 1
    accuracy = f"L1 {_l1_error(trace, exact):.3f}; peak {peak:+.1%}; L2 {relative_error(trace, exact):.3f}"
    row("shock", f"{elapsed:.0f} s", "≤ 30 s", f"{accuracy}, estimated as {summary['error_estimate']:.3f}")
    elapsed, _, summary = time_command("reconstruct", CASE, "--set", "medium.b_over_a=4")
    estimate = (
        f"B/A = {summary['b_over_a']:.3f} ± {summary['b_over_a_std']:.3f}, for 5; {len(summary['warnings'])} warnings"
    )
    row("shock, fitted from 4", f"{elapsed:.0f} s", "2 %", estimate)


def fronts() -> None:
    """Send the shock example's burst through other media, and compare with solutions of Burgers' equation."""
    times, modulus, speed = np.linspace(-0.4e-6, 4.6e-6, 20_000), 998 * 1486.1**2, 1486.1

    def trace_and_source(**changes: Any) -> tuple[Any, Any]:
        problem = example("shock", output__field=False, output__error_estimate=False, **changes).problem
        result = fw.simulate(problem)
        source = problem.boundary["left"].pressure.unchecked(np.zeros((1, 1)), times)[:, 0]
        return np.interp(times + 0.1 / speed, result.time, result.traces["far"]), source

    trace, source = trace_and_source(medium__diffusivity=4e-5)
    exact = cole_hopf(times[::4], source[::4], 0.1 * 3.5 / (modulus * speed), 0.1 * 4e-5 / (2 * speed**3))
    row("a front that loss resolves, against Cole–Hopf", "", "≤ 5e-3", f"L2 {relative_error(trace[::4], exact):.1e}")
    cubic = "6e-3 * (p / 2e6)**3 - 3e-3 * p / 2e6"
    trace, source = trace_and_source(medium__b_over_a=None, medium__nonlinearity=cubic)
    exact = finite_volumes(times, source, fw.Nonlinearity(cubic), 0.1 / speed)
    row("a cubic f, against finite volumes", "", "≤ 0.03", f"L1 {_l1_error(trace, exact):.3f}")


def bowl_figures(changes: dict[str, Any]) -> list[float]:
    result = fw.simulate(example("therapy", **changes).problem)
    steady, centre = result.time < 65.5e-6, result.exposure["centre"]
    harmonics = [abs(amplitude(result.time[steady], result.traces["centre"][steady], n * 1e6, n)) for n in range(1, 5)]
    return [centre.peak_positive, centre.peak_negative, *harmonics]


def therapy() -> None:
    def as_text(figures: list[float]) -> str:
        return "p+ {:.2f}, p- {:.2f}; harmonics {:.2f}, {:.2f}, {:.2f}, {:.2f} MPa".format(*np.divide(figures, 1e6))

    traces_only = {"output": {"field": False, "error_estimate": False}}
    for name, changes in (
        ("therapy, with maps", {}),
        ("... with 1.5 times the cells", traces_only | {"mesh__cells": [420, 120]}),
    ):
        start = time.perf_counter()
        figures = call_in_subprocess("shocks", "bowl_figures", changes, ranks=2)
        row(name, f"{time.perf_counter() - start:.0f} s on two ranks", "≤ 600 s; 3 %", as_text(figures))
    weak = traces_only | {"transducer__bowl__pressure": 1.5e4}
    problem = example("therapy", **weak).problem
    errors = np.divide(
        call_in_subprocess("shocks", "bowl_figures", weak, ranks=2)[2:4],
        bowl_harmonics(problem.transducer["bowl"], problem.medium),
    )
    row(
        "... at a tenth of the drive, against quasi-linear theory",
        "",
        "",
        "harmonics 1 and 2: {:+.1%}, {:+.1%}".format(*errors - 1),
    )
