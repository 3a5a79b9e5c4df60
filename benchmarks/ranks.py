"""Several ranks: their speed on a beam, their memory, and a bowl in full 3D."""

import resource
import tempfile
import time
from typing import Any

from beam import stepping
from measure import apart, row
from mpi4py import MPI

import fem_westervelt as fw

SIDES = ("right", "top", "bottom", "front", "back")


def beam_seconds() -> list[float]:
    return list(min(stepping() for _ in range(3)))


def beam_on_two() -> None:
    turns = [[apart("ranks", "beam_seconds", ranks=ranks) for ranks in (1, 2)] for _ in range(2)]
    (one, _), (two, error) = map(min, zip(*turns, strict=True))
    row("beam's stepping, two ranks against one", f"{one / two:.2f}×", "≥ 1.5×", f"error {error:.1e}")


def peak_memory(cells: int) -> float:
    """Of the largest rank, in a run with maps that saves a checkpoint and its result."""
    problem = fw.Problem(
        mesh={"box": [[0, 0, 0], [cells, cells, cells]], "cells": cells},
        medium={"sound_speed": 1, "density": 1},
        transducer={"plate": {"boundary": "left", "pressure": 1, "frequency": 0.3, "cycles": 2}},
        time={"end": 1},
        output={"parallel": True},
    )
    with tempfile.TemporaryDirectory() as own:
        folder = MPI.COMM_WORLD.bcast(own)
        fw.save_result(fw.simulate(problem, checkpoint=fw.Checkpoint(f"{folder}/checkpoint", 0)), folder)
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, MPI.MAX)


def memory() -> None:
    one, four = (
        apart("ranks", "peak_memory", 40, ranks=ranks) - apart("ranks", "peak_memory", 4, ranks=ranks)
        for ranks in (1, 4)
    )
    row(
        "peak memory of the largest of four ranks, 4.2 M unknowns",
        f"{four / one:.2f} of one's {one / 1e9:.2f} GB",
        "≤ 0.35",
    )


def focal_pressure(in_3d: bool) -> list[Any]:
    problem = fw.read_case(fw.example("bowl") / "case.toml", {"time.end": "64 us"}).problem
    problem = problem.replace(output={"maps": False, "field": False, "error_estimate": False})
    if in_3d:
        problem = problem.replace(
            mesh={"box": [[0, "-35 mm", "-35 mm"], ["68 mm", "35 mm", "35 mm"]], "max_frequency": "500 kHz"},
            transducer={"bowl": problem.transducer["bowl"].replace(centre=[0, 0, 0])},
            boundary={side: {"type": "absorbing"} for side in SIDES},
            hydrophone={"focus": {"position": ["61.9 mm", 0, 0]}},
        )
    result = fw.simulate(problem)
    return [result.exposure["focus"].peak_positive, result.discretisation.dofs]


def bowl_in_3d() -> None:
    (flat, _), start = focal_pressure(False), time.perf_counter()
    full, dofs = apart("ranks", "focal_pressure", True, ranks=2)
    figure = f"{time.perf_counter() - start:.0f} s on two ranks"
    row(
        f"the ITRUSST bowl in full 3D, {dofs:,} unknowns",
        figure,
        "≤ 600 s; 1 %",
        f"{full / flat - 1:+.2%} at the focus",
    )
