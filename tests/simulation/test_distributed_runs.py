"""A run can keep its field distributed, and can resume on another number of ranks."""

import numpy as np
import pytest
import pyvista
from support import ROOT, command, python, relative_error, run, set_flags

import fem_westervelt as fw

SCRIPT = """
import sys; sys.path.insert(0, sys.argv[1])
import fem_westervelt as fw
from problems import CAPTURED, channel, layered
from support import ramp_data, ramp_problem
folder, stop, strength = sys.argv[2], int(sys.argv[3]), sys.argv[4]
spike = f"{strength} * max(0, 1 - abs(x - 0.5) / 1e-5)"  # on nodes, and too narrow for the fingerprint
square = layered("explicit", 2).replace(source={"forcing": f"sin(4*x + t) + {spike}"}, **CAPTURED)
noisy = ramp_data("p/5", 1e-4)
data = fw.Trace(noisy.time, noisy.values.round(6))
jobs = {"square": square, "channel": channel("explicit"), "fit": ramp_problem(data=data)}
for name, problem in jobs.items():
    checkpoint, calls = fw.Checkpoint(f"{folder}/{name}-checkpoint", interval=1e9), []
    def progress(label, done, total):
        calls.append(1)
        if stop and (len(calls) == 250 if name == "fit" else done == total // stop):
            checkpoint.interrupt()
    try:
        result = (fw.reconstruct if name == "fit" else fw.simulate)(problem, progress=progress, checkpoint=checkpoint)
        fw.save_result(result, f"{folder}/{name}")
    except KeyboardInterrupt:
        pass
"""


def test_checkpoints_resume_on_another_number_of_ranks(tmp_path):
    def script(folder, ranks, stop, strength=1):
        return run(python("-c", SCRIPT, ROOT / "tests", tmp_path / folder, stop, strength, ranks=ranks))

    for folder, ranks, stop in (("whole", 1, 0), ("moved", 1, 4), ("moved", 2, 2)):
        assert (outcome := script(folder, ranks, stop)).returncode == 0, outcome.stderr
    assert not (tmp_path / "moved/square").exists()
    assert "another source" in script("moved", 1, 0, strength=1.1).stderr
    assert (outcome := script("moved", 1, 0)).returncode == 0, outcome.stderr
    for name in ("square", "channel"):
        whole, moved = (fw.load_result(tmp_path / folder / name) for folder in ("whole", "moved"))
        for key, values in (whole.traces | whole.field.values).items():
            assert relative_error((moved.traces | moved.field.values)[key], values) < 1e-6, (name, key)
    assert relative_error(*(fw.load_result(tmp_path / folder / "fit").f for folder in ("whole", "moved"))) < 1e-5


def short_piston(*more):
    settings = ["mesh.max_frequency=", "mesh.cells=[40, 12]", "time.end=4e-5", *more]
    return ["simulate", fw.example("piston") / "case.toml", *set_flags(*settings)]


def test_each_rank_writes_its_part_of_the_field(tmp_path):
    arguments = short_piston("output.snapshots=2")
    assert command(*arguments, "--out", tmp_path / "whole", "--no-pictures").returncode == 0
    for _ in range(2):
        outcome = command(
            *arguments, "--set", "output.parallel=true", "--out", tmp_path / "parts", "--overwrite", ranks=2
        )
        assert outcome.returncode == 0, outcome.stderr
    assert len(list(tmp_path.glob("parts/field/*.vtu"))) == 2
    assert fw.load_result(tmp_path / "parts").field is None
    series = pyvista.get_reader(tmp_path / "parts/snapshots.vtkhdf").reader
    series.SetStep(1)
    series.Update()
    assert series.GetTimeValue() == pytest.approx(4e-5)
    for whole, name, parts, name_in_parts in (
        ("field", "harmonic_1", pyvista.read(tmp_path / "parts/field.pvtu"), "harmonic_1"),
        ("snapshots/00001", "pressure", pyvista.wrap(series.GetOutput()), "u"),
    ):
        grids = (parts, name_in_parts), (pyvista.read(tmp_path / f"whole/{whole}.vtu"), name)
        # The values are weighted by position, so that one at the wrong node changes the sorted list.
        from_parts, from_whole = (
            np.sort((grid[key] * (grid.points @ [1, 3, 0]))[grid.cell_connectivity]) for grid, key in grids
        )
        assert from_parts == pytest.approx(from_whole, abs=1e-6 * from_whole.max())


def test_snapshots_of_two_ranks_on_a_full_disk(tmp_path):
    script = (
        "import resource, sys; from mpi4py import MPI; from fem_westervelt.cli import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (3 * 10**6,) * 2); sys.exit(main())"
    )
    arguments = short_piston("output.snapshots=60", "output.parallel=true")
    outcome = run(python("-c", script, *arguments, "--out", tmp_path / "out", ranks=2))
    assert outcome.stderr.count("the disk is full") == 1 and "HDF5" not in outcome.stderr
    assert outcome.returncode > 0 and not list(tmp_path.rglob("*.vtkhdf"))
