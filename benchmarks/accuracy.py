"""Measure the examples' errors, and the figures of docs/verification.md that are too slow for the tests."""

import time
from typing import Any

import numpy as np
from inversion import case
from measure import call_in_subprocess, relative_error, row

import fem_westervelt as fw

PAPER_METHODS = ("picard", "anderson", "newton", "frozen_newton")
METHODS_BY_EXAMPLE = {
    "time_trace": PAPER_METHODS,
    "final_time": PAPER_METHODS,
    "piecewise": ("anderson",),
    "fractional": ("anderson", "newton"),
    "time_trace_noisy": ("anderson", "newton"),
    "saturating": ("newton",),
    "disc": ("picard", "anderson", "newton"),
    "ball": ("anderson", "newton"),
}


def reconstruction(name: str, method: str) -> dict[str, Any]:
    example, start = case(name, {"reconstruction.method": method}), time.perf_counter()
    try:
        result = fw.reconstruct(example.problem, example.method)
    except fw.ComputationError as failure:
        result = failure.partial
    outcome = f"{result.forward_solves} solves, {time.perf_counter() - start:.0f} s"
    return {
        "outcome": outcome + ("" if result.converged else f"; stopped: {result.reason.partition(':')[0]}"),
        "error": result.error(example.truth),
        "f": result.f.tolist(),
    }


def examples() -> None:
    for name, methods in METHODS_BY_EXAMPLE.items():
        for method in methods:
            serial = reconstruction(name, method)
            row(f"{name}, {method}", serial["outcome"], "", f"error {serial['error']:.1e}")
            if name == "ball":
                parallel = call_in_subprocess("accuracy", "reconstruction", name, method, ranks=2)
                row(
                    "... on two ranks",
                    parallel["outcome"],
                    "",
                    f"f differs by {relative_error(np.array(parallel['f']), serial['f']):.0e}",
                )


def piston_errors() -> list[float]:
    """Simulate a quarter of the example piston in 3D, and return the dofs and each sensor's amplitude error."""
    axisymmetric = case("piston").problem
    problem = axisymmetric.replace(
        mesh={"box": [[0, 0, 0], ["105 mm", "24 mm", "24 mm"]], "max_frequency": "500 kHz"},
        transducer={"piston": axisymmetric.transducer["piston"].replace(centre=[0, 0, 0])},
        boundary={side: {"type": "absorbing"} for side in ("right", "top", "back")},
        time={"end": "90 us"},
        hydrophone={name: {"position": [*sensor.position, 0]} for name, sensor in axisymmetric.hydrophone.items()},
    )
    result = fw.simulate(problem)
    omega, errors = 2 * np.pi * 5e5, []
    steady = result.time[result.time > 84e-6]
    for name, (x, _, _) in result.positions.items():
        sinusoids = np.c_[np.sin(omega * steady), np.cos(omega * steady)]
        amplitude = np.hypot(*np.linalg.lstsq(sinusoids, result.traces[name][-len(steady) :])[0])
        exact = 120e3 * abs(np.sin(omega / 3000 * (np.hypot(x, 0.01) - x)))
        errors.append(float(amplitude / exact - 1))
    return [result.discretisation.dofs, *errors]


def piston() -> None:
    start = time.perf_counter()
    dofs, *errors = call_in_subprocess("accuracy", "piston_errors", ranks=2)
    row(
        f"piston in 3D on two ranks, {dofs:,} dofs",
        f"{time.perf_counter() - start:.0f} s",
        "within 2 %",
        ", ".join(f"{e:+.2%}" for e in errors),
    )


def band() -> None:
    """Measure how often the 95 % band covers the true f, in 30 draws of noise on data from a finer mesh."""
    coarse = case("time_trace", {"mesh.cells": 10, "time.steps": 200}).problem
    for f, noise in (
        ("0.2 * sin(6*pi*p) * (1 - exp(-6*p))", 5e-4),
        ("0.15 * tanh(4*p)", 1e-3),
        ("0.2 * max(0, p - 0.4)", 2e-4),
    ):
        finer = coarse.replace(
            medium=coarse.medium.replace(nonlinearity=f),
            mesh={"interval": [0, 1], "cells": 37},
            time={"end": 1, "steps": 3000},
        )
        reference, coverage, errors = fw.simulate(finer), [], []
        for seed in range(30):
            data = fw.Trace(
                reference.time[50::50], np.random.default_rng(seed).normal(reference.traces["tip"][50::50], noise)
            )
            result = fw.reconstruct(coarse.replace(hydrophone={"tip": {"position": [1], "data": data}}))
            truth = fw.Nonlinearity(f)(result.pressure)
            coverage.append(np.mean((result.lower <= truth) & (truth <= result.upper)))
            errors.append(result.error(f))
        row(
            f"band for f = `{f}`, noise {noise:g}",
            f"holds the truth at {np.mean(coverage):.1%}",
            "88–99 %",
            f"mean error {np.mean(errors):.1e}",
        )
