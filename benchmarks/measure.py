"""Timing and reporting. Rivals are timed in turns, so that a busy machine slows them alike."""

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


def seconds(*rivals: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The least time of each."""
    best = [np.inf] * len(rivals)
    for _ in range(rounds):
        for place, work in enumerate(rivals):
            start = time.perf_counter()
            work()
            best[place] = min(best[place], time.perf_counter() - start)
    return best


def row(what: str, figure: str, target: str = "", accuracy: str = "") -> None:
    print(f"| {what} | {figure} | {target} | {accuracy} |", flush=True)


def relative_error(values: Any, exact: Any) -> float:
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))


def peak_bytes() -> int:
    """Of this process. `getrusage` would also count the one that started it."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def launcher(ranks: int) -> list[str]:
    beside = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside) if beside.exists() else shutil.which("mpirun") or "mpirun"
    return [*([mpirun, "-n", str(ranks)] if ranks > 1 else []), sys.executable]


def apart(module: str, function: str, *arguments: Any, ranks: int = 1) -> Any:
    """Call a function of this folder in new processes, and return what it gives on rank 0."""
    script = (
        f"import json, {module}; from mpi4py import MPI; result = {module}.{function}(*{arguments!r})\n"
        "if MPI.COMM_WORLD.rank == 0: print(json.dumps(result))"
    )
    said = subprocess.run(
        [*launcher(ranks), "-c", script], cwd=HERE, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    return json.loads(said.splitlines()[-1])
