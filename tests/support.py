"""Helpers that several test files share."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import fem_westervelt as fw
from fem_westervelt.fem.meshing.grid import built_in_partition
from fem_westervelt.models.finite_element.preparation import prepare
from fem_westervelt.parallel import MPI, WORLD
from fem_westervelt.planning.plan import Requirements

ROOT = Path(__file__).parent.parent
WATER = {"sound_speed": 1500, "density": 1000}
SHAPES = {1: {"interval": [0, 1]}, 2: {"rectangle": [[0, 0], [1, 1]]}, 3: {"box": [[0, 0, 0], [1, 1, 1]]}}
DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}

# This process is an MPI singleton, and must not pass that on. Open MPI also needs permission to run as root.
ENVIRONMENT = {key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_", "PRTE_"))} | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def python(*arguments, ranks=1):
    """Return the command line that runs Python with these arguments, under mpirun for several ranks."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [*([mpirun, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]


def run(command, **options):
    options.setdefault("env", ENVIRONMENT)
    return subprocess.run(command, capture_output=True, text=True, timeout=600, stdin=subprocess.DEVNULL, **options)


def command(*arguments, ranks=1, **options):
    """Run fem-westervelt in a separate process."""
    return run(python("-m", "fem_westervelt", *arguments, ranks=ranks), **options)


def set_flags(*settings):
    """Return the command-line flags that apply each KEY=VALUE setting."""
    return [flag for setting in settings for flag in ("--set", setting)]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def example(name, **overrides):
    """Read an example case. In the overrides, two underscores stand for a dot."""
    return fw.read_case(fw.example(name) / "case.toml", {k.replace("__", "."): v for k, v in overrides.items()})


def relative_error(values, exact):
    return np.linalg.norm(np.subtract(values, exact)) / np.linalg.norm(exact)


def amplitude(time, trace, frequency, periods=2):
    """Return the complex amplitude over the last whole periods."""
    from scipy.interpolate import CubicSpline

    window = time[-1] - np.arange(200 * periods) / (200 * frequency)
    return 2 * np.mean(CubicSpline(time, trace)(window) * np.exp(-2j * np.pi * frequency * window))


def distorted(cell_type, cells=3):
    """Return the geometry of a unit square or cube whose inner vertices have been moved."""
    dimension = DIMENSION[cell_type]
    problem = fw.Problem(mesh={**SHAPES[dimension], "cell_type": cell_type}, medium={"sound_speed": 1}, time={"end": 1})
    geometry = built_in_partition(problem, [cells] * dimension, MPI.COMM_SELF).geometry
    inner = (geometry.points > 0) & (geometry.points < 1)
    shift = np.random.default_rng(1).uniform(-0.15, 0.15, geometry.points.shape) / cells
    return replace(geometry, points=geometry.points + inner * shift)


def ramp_problem(f=None, data=None, steps=100, cells=6, noise=None, **tables):
    """Return the paper's set-up on a coarse mesh: the pressure at the tip rises from 0 to about 1."""
    keys = {
        "mesh": {"interval": [0, 1], "cells": cells},
        "medium": {"sound_speed": 1, "diffusivity": 0.1, "nonlinearity": f},
        "boundary": {"left": {"type": "dirichlet"}},
        "initial": {"pressure_rate": "sin(pi*x/2)"},
        "source": {"forcing": "pi**2/4 * sin(pi*x/2) * (0.1 + t)"},
        "time": {"end": 1, "steps": steps},
        "hydrophone": {"tip": {"position": [1], "data": data, "noise": noise}},
    }
    return fw.Problem(**(keys | tables))


def ramp_data(f, noise=0.0, seed=0, samples=50):
    """Return the tip's trace for `ramp_problem`, from a finer mesh and more steps to avoid the inverse crime."""
    result = fw.simulate(ramp_problem(f, steps=1200, cells=11))
    time, values = (array[1200 // samples :: 1200 // samples] for array in (result.time, result.traces["tip"]))
    return fw.Trace(time, values + noise * np.random.default_rng(seed).standard_normal(samples))


def simple_wave(time, distance, drive, f, speed):
    """Return the exact lossless solution before the shock: p = g(t - x √(1 - f(p)) / c)."""
    pressure = np.zeros_like(time)
    for _ in range(200):
        pressure = drive(time - distance * np.sqrt(1 - f(pressure)) / speed)
    return pressure


def model_of(problem):
    """Return the model that a simulation builds when it keeps its whole field."""
    return prepare(problem, Requirements(dict.fromkeys(problem.sensors, problem.time.end)), WORLD)
