"""Small problems with unknown maps. Run under mpirun, it prints a fit with two shots."""

import functools

import numpy as np

import fem_westervelt as fw
from fem_westervelt.parallel import MPI

UNKNOWN = {"unknown": True, "mean": -1.8, "std": 0.1}
FEW_ROUNDS = fw.Newton(map_iterations=3)


def bump(x):
    return -1.8 + 0.2 * np.exp(-(((x - 0.65) / 0.15) ** 2))


def rod(b_over_a, data=None, cells=16, level=0.2, end=3, **medium):
    """A front runs along a rod, and its echo runs back. With c = ρ = 1, f is (2 + B/A) p."""
    return fw.Problem(
        mesh={"interval": [0, 1], "cells": cells, "degree": 4},
        medium={"sound_speed": 1, "density": 1, "diffusivity": 0.004, "b_over_a": b_over_a} | medium,
        boundary={"left": {"type": "dirichlet", "pressure": f"{level} * sin(pi/2 * min(t/0.4, 1))**2"}},
        time={"end": end},
        hydrophone={"end": {"position": [1], "data": data}},
        output={"maps": False, "error_estimate": False},
    )


def measured(problem, time, noise, seed=0):
    """Return the noisy trace of each hydrophone."""
    made, generator = fw.simulate(problem, comm=MPI.COMM_SELF), np.random.default_rng(seed)
    return {
        name: fw.Trace(time, generator.normal(fw.Trace(made.time, trace)(time), noise))
        for name, trace in made.traces.items()
    }


@functools.cache
def rod_data(level=0.2):
    return measured(rod(bump, cells=37, level=level), np.linspace(0, 3, 301), 4e-4)["end"]


def two_levels():
    shots = {
        name: {
            "boundary.left.pressure": f"{level} * sin(pi/2 * min(t/0.4, 1))**2",
            "hydrophone.end.data": rod_data(level),
        }
        for name, level in (("low", 0.1), ("high", 0.2))
    }
    return rod(UNKNOWN).replace(shot=shots)


if __name__ == "__main__":
    for problem in (two_levels(), rod(UNKNOWN, rod_data())):  # The ranks share out the shots, and then one mesh.
        fitted = fw.reconstruct(problem, FEW_ROUNDS).maps["medium.b_over_a"]
        if MPI.COMM_WORLD.rank == 0:
            print(*fitted.value, *fitted.std)
