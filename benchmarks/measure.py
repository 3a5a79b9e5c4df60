"""Timing and reporting for the benchmarks. Competitors are timed in turn, so that a busy machine slows them alike."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent


def seconds(*functions: Callable[[], Any], rounds: int = 3) -> list[float]:
    """Call the functions in turn for several rounds, and return the least time of each."""
    best = [np.inf] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def row(what: str, figure: str, target: str = "", accuracy: str = "") -> None:
    """Print one row of the Markdown table."""
    print(f"| {what} | {figure} | {target} | {accuracy} |", flush=True)


def relative_error(values: Any, exact: Any) -> float:
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))


def peak_bytes() -> int:
    """Return this process's peak resident memory. `getrusage` would also count the process that started it."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def launcher(ranks: int) -> list[str]:
    beside_python = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside_python) if beside_python.exists() else shutil.which("mpirun") or "mpirun"
    return [*([mpirun, "-n", str(ranks)] if ranks > 1 else []), sys.executable]


def call_in_subprocess(module: str, function: str, *arguments: Any, ranks: int = 1) -> Any:
    """Call a function of this folder in new processes, and return what it gives on rank 0."""
    script = (
        f"import json, {module}; from mpi4py import MPI; result = {module}.{function}(*{arguments!r})\n"
        "if MPI.COMM_WORLD.rank == 0: print(json.dumps(result))"
    )
    output = subprocess.run(
        [*launcher(ranks), "-c", script], cwd=HERE, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    return json.loads(output.splitlines()[-1])
