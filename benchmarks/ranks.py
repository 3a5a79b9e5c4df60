"""Measure the speed and the memory of runs on several ranks, and a bowl in full 3D."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from beam import time_stepping
from measure import call_in_subprocess, peak_bytes, row, seconds
from mpi4py import MPI
from pulse import Pulse

import fem_westervelt as fw

import dolfinx  # isort: skip

SIDES = ("right", "top", "bottom", "front", "back")


def speed_ups(serial: Callable[[], float], *parallel: Callable[[], float], rounds: int) -> list[str]:
    """Return, as text, the speed-up of each of `parallel` on all ranks over `serial` on rank 0.

    Each function returns its own time. The result is meaningful only on rank 0.
    """
    world, timings = MPI.COMM_WORLD, []
    for _ in range(rounds):
        serial_seconds = serial() if world.rank == 0 else 0.0
        barrier = world.Ibarrier()
        while not barrier.Test():
            time.sleep(0.01)  # a plain barrier would keep the other core busy
        parallel[0]()  # Warm up: after it has idled, the other core's first run is a quarter slower.
        timings.append([serial_seconds, *(world.allreduce(work(), MPI.MAX) for work in parallel)])
    serial_times, *parallel_times = np.transpose(timings)
    return [
        f"{serial_times.min() / times.min():.2f}× (median {np.median(serial_times / times):.2f})"
        for times in parallel_times
    ]


def pulse_speed_ups(cells: int) -> list[Any]:
    """Return the dofs, the speed-up on two ranks, the ideal speed-up, and the error.

    The ideal is a separate mesh of half the size on each rank, kept in step: the most that the machine allows.
    """

    def timed(pulse: Pulse, copies: int, *after_step: Callable[[], None]) -> Callable[[], float]:
        return lambda: seconds(lambda: pulse.run(*after_step), rounds=2)[0] / (copies * pulse.model.space.dofs)

    whole = Pulse(3, cells if MPI.COMM_WORLD.rank == 0 else 2, 10, comm=MPI.COMM_SELF)
    distributed, half = Pulse(3, cells, 10), Pulse(3, round(cells / 2 ** (1 / 3)), 10, comm=MPI.COMM_SELF)
    timers = timed(whole, 1), timed(distributed, 1), timed(half, 2, MPI.COMM_WORLD.Barrier)
    return [distributed.model.space.dofs, *speed_ups(*timers, rounds=max(6, 500_000 // cells**3)), distributed.error()]


def beam_speed_up() -> list[Any]:
    return [
        *speed_ups(lambda: time_stepping(MPI.COMM_SELF)[0], lambda: time_stepping()[0], rounds=25),
        time_stepping()[1],
    ]


def two_ranks() -> None:
    for cells in (20, 43):
        dofs, speed_up, ideal, error = call_in_subprocess("ranks", "pulse_speed_ups", cells, ranks=2)
        figure = f"{speed_up}; two halves without a halo {ideal}"
        row(f"two ranks against one, {dofs:,} dofs", figure, "≥ 1.75×", f"error {error:.0e}")
    speed_up, error = call_in_subprocess("ranks", "beam_speed_up", ranks=2)
    row("... beam's stepping", speed_up, "≥ 1.5×", f"error {error:.1e}")


def peak_memory(cells: int) -> float:
    """Return the largest rank's peak memory, in a run with maps that saves a checkpoint and its result."""
    problem = fw.Problem(
        mesh={"box": [[0, 0, 0], [cells, cells, cells]], "cells": cells},
        medium={"sound_speed": 1, "density": 1},
        transducer={"plate": {"boundary": "left", "pressure": 1, "frequency": 0.3, "cycles": 2}},
        time={"end": 1},
        output={"parallel": True},
    )
    with tempfile.TemporaryDirectory() as local_folder:
        folder = MPI.COMM_WORLD.bcast(local_folder)
        fw.save_result(fw.simulate(problem, checkpoint=fw.Checkpoint(f"{folder}/checkpoint", 0)), folder)
    return MPI.COMM_WORLD.allreduce(peak_bytes(), MPI.MAX)


def memory() -> None:
    one, four = (
        call_in_subprocess("ranks", "peak_memory", 40, ranks=ranks)
        - call_in_subprocess("ranks", "peak_memory", 4, ranks=ranks)
        for ranks in (1, 4)
    )
    row(
        "peak memory of the largest of four ranks, 4.2 M dofs",
        f"{four / one:.2f} of one's {one / 1e9:.2f} GB",
        "≤ 0.35",
    )


def peak_while_reading(path: str) -> int:
    """Return the most that any rank allocates while it reads a mesh. Mapped files do not count."""
    tracemalloc.start()
    fw.read_mesh(path)
    return MPI.COMM_WORLD.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)


def mesh_file() -> None:
    with tempfile.TemporaryDirectory() as folder:
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, path := f"{folder}/cube.xdmf", "w") as file:
            file.write_mesh(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 55, 55, 55))
        one, four = (call_in_subprocess("ranks", "peak_while_reading", path, ranks=ranks) for ranks in (1, 4))
    row("reading a million tetrahedra, the largest of four ranks", f"{four / one:.2f} of one's {one / 1e9:.2f} GB")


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
    axisymmetric, _ = focal_pressure(False)
    start = time.perf_counter()
    full, dofs = call_in_subprocess("ranks", "focal_pressure", True, ranks=2)
    figure = f"{time.perf_counter() - start:.0f} s on two ranks"
    row(
        f"the ITRUSST bowl in full 3D, {dofs:,} dofs",
        figure,
        "≤ 600 s; 1 %",
        f"{full / axisymmetric - 1:+.2%} at the focus",
    )
