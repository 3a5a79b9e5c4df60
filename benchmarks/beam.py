"""Time the `beam` example against k-Wave, or against a stand-in that does FFTs of the same cost."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from measure import HERE, relative_error, row, seconds
from scipy import fft
from scipy.interpolate import CubicSpline

import fem_westervelt as fw
from fem_westervelt.parallel import WORLD, Communicator

CASE = fw.example("beam") / "case.toml"
TIMES, EXACT = np.loadtxt(CASE.with_name("exact.csv"), delimiter=",", skiprows=1).T
# For each error: k-Wave's best (NX, NY, Courant number), and the number of FFT pairs that cost as much as that run.
K_WAVE_SETTINGS = {3e-3: ((960, 48, 0.15), 55_000), 1e-2: ((800, 32, 0.3), 8_500)}


def error_of(times: Any, trace: Any) -> float:
    return relative_error(CubicSpline(times, trace)(TIMES), EXACT)


def time_k_wave(accuracy: float) -> dict[str, Any]:
    """Return the seconds of k-Wave's whole run and of its stepping, and a name for the table.

    Without KWAVE_BINARY, the seconds are those of the stand-in.
    """
    settings, fft_pairs = K_WAVE_SETTINGS[accuracy]
    if binary := os.environ.get("KWAVE_BINARY"):
        arguments = [os.environ.get("KWAVE_PYTHON", sys.executable), "kwave_side.py", binary, *map(str, settings)]
        report = json.loads(subprocess.run(arguments, cwd=HERE, stdout=subprocess.PIPE, text=True, check=True).stdout)
        return report | {"name": f"k-Wave, error {error_of(report['time'], report['trace']):.1e}"}
    field = np.random.default_rng(0).random((48, 960), dtype=np.float32)
    (sample_seconds,) = seconds(lambda: [fft.irfft2(fft.rfft2(field), field.shape).shape for _ in range(2000)])
    whole = sample_seconds * fft_pairs / 2000
    return {"whole": whole, "stepping": whole * (13 / 14 if accuracy == 3e-3 else 1), "name": "the stand-in"}


def time_command(*arguments: str) -> tuple[float, float, dict[str, Any]]:
    """Run fem-westervelt, and return its seconds, its peak memory in GB and its summary."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command_line = [sys.executable, "-m", "fem_westervelt", *arguments, "--out", folder, "--no-pictures", "--quiet"]
        _, status, usage = os.wait4(subprocess.Popen(command_line, stderr=subprocess.DEVNULL).pid, 0)
        elapsed = time.perf_counter() - start
        if status:  # A failed run also writes a summary, which must not pass for a result.
            raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command_line)
        return elapsed, usage.ru_maxrss * 1024 / 1e9, json.loads((Path(folder) / "summary.json").read_text())


def time_stepping(comm: Communicator = WORLD, **overrides: Any) -> tuple[float, float]:
    """Simulate the beam, and return the seconds from the first step to the last, and the error."""
    step_times: list[float] = []
    problem = fw.read_case(CASE, {"output.error_estimate": False, **overrides}).problem
    result = fw.simulate(problem, comm=comm, progress=lambda *_: step_times.append(time.perf_counter()))
    return step_times[-1] - step_times[0], error_of(result.time, result.traces["needle"])


def k_wave() -> None:
    their_runs, our_runs = defaultdict(list), defaultdict(list)
    plain_commands, commands_with_maps = [], []
    for _ in range(3):
        for accuracy in K_WAVE_SETTINGS:
            their_runs[accuracy].append(time_k_wave(accuracy))
            our_runs[accuracy].append(time_stepping(**{"mesh.accuracy": accuracy}))
        plain_commands.append(time_command("simulate", str(CASE)))
        commands_with_maps.append(time_command("simulate", str(CASE), "--set", "output.maps=true"))
    for accuracy, target in ((3e-3, "≥ 5×"), (1e-2, "≥ 2×")):
        theirs = min(their_runs[accuracy], key=lambda run: run["stepping"])
        ours, error = min(our_runs[accuracy])
        figure = f"{theirs['stepping'] / ours:.1f}× as fast ({ours:.2f} s against {theirs['stepping']:.1f} s)"
        row(f"beam, stepping at {accuracy:g}", figure, target, f"error {error:.1e}; {theirs['name']}")
    whole = min(run["whole"] for run in their_runs[3e-3])
    for name, target, commands in (
        ("beam, the whole command", "≤ 0.5; 0.5 GB", plain_commands),
        ("... with maps", "", commands_with_maps),
    ):
        elapsed, memory, summary = min(commands, key=lambda run: run[0])
        figure = f"{elapsed / whole:.2f} of its time ({elapsed:.1f} s against {whole:.1f} s); {memory:.2f} GB"
        row(name, figure, target, f"estimate {summary['error_estimate']:.1e}")


def estimates() -> None:
    sys.path.append(str(HERE.parent / "tests"))
    from exact import ERRORS

    for name, true_error in ERRORS.items():
        problem = fw.read_case(fw.example(name) / "case.toml").problem
        result = fw.simulate(problem)
        error = true_error(problem, result)
        row(
            f"{name}: estimate over true error",
            f"{result.error_estimate / error:.2f}",
            "1/3 to 3",
            f"error {error:.1e}",
        )
