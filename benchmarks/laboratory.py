"""Fits with an uncertain set-up: their results, their cost, and whether their intervals hold."""

import sys

import numpy as np
from beam import command
from measure import HERE, row
from one_way import fit_in_runs

import fem_westervelt as fw


def _case(name: str) -> str:
    return str(fw.example(name) / "case.toml")


def _off(facts: dict, truths: dict[str, float]) -> str:
    return ", ".join(f"{path} {facts['parameters'][path]['value'] / value - 1:+.3%}" for path, value in truths.items())


def tank() -> None:
    cost, facts = fit_in_runs(_case("tank"))
    drives = {
        f"shot.{name}.transducer.piston.pressure": own for name, own in (("low", 92e3), ("mid", 187e3), ("high", 366e3))
    }
    found = f"B/A = {facts['b_over_a']:.3f} ± {facts['b_over_a_std']:.3f}, for 5; "
    row("tank", cost, "≤ 1.5", found + _off(facts, {"transducer.piston.diameter": 12.55e-3, **drives}))


def substitution() -> None:
    elapsed, _, facts = command("reconstruct", _case("substitution"))
    truths = {"shot.sample.region.slab.sound_speed": 1660, "hydrophone.needle.sensitivity": 520e-9}
    found = f"B/A = {facts['b_over_a']:.3f} ± {facts['b_over_a_std']:.3f}, for 9.9; "
    row("substitution", f"{elapsed:.0f} s", "", found + _off(facts, truths))


def free_tank() -> None:
    case = fw.read_case(_case("tank"), {"reconstruction.model": "free"})
    result = fw.reconstruct(case.problem, case.method)
    line = 7 * result.pressure / (998 * 1486.1**2)
    held = np.mean((result.lower <= line + 1e-12) & (line - 1e-12 <= result.upper))
    row(
        "tank with a free f",
        fit_in_runs(_case("tank"), {"reconstruction.model": "free"})[0],
        "≤ 3",
        f"the band holds the true line at {held:.0%} of pressures; B/A rejected: {result.b_over_a_rejected}",
    )


def coverage() -> None:
    """The truth is drawn from the stated priors, and the noise is low-passed at 2 to 8 MHz."""
    sys.path.append(str(HERE.parent / "tests"))
    from plane_waves import BURST, TIME, at, plane_problem

    random, scores, alarms = np.random.default_rng(0), [], 0
    for seed in range(100):
        speed, density, x, drive, gain, delay = random.normal(
            [1500, 1000, 0.02, 15e5, 1, 0], [2, 5, 2e-4, 1e5, 0.02, 2e-8]
        )
        made = at(x, drive, 6, speed, density, 1e4, seed, random.uniform(2e6, 8e6), delay)
        sensor = {
            "position": ["20 ± 0.2 mm"],
            "data": fw.Trace(TIME, gain * made.values),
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
        scores.append((result.scalars["b_over_a"] - 6) / result.scalar_std["b_over_a"])
        alarms += any("cannot tell" not in warning for warning in result.warnings)
    held, spread = np.sum(np.abs(scores) < 1.96), np.sqrt(np.mean(np.square(scores)))
    figure = f"{held} of 100; the errors are {spread:.2f} deviations rms"
    row("the 95 % interval of B/A holds the truth", figure, "88 to 99", f"{alarms} false alarms")
