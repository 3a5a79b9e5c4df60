"""Measure the cost of derivatives, large bases, fractional damping, whole commands and large files."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
from implicit import LU, our_model, plain_loop
from measure import relative_error, row, seconds

import fem_westervelt as fw


def case(name: str, overrides: dict[str, Any] | None = None) -> Any:
    return fw.read_case(fw.example(name) / "case.toml", overrides)


def derivatives() -> None:
    for name, label in (("time_trace", "implicit 1D"), ("saturating", "explicit 1D"), ("disc", "implicit 2D")):
        _derivatives_of(case(name), f"{name} ({label})")
    square = {"mesh.interval": None, "mesh.rectangle": [[0, 0], [1, 1]], "hydrophone.tip.position": [1, 0.5]}
    square |= {"mesh.cells": 32, "medium.diffusivity": 1e-4, "time.steps": 400, "time.scheme": "explicit"}
    _derivatives_of(case("time_trace", square), "time_trace on a square (explicit 2D)")


def _derivatives_of(example: Any, name: str) -> None:
    forward = fw.ForwardMap(example.problem, basis_size=20)
    point, weights, results = forward.coefficients(example.truth), np.cos(np.arange(len(forward.data))), {}
    value, gradient, jacobian = seconds(
        lambda: forward.value(point),
        lambda: results.update(gradient=forward.adjoint(point, weights)),
        lambda: results.update(jacobian=forward.tangent(point, np.eye(20))),
    )
    agreement = f"they agree to {relative_error(results['gradient'], weights @ results['jacobian']):.0e}"
    row(
        f"{name}: gradient; Jacobian of 20 columns",
        f"{gradient / value:.1f}; {jacobian / value:.1f} solves",
        "≤ 4; ≤ 8",
        agreement,
    )


def large_basis() -> None:
    for name in ("time_trace", "time_trace_noisy", "piecewise"):
        example, errors = case(name), {}

        def solve(size: int, example: Any = example, errors: dict[int, float] = errors) -> None:
            errors[size] = fw.reconstruct(example.problem, fw.Newton(basis_size=size)).error(example.truth)

        small, large = seconds(lambda: solve(20), lambda: solve(200), rounds=2)
        row(
            f"{name}: Newton, 200 coefficients against 20",
            f"{large / small:.2f}×",
            "≤ 2×",
            f"errors {errors[200]:.1e}, {errors[20]:.1e}",
        )


def long_memory() -> None:
    data = case("fractional").problem.hydrophone["tip"].data
    for scheme in ("explicit", "implicit"):
        maps = []
        for steps in (1600, 16_000):
            example = case("fractional", {"time.steps": steps, "time.scheme": scheme})
            maps.append(fw.ForwardMap(example.problem, basis_size=100))
        point, peaks = maps[0].coefficients(example.truth), []
        short, long = seconds(*(functools.partial(forward.value, point) for forward in maps))
        for forward in maps:
            tracemalloc.start()
            error = relative_error(forward.value(point), data.values)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        figure = f"{long / short / 10:.2f}× the time a step, {peaks[1] / peaks[0]:.2f}× the memory"
        row(f"fractional damping, {scheme}, ten times the steps", figure, "no growth", f"error {error:.0e}")


def commands() -> None:
    loop = plain_loop(our_model(1, 200, 400), LU)
    libraries = "from mpi4py import MPI; import dolfinx.fem.petsc, scipy.interpolate, scipy.sparse, pydantic, pint"
    with tempfile.TemporaryDirectory() as folder:

        def command(name: str, *flags: str, **environment: str) -> None:
            arguments = ["-m", "fem_westervelt", "reconstruct", str(fw.example(name) / "case.toml"), "--out", folder]
            subprocess.run(
                [sys.executable, *arguments, "--overwrite", "--quiet", *flags], check=True, env=os.environ | environment
            )

        for name, target, key in (("water_tank", 10, "b_over_a"), ("time_trace", 5, "error")):
            plain, start_up, without_pictures, with_pictures = seconds(
                loop,
                lambda: subprocess.run([sys.executable, "-c", libraries], check=True),
                lambda name=name: command(name, "--no-pictures"),
                lambda name=name: command(name),
                rounds=4,
            )
            (cold,) = seconds(lambda name=name: command(name, XDG_CACHE_HOME=f"{folder}/{name}"), rounds=1)
            figure = json.loads(Path(folder, "summary.json").read_text())[key]
            row(
                f"{name}, whole command, less {start_up:.1f} s of start-up",
                f"{(without_pictures - start_up) / plain:.1f} plain loops ({without_pictures:.1f} s); "
                f"with pictures {(with_pictures - start_up) / plain:.1f} "
                f"({with_pictures:.1f} s); cold {cold:.1f} s",
                f"≤ {target}",
                f"{key} {figure:.3g}",
            )


def reader() -> None:
    samples = np.c_[np.arange(10**6) * 1e-9, np.random.default_rng(0).normal(0, 0.1, 10**6)]
    with tempfile.TemporaryDirectory() as folder:
        plain, european = Path(folder, "plain.csv"), Path(folder, "european.csv")
        np.savetxt(plain, samples, "%.7e", ",", header="time (s),CH1 (V)", comments="")
        european.write_text(plain.read_text().replace(",", ";").replace(".", ","), "utf-16", newline="\r\n")
        loadtxt, *ours = seconds(
            lambda: np.loadtxt(plain, delimiter=",", skiprows=1),
            lambda: fw.read_trace(plain),
            lambda: fw.read_trace(european),
        )
        error = relative_error(fw.read_trace(european).values, samples[:, 1])
    row(
        "a million rows against loadtxt: plain; UTF-16 with decimal commas",
        "; ".join(f"{t / loadtxt:.1f}×" for t in ours),
        "≤ 3×",
        f"error {error:.0e}",
    )
