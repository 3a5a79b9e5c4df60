"""Results are written whole, never silently replaced, and survive interruption."""

import json
import os
import resource
import signal
import subprocess
import time

import numpy as np
import pytest
from support import ENVIRONMENT, ROOT, command, python, ramp_data, ramp_problem, set_flags, summary

import fem_westervelt as fw
from fem_westervelt.cli import main

SMALL_CASE = [
    str(fw.example("time_trace") / "case.toml"),
    *set_flags("time.steps=100", "mesh.cells=6"),
    "--no-pictures",
]


def start(arguments, ranks=1, **options):
    options.setdefault("env", ENVIRONMENT)
    command_line = python("-m", "fem_westervelt", *arguments, ranks=ranks)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command_line, text=True, start_new_session=True, **pipes, **options)


def process_tree(pid):
    """Return the process and its descendants. MPI's launcher puts each rank in a separate process group."""
    listing = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True, check=True).stdout
    children = [int(child) for child, parent in map(str.split, listing.splitlines()) if int(parent) == pid]
    return [pid, *(member for child in children for member in process_tree(child))]


@pytest.mark.parametrize(
    ("verb", "scheme", "ranks", "stop"),
    [
        ("simulate", "explicit", 1, signal.SIGINT),
        ("simulate", "implicit", 1, signal.SIGKILL),
        ("simulate", "explicit", 2, signal.SIGKILL),
        ("reconstruct", "implicit", 1, signal.SIGINT),
        ("reconstruct", "explicit", 2, signal.SIGKILL),
    ],
)
def test_resuming_gives_the_answer_of_an_uninterrupted_run(tmp_path, verb, scheme, ranks, stop):
    settings = [f"time.scheme={scheme}", "mesh.cells=20"]
    if verb == "simulate":
        settings += [
            f"time.steps={20_000 if (scheme, ranks) == ('explicit', 1) else 6000}",
            "medium.nonlinearity=p/5",
            "output.maps=true",
        ]
    arguments = [
        verb,
        fw.example("fractional") / "case.toml",
        "--no-pictures",
        *set_flags(*settings),
    ]
    assert command(*arguments, "--out", tmp_path / "whole", ranks=ranks).returncode == 0

    arguments += ["--out", tmp_path / "broken", *(["--checkpoint-interval", 0.2] if verb == "simulate" else [])]
    process = start(arguments, ranks)
    files_awaited = 1 if verb == "simulate" else 2
    while len(list(tmp_path.glob("broken/checkpoint/*.npz"))) < files_awaited and process.poll() is None:
        time.sleep(0.01)
    for pid in reversed(process_tree(process.pid)):
        os.kill(pid, stop)
    stderr = process.communicate(timeout=60)[1]
    assert not (tmp_path / "broken/summary.json").exists()
    if stop == signal.SIGINT:
        assert (process.returncode, "--resume" in stderr, "Traceback" in stderr) == (130, True, False)
        assert "unfinished run" in command(*arguments).stderr
        assert "another case" in command(*arguments, "--resume", "--set", "medium.diffusivity=0.11").stderr

    resumed = command(*arguments, "--resume", ranks=ranks)
    assert resumed.returncode == 0, resumed.stderr
    whole, broken = (fw.load_result(tmp_path / name) for name in ("whole", "broken"))
    if verb == "simulate":
        assert "Resuming at step" in resumed.stdout
        assert broken.traces["tip"] == pytest.approx(
            whole.traces["tip"], rel=0, abs=0 if scheme == "explicit" else 1e-9
        )
        assert broken.field.values["peak_positive"] == pytest.approx(whole.field.values["peak_positive"], abs=1e-9)
    else:
        assert np.array_equal(broken.iterates, whole.iterates)
    assert not (tmp_path / "broken/checkpoint").exists()


@pytest.mark.quick
def test_a_resumed_newton_does_not_repeat_its_solves(tmp_path):
    problem, labels = ramp_problem(data=ramp_data("p/5", 1e-4)), []
    checkpoint = fw.Checkpoint(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        fw.reconstruct(
            problem, checkpoint=checkpoint, progress=lambda label, *_: "solve 4" in label and checkpoint.interrupt()
        )
    resumed = fw.reconstruct(
        problem, checkpoint=fw.Checkpoint(tmp_path), progress=lambda label, *_: labels.append(label)
    )
    assert labels[0].startswith("solve 4")
    assert np.array_equal(resumed.upper, fw.reconstruct(problem).upper)


@pytest.mark.quick
def test_earlier_results_are_replaced_only_when_asked(tmp_path, capsys, monkeypatch):
    out = ["--out", str(tmp_path / "out")]
    assert main(["simulate", *SMALL_CASE, *out]) == 0
    (tmp_path / "out/notes.txt").write_text("mine")
    assert main(["reconstruct", *SMALL_CASE, *out]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["reconstruct", *SMALL_CASE, *out, "--overwrite", "--set", "time.end=0.5"]) == 2
    assert "method" not in summary(tmp_path / "out")
    assert main(["reconstruct", *SMALL_CASE, *out, "--overwrite"]) == 0
    assert sorted(os.listdir(tmp_path / "out")) == sorted(
        [*summary(tmp_path / "out")["files"], "summary.json", "notes.txt"]
    )
    assert not (tmp_path / "out/traces.csv").exists()

    monkeypatch.chdir(tmp_path)
    assert [main(["simulate", *SMALL_CASE]) for _ in range(2)] == [0, 0]
    assert sorted(os.listdir("results")) == ["time_trace", "time_trace-2"]


@pytest.mark.quick
def test_the_resolved_case_repeats_the_run_and_the_result_loads(tmp_path):
    assert (
        main(["reconstruct", *SMALL_CASE, "--out", str(tmp_path / "a"), "--set", "reconstruction.method=newton"]) == 0
    )
    assert (
        main(["reconstruct", str(tmp_path / "a/resolved_case.toml"), "--out", str(tmp_path / "b"), "--no-pictures"])
        == 0
    )
    result, reported = fw.load_result(tmp_path / "a"), summary(tmp_path / "a")
    table = np.genfromtxt(tmp_path / "b/nonlinearity.csv", delimiter=",", names=True)
    assert table.dtype.names == ("pressure", "f", "lower", "upper")
    assert table["f"] == pytest.approx(result.nonlinearity(table["pressure"]), abs=1e-12)
    assert (reported["format_version"], reported["dofs"], reported["steps"], reported["converged"]) == (
        1,
        25,
        100,
        True,
    )
    assert reported["versions"]["dolfinx"].startswith("0.11")


@pytest.mark.quick
def test_results_of_format_1_still_open():
    simulation, reconstruction = (
        fw.load_result(ROOT / f"tests/stored/{name}_v1.npz") for name in ("simulation", "reconstruction")
    )
    assert simulation.traces["tip"] == pytest.approx(simulation.time, abs=1e-4)
    assert simulation.to_pyvista()["pressure"].max() == pytest.approx(1, abs=1e-4)
    assert reconstruction.nonlinearity(0.5) == pytest.approx(0.1, abs=2e-3)
    assert len(reconstruction.fits["tip"].data) == 50


@pytest.mark.quick
def test_noisy_samples_are_seeded_and_reconstruct_reads_them(tmp_path):
    settings = [
        "output.noise_seed=4",
        "hydrophone.tip.noise=1e-4",
        "hydrophone.tip.samples=80",
        "medium.nonlinearity=p/5",
        "mesh.cells=9",
        "time.steps=300",
    ]
    for name in "ab":
        assert main(["simulate", *SMALL_CASE, "--out", str(tmp_path / name), *set_flags(*settings)]) == 0
    assert (tmp_path / "a/noisy/tip.csv").read_bytes() == (tmp_path / "b/noisy/tip.csv").read_bytes()
    settings = [
        f"hydrophone.tip.data={tmp_path}/a/noisy/tip.csv",
        "reconstruction.method=newton",
        "reconstruction.truth=p/5",
    ]
    assert main(["reconstruct", *SMALL_CASE, "--out", str(tmp_path / "c"), *set_flags(*settings)]) == 0
    reported = summary(tmp_path / "c")
    assert reported["error"] < 0.01
    assert reported["noise"]["tip"] == pytest.approx(1e-4, rel=0.25)


def test_a_full_disk_is_a_clear_error_and_spares_earlier_results(tmp_path):
    assert main(["simulate", *SMALL_CASE, "--out", str(tmp_path)]) == 0
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    # Lower the limit once MPI has made its own files.
    limit = f"resource.setrlimit({resource.RLIMIT_FSIZE}, (9000, 9000))"
    script = (
        f"import resource, sys; from mpi4py import MPI; from fem_westervelt.cli import main; {limit}; sys.exit(main())"
    )
    flags = [*set_flags("time.steps=900", "time.scheme=implicit"), "--out", tmp_path, "--overwrite"]
    command_line = python("-B", "-c", script, "simulate", *SMALL_CASE, *flags)
    outcome = subprocess.run(command_line, capture_output=True, text=True, env=ENVIRONMENT)
    assert (outcome.returncode, "the disk is full" in outcome.stderr, "Traceback" in outcome.stderr) == (3, True, False)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_two_runs_start_at_once_on_a_cold_cache_that_a_killed_run_left(tmp_path):
    environment = ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    for attempt in range(2):
        runs = [
            start(["simulate", *SMALL_CASE, "--out", tmp_path / f"{name}{attempt}"], env=environment) for name in "ab"
        ]
        assert [(process.communicate(timeout=200)[1], process.returncode) for process in runs] == [("", 0)] * 2
        markers = list(tmp_path.glob("cache/fem-westervelt/forms/*.cached"))
        assert markers
        for marker in markers:
            marker.unlink()


@pytest.mark.quick
def test_inspect(tmp_path, capsys):
    def inspected(path):
        assert main(["inspect", str(path), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    trace = inspected(fw.example("water_tank") / "far.csv")
    assert [trace[key] for key in ("samples", "start", "interval", "max")] == pytest.approx(
        [1401, 30e-6, 1e-8, 1194480]
    )
    assert inspected(fw.example("disc") / "disc.msh")["boundaries"].keys() == {"rim"}
    assert inspected(fw.example("disc") / "spiral.csv")["kind"] == "curve"
    assert inspected(fw.example("scope") / "certificate.txt")["kind"] == "calibration"
    assert inspected(fw.example("time_trace") / "case.toml")["dofs"] == 201
