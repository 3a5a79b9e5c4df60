"""Several ranks: their speed, their memory, and a bowl in full 3D."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from beam import stepping
from measure import apart, peak_bytes, row, seconds
from mpi4py import MPI
from pulse import Pulse

import fem_westervelt as fw

import dolfinx  # isort: skip

SIDES = ("right", "top", "bottom", "front", "back")


def in_turns(alone: Callable[[], float], *together: Callable[[], float], rounds: int) -> list[str]:
    """How much faster each of the others is, run by every rank, than `alone` on rank 0. Only rank 0 can tell."""
    world, turns = MPI.COMM_WORLD, []
    for _ in range(rounds):
        one, waiting = alone() if world.rank == 0 else 0.0, world.Ibarrier()
        while not waiting.Test():
            time.sleep(0.01)  # a plain barrier would keep the other core busy
        together[0]()  # after its rest, the other core's first run is a quarter slower, whatever it is
        turns.append([one, *(world.allreduce(work(), MPI.MAX) for work in together)])
    first, *others = np.transpose(turns)
    return [f"{first.min() / own.min():.2f}× (median {np.median(first / own):.2f})" for own in others]


def pulse_turns(cells: int) -> list[Any]:
    """The last rival is a mesh of half the size on each rank, kept in step: the most that the machine allows."""

    def timed(own: Pulse, copies: int, *after_step: Callable[[], None]) -> Callable[[], float]:
        return lambda: seconds(lambda: own.run(*after_step), rounds=2)[0] / (copies * own.model.space.dofs)

    whole = Pulse(3, cells if MPI.COMM_WORLD.rank == 0 else 2, 10, comm=MPI.COMM_SELF)
    shared, half = Pulse(3, cells, 10), Pulse(3, round(cells / 2 ** (1 / 3)), 10, comm=MPI.COMM_SELF)
    rivals = timed(whole, 1), timed(shared, 1), timed(half, 2, MPI.COMM_WORLD.Barrier)
    return [shared.model.space.dofs, *in_turns(*rivals, rounds=max(6, 500_000 // cells**3)), shared.error()]


def beam_turns() -> list[Any]:
    return [*in_turns(lambda: stepping(MPI.COMM_SELF)[0], lambda: stepping()[0], rounds=25), stepping()[1]]


def two_ranks() -> None:
    for cells in (20, 43):
        dofs, gain, most, error = apart("ranks", "pulse_turns", cells, ranks=2)
        figure = f"{gain}; two halves without a halo {most}"
        row(f"two ranks against one, {dofs:,} unknowns", figure, "≥ 1.75×", f"error {error:.0e}")
    gain, error = apart("ranks", "beam_turns", ranks=2)
    row("... beam's stepping", gain, "≥ 1.5×", f"error {error:.1e}")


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
    return MPI.COMM_WORLD.allreduce(peak_bytes(), MPI.MAX)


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


def held_in_reading(path: str) -> int:
    """The most that any rank allocates; mapped files do not count."""
    tracemalloc.start()
    fw.read_mesh(path)
    return MPI.COMM_WORLD.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)


def mesh_file() -> None:
    with tempfile.TemporaryDirectory() as folder:
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, path := f"{folder}/cube.xdmf", "w") as file:
            file.write_mesh(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 55, 55, 55))
        one, four = (apart("ranks", "held_in_reading", path, ranks=ranks) for ranks in (1, 4))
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
    (flat, _), start = focal_pressure(False), time.perf_counter()
    full, dofs = apart("ranks", "focal_pressure", True, ranks=2)
    figure = f"{time.perf_counter() - start:.0f} s on two ranks"
    row(
        f"the ITRUSST bowl in full 3D, {dofs:,} unknowns",
        figure,
        "≤ 600 s; 1 %",
        f"{full / flat - 1:+.2%} at the focus",
    )
