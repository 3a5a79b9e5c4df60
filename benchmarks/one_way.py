"""The one-way model: its speed, its agreement with the finite elements, and the fits that it makes possible.

Times are given in runs, where a run is k-Wave's solve of `beam` to 3e-3, or its stand-in.
"""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from beam import CASE, command, error_of, rival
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
    words = [word for key, value in (settings or {}).items() for word in ("--set", f"{key}={value}")]
    turns = [(command("reconstruct", str(case), *words), rival(3e-3)) for _ in range(2)]
    elapsed, memory, facts = min((ours for ours, _ in turns), key=lambda run: run[0])
    run = min(theirs["whole"] for _, theirs in turns)
    return f"{elapsed / run:.2f} runs of {turns[0][1]['name']} ({elapsed:.1f} s); {memory:.2f} GB", facts


def b_over_a(facts: dict[str, Any]) -> str:
    gap = f"; the models differ by {facts['model_difference']:.1e}" if facts["model_difference"] else ""
    return f"B/A = {facts['b_over_a']:.3f} ± {facts['b_over_a_std']:.3f}{gap}"


def one_way_beam() -> None:
    problem = fw.read_case(CASE, ONE_WAY).problem
    result, (elapsed,) = fw.simulate(problem), seconds(lambda: fw.simulate(problem), rounds=30)
    theirs = rival(3e-3)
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

    gaps = {kind: [] for kind in KINDS}
    for seed in range(30):
        problem = random_beam(seed)
        gaps[KINDS[seed % len(KINDS)]].append(difference(one_way(problem), fw.simulate(problem)))
    worst = ", ".join(f"{kind} {max(values):.1e}" for kind, values in gaps.items())
    figure = f"at most {np.max([*gaps.values()]):.1e}, median {np.median([*gaps.values()]):.1e}"
    row("the two models on 30 random beams, at an accuracy of 3e-3", figure, "≤ 6e-3", worst)


def beam_fit() -> None:
    fit = {"reconstruction.model": "b_over_a", "medium.b_over_a": 3}
    cost, facts = fit_in_runs(CASE, fit | {"hydrophone.needle.data": "exact.csv"})
    row("beam, fitting B/A = 5 from 3", cost, "≤ 1.5", b_over_a(facts))
    with tempfile.TemporaryDirectory() as folder:
        noisy = {"hydrophone.needle.noise": "3 kPa", "output.noise_seed": 0, "mesh.accuracy": 5e-4}
        fw.save_result(fw.simulate(fw.read_case(CASE, OFF_AXIS | ONE_WAY | noisy).problem), folder)
        cost, facts = fit_in_runs(CASE, OFF_AXIS | fit | {"hydrophone.needle.data": f"{folder}/noisy/needle.csv"})
    row("the same off the axis of a 3 MHz piston at 500 kPa", cost, "≤ 1.5", b_over_a(facts))


def unknown_drive() -> None:
    cost, facts = fit_in_runs(fw.example("unknown_drive") / "case.toml")
    diameter = 1e3 * facts["parameters"]["transducer.piston.diameter"]["value"]
    row("unknown_drive", cost, "≤ 4", f"{b_over_a(facts)}; the diameter {diameter:.3f} mm, for 12.55")


def measured_piston() -> None:
    """The traces have no licence, so the user has to bring them. `docs/verification.md` describes the case."""
    if (case := os.environ.get("MEASURED_PISTON")) is None:
        row("a measured piston", "not run: set MEASURED_PISTON to its case file")
        return
    cost, facts = fit_in_runs(Path(case))
    gain = facts["parameters"]["hydrophone.needle.gain"]
    found = f"misfit {facts['misfit']:.2%}; gain {gain['value']:.3f} ± {gain['std']:.3f}"
    row("a measured piston", cost, "≤ 6", f"{found}; the models differ by {facts['model_difference']:.1e}")
