"""A laboratory's nonlinear beam against k-Wave, or against a stand-in of the same cost."""

import json
import os
import subprocess
import sys
import tempfile
import time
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
# k-Wave's best settings for each error, and the pairs of transforms that cost as much.
SETTINGS = {3e-3: ((960, 48, 0.15), 55_000), 1e-2: ((800, 32, 0.3), 8_500)}


def error_of(times: Any, trace: Any) -> float:
    return relative_error(CubicSpline(times, trace)(TIMES), EXACT)


def rival(accuracy: float) -> dict[str, Any]:
    """The seconds of its whole run and of its stepping, and what it was."""
    settings, pairs = SETTINGS[accuracy]
    if binary := os.environ.get("KWAVE_BINARY"):
        words = [os.environ.get("KWAVE_PYTHON", sys.executable), "kwave_side.py", binary, *map(str, settings)]
        said = json.loads(subprocess.run(words, cwd=HERE, stdout=subprocess.PIPE, text=True, check=True).stdout)
        return said | {"name": f"k-Wave, error {error_of(said['time'], said['trace']):.1e}"}
    field = np.random.default_rng(0).random((48, 960), dtype=np.float32)
    (some,) = seconds(lambda: [fft.irfft2(fft.rfft2(field), field.shape).shape for _ in range(2000)])
    whole = some * pairs / 2000
    return {"whole": whole, "stepping": whole * (13 / 14 if accuracy == 3e-3 else 1), "name": "the stand-in"}


def command(*words: str) -> tuple[float, float, dict[str, Any]]:
    """Its seconds, its peak memory in GB, and its summary."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        line = [sys.executable, "-m", "fem_westervelt", *words, "--out", folder, "--no-pictures", "--quiet"]
        usage = os.wait4(subprocess.Popen(line, stderr=subprocess.DEVNULL).pid, 0)[2]
        elapsed = time.perf_counter() - start
        return elapsed, usage.ru_maxrss * 1024 / 1e9, json.loads((Path(folder) / "summary.json").read_text())


def stepping(comm: Communicator = WORLD, **overrides: Any) -> tuple[float, float]:
    """The seconds from the first step to the last, and the error."""
    stamps: list[float] = []
    problem = fw.read_case(CASE, {"output.error_estimate": False, **overrides}).problem
    result = fw.simulate(problem, comm=comm, progress=lambda *_: stamps.append(time.perf_counter()))
    return stamps[-1] - stamps[0], error_of(result.time, result.traces["needle"])


def k_wave() -> None:
    turns = []
    for _ in range(3):
        turns.append(
            (
                {accuracy: (rival(accuracy), stepping(**{"mesh.accuracy": accuracy})) for accuracy in SETTINGS},
                [command("simulate", str(CASE), *more) for more in ([], ["--set", "output.maps=true"])],
            )
        )
    for accuracy, target in ((3e-3, "≥ 5×"), (1e-2, "≥ 2×")):
        theirs = min((turn[0][accuracy][0] for turn in turns), key=lambda run: run["stepping"])
        ours, error = min(turn[0][accuracy][1] for turn in turns)
        figure = f"{theirs['stepping'] / ours:.1f}× as fast ({ours:.2f} s against {theirs['stepping']:.1f} s)"
        row(f"beam, stepping at {accuracy:g}", figure, target, f"error {error:.1e}; {theirs['name']}")
    whole = min(turn[0][3e-3][0]["whole"] for turn in turns)
    for place, (name, target) in enumerate((("beam, the whole command", "≤ 0.5; 0.5 GB"), ("... with maps", ""))):
        elapsed, memory, facts = min((turn[1][place] for turn in turns), key=lambda run: run[0])
        figure = f"{elapsed / whole:.2f} of its time ({elapsed:.1f} s against {whole:.1f} s); {memory:.2f} GB"
        row(name, figure, target, f"estimate {facts['error_estimate']:.1e}")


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
