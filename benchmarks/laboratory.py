"""Measure fits with an uncertain set-up: their results, their cost, and the coverage of their intervals."""

import sys

import numpy as np
from beam import time_command
from measure import HERE, row
from one_way import fit_in_runs

import fem_westervelt as fw


def _case_path(name: str) -> str:
    return str(fw.example(name) / "case.toml")


def _relative_errors(summary: dict, truths: dict[str, float]) -> str:
    return ", ".join(
        f"{path} {summary['parameters'][path]['value'] / value - 1:+.3%}" for path, value in truths.items()
    )


def tank() -> None:
    cost, summary = fit_in_runs(_case_path("tank"))
    drives = {
        f"shot.{name}.transducer.piston.pressure": pressure
        for name, pressure in (("low", 92e3), ("mid", 187e3), ("high", 366e3))
    }
    estimate = f"B/A = {summary['b_over_a']:.3f} ± {summary['b_over_a_std']:.3f}, for 5; "
    row("tank", cost, "≤ 1.5", estimate + _relative_errors(summary, {"transducer.piston.diameter": 12.55e-3, **drives}))


def substitution() -> None:
    elapsed, _, summary = time_command("reconstruct", _case_path("substitution"))
    truths = {"shot.sample.region.slab.sound_speed": 1660, "hydrophone.needle.sensitivity": 520e-9}
    estimate = f"B/A = {summary['b_over_a']:.3f} ± {summary['b_over_a_std']:.3f}, for 9.9; "
    row("substitution", f"{elapsed:.0f} s", "", estimate + _relative_errors(summary, truths))


def free_tank() -> None:
    case = fw.read_case(_case_path("tank"), {"reconstruction.model": "free"})
    result = fw.reconstruct(case.problem, case.method)
    true_f = 7 * result.pressure / (998 * 1486.1**2)
    covered = np.mean((result.lower <= true_f + 1e-12) & (true_f - 1e-12 <= result.upper))
    row(
        "tank with a free f",
        fit_in_runs(_case_path("tank"), {"reconstruction.model": "free"})[0],
        "≤ 3",
        f"the band holds the true line at {covered:.0%} of pressures; B/A rejected: {result.b_over_a_rejected}",
    )


def coverage() -> None:
    """Count how often the 95 % interval of B/A covers the truth.

    The truth is drawn from the stated priors, and the noise is low-passed at 2 to 8 MHz.
    """
    sys.path.append(str(HERE.parent / "tests"))
    from plane_waves import BURST, TIME, at, plane_problem

    random, z_scores, false_alarms = np.random.default_rng(0), [], 0
    for seed in range(100):
        speed, density, x, drive, gain, delay = random.normal(
            [1500, 1000, 0.02, 15e5, 1, 0], [2, 5, 2e-4, 1e5, 0.02, 2e-8]
        )
        record = at(x, drive, 6, speed, density, 1e4, seed, random.uniform(2e6, 8e6), delay)
        sensor = {
            "position": ["20 ± 0.2 mm"],
            "data": fw.Trace(TIME, gain * record.values),
            "gain": "1 ± 0.02",
            "delay": "0 ± 20 ns",
        }
        problem = plane_problem(
            {"a": sensor},
            mesh={"interval": [0, "27 mm"]},
            medium={"sound_speed": "1500 ± 2", "density": "1000 ± 5"},
            boundary={"right": {"type": "absorbing"}},
            transducer={"plate": BURST | {"pressure": "1.5 ± 0.1 MPa"}},
        )
        result = fw.reconstruct(problem, fw.Newton(model="b_over_a"))
        z_scores.append((result.scalars["b_over_a"] - 6) / result.scalar_std["b_over_a"])
        false_alarms += any("cannot tell" not in warning for warning in result.warnings)
    covered, rms_score = np.sum(np.abs(z_scores) < 1.96), np.sqrt(np.mean(np.square(z_scores)))
    figure = f"{covered} of 100; the errors are {rms_score:.2f} deviations rms"
    row("the 95 % interval of B/A holds the truth", figure, "88 to 99", f"{false_alarms} false alarms")
