"""Measure the one-way model's speed, its agreement with the finite elements, and the fits that it makes possible.

Times are given in runs, where a run is k-Wave's solve of `beam` to 3e-3, or its stand-in.
"""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from beam import CASE, error_of, time_command, time_k_wave
from measure import HERE, row, seconds

import fem_westervelt as fw
from fem_westervelt.models.one_way.planning import plan_one_way
from fem_westervelt.parallel import WORLD

ONE_WAY = {"solver.forward_model": "one_way"}
OFF_AXIS = {
    "transducer.piston.diameter": "9.5 mm",
    "transducer.piston.frequency": "3 MHz",
    "transducer.piston.pressure": "500 kPa",
    "transducer.piston.cycles": 10,
    "hydrophone.needle.position": ["45 mm", "1.5 mm"],
}


def fit_in_runs(case: Path, settings: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
    """Return the cost of the whole `reconstruct` command as text, and its summary."""
    flags = [flag for key, value in (settings or {}).items() for flag in ("--set", f"{key}={value}")]
    rounds = [(time_command("reconstruct", str(case), *flags), time_k_wave(3e-3)) for _ in range(2)]
    elapsed, memory, summary = min((ours for ours, _ in rounds), key=lambda timing: timing[0])
    k_wave_seconds = min(theirs["whole"] for _, theirs in rounds)
    return f"{elapsed / k_wave_seconds:.2f} runs of {rounds[0][1]['name']} ({elapsed:.1f} s); {memory:.2f} GB", summary


def b_over_a(summary: dict[str, Any]) -> str:
    difference = f"; the models differ by {summary['model_difference']:.1e}" if summary["model_difference"] else ""
    return f"B/A = {summary['b_over_a']:.3f} ± {summary['b_over_a_std']:.3f}{difference}"


def one_way_beam() -> None:
    problem = fw.read_case(CASE, ONE_WAY).problem
    result, (elapsed,) = fw.simulate(problem), seconds(lambda: fw.simulate(problem), rounds=30)
    theirs = time_k_wave(3e-3)
    figure = f"1/{theirs['whole'] / elapsed:.0f} run of {theirs['name']} ({1e3 * elapsed:.0f} ms)"
    errors = f"error {error_of(result.time, result.traces['needle']):.1e}, estimated as {result.error_estimate:.1e}"
    row("beam on the one-way model, with its planning and error estimate", figure, "≤ 1/200", errors)


def one_way_scaling() -> None:
    """Time one march of `beam` in double precision, with each axis of its grid ten times as large in turn."""
    problem = fw.read_case(CASE, ONE_WAY).problem
    model, _ = plan_one_way(problem, {"needle": problem.time.end}, 3e-3, WORLD)
    beam, linear, grid = model.beam, model.resolution.linear, model.resolution.distortion
    drive = beam.drive_spectrum(beam.signal, linear)
    for axis in (None, "wavenumber", "harmonics", "steps"):
        larger = replace(grid, **{axis: 10 * getattr(grid, axis)}) if axis else grid
        marcher = beam.marcher(beam.geometry, beam.receivers, larger, linear)
        (elapsed,) = seconds(lambda march=marcher.solve: march(drive, [problem.medium.f], lambda stage: None), rounds=9)
        modes = len(beam.modes(larger))
        row(
            f"a march of {modes} modes, {larger.harmonics:.1f} harmonics and {larger.steps} steps",
            f"{1e3 * elapsed:.1f} ms; {1e6 * elapsed / (modes * larger.harmonics * larger.steps):.2f} µs for each "
            "mode, harmonic and step",
        )


def two_models() -> None:
    sys.path.append(str(HERE.parent / "tests"))
    from random_beams import KINDS, difference, one_way, random_beam

    differences = {kind: [] for kind in KINDS}
    for seed in range(30):
        problem = random_beam(seed)
        differences[KINDS[seed % len(KINDS)]].append(difference(one_way(problem), fw.simulate(problem)))
    worst = ", ".join(f"{kind} {max(values):.1e}" for kind, values in differences.items())
    figure = f"at most {np.max([*differences.values()]):.1e}, median {np.median([*differences.values()]):.1e}"
    row("the two models on 30 random beams, at an accuracy of 3e-3", figure, "≤ 6e-3", worst)


def beam_fit() -> None:
    fit = {"reconstruction.model": "b_over_a", "medium.b_over_a": 3}
    cost, summary = fit_in_runs(CASE, fit | {"hydrophone.needle.data": "exact.csv"})
    row("beam, fitting B/A = 5 from 3", cost, "≤ 1.5", b_over_a(summary))
    with tempfile.TemporaryDirectory() as folder:
        noisy = {"hydrophone.needle.noise": "3 kPa", "output.noise_seed": 0, "mesh.accuracy": 5e-4}
        fw.save_result(fw.simulate(fw.read_case(CASE, OFF_AXIS | ONE_WAY | noisy).problem), folder)
        cost, summary = fit_in_runs(CASE, OFF_AXIS | fit | {"hydrophone.needle.data": f"{folder}/noisy/needle.csv"})
    row("the same off the axis of a 3 MHz piston at 500 kPa", cost, "≤ 1.5", b_over_a(summary))


def unknown_drive() -> None:
    cost, summary = fit_in_runs(fw.example("unknown_drive") / "case.toml")
    diameter = 1e3 * summary["parameters"]["transducer.piston.diameter"]["value"]
    row("unknown_drive", cost, "≤ 4", f"{b_over_a(summary)}; the diameter {diameter:.3f} mm, for 12.55")


def measured_piston() -> None:
    """Fit the case that MEASURED_PISTON names, which `docs/verification.md` describes.

    Its traces have no licence, so the user has to bring them.
    """
    if (case := os.environ.get("MEASURED_PISTON")) is None:
        row("a measured piston", "not run: set MEASURED_PISTON to its case file")
        return
    cost, summary = fit_in_runs(Path(case))
    gain = summary["parameters"]["hydrophone.needle.gain"]
    fit = f"misfit {summary['misfit']:.2%}; gain {gain['value']:.3f} ± {gain['std']:.3f}"
    row("a measured piston", cost, "≤ 6", f"{fit}; the models differ by {summary['model_difference']:.1e}")
