"""The explicit benchmarks' problem: a nonlinear plane pulse in water, whose exact solution is known."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from measure import relative_error

import fem_westervelt as fw
from fem_westervelt.fem.meshing.grid import built_in_partition
from fem_westervelt.models.finite_element.preparation import prepare
from fem_westervelt.models.stepping.probes import Probe, Probes
from fem_westervelt.parallel import MPI, WORLD, Communicator
from fem_westervelt.planning.plan import Requirements

SPEED, DENSITY, BETA, DIFFUSIVITY, CELL, PEAK = 1500.0, 1000.0, 3.5, 4e-6, 1e-3, 2e6
STEP = 0.05 * CELL / SPEED
WIDTH = 2 * CELL


def exact(x: Any, t: float, cells: int) -> Any:
    """Return the lossless simple wave, by fixed-point iteration. The loss of water changes it by under 1e-6."""
    pressure = np.zeros_like(x)
    for _ in range(30):
        speed = SPEED / np.sqrt(1 - 2 * BETA * pressure / (DENSITY * SPEED**2))
        pressure = PEAK * np.exp(-(((x - 0.45 * cells * CELL - speed * t) / WIDTH) ** 2))
    return pressure


def rate(x: Any, cells: int) -> Any:
    return (exact(x, 1e-11, cells) - exact(x, -1e-11, cells)) / 2e-11


class Pulse:
    """A prepared model of the pulse at degree 4, with B/A, diffusivity, an impedance side and a hydrophone."""

    def __init__(
        self, dimension: int, cells: int, steps: int, distorted: bool = False, comm: Communicator = WORLD
    ) -> None:
        corners = [[0] * dimension, [cells * CELL] * dimension]
        shape = {1: {"interval": [0, cells * CELL]}, 2: {"rectangle": corners}, 3: {"box": corners}}[dimension]
        problem = fw.Problem(
            mesh=shape | {"cells": cells},
            medium={"sound_speed": SPEED, "density": DENSITY, "b_over_a": 2 * BETA - 2, "diffusivity": DIFFUSIVITY},
            boundary={"right": {"type": "impedance"}},
            initial={"pressure": lambda x: exact(x, 0, cells), "pressure_rate": lambda x: rate(x, cells)},
            time={"end": steps * STEP, "steps": steps, "scheme": "explicit"},
            hydrophone={"probe": {"position": [0.52 * cells * CELL] * dimension}},
        )
        if distorted:
            grid = built_in_partition(problem, [cells] * dimension, MPI.COMM_SELF).geometry
            inner = (grid.points > 0) & (grid.points < 0.999 * cells * CELL)
            shift = np.random.default_rng(0).uniform(-0.1, 0.1, grid.points.shape) * CELL
            problem = problem.replace(mesh={"geometry": replace(grid, points=grid.points + inner * shift)})
        self.model = prepare(problem, Requirements(), comm)
        self.cells, self.steps = cells, steps
        self.model.stepper.start(self.model.functions)
        self._start = self.model.stepper.snapshot()
        self._probes = Probes(self.model.stepper.pressure, Probe(self.model.hydrophones, np.zeros((steps + 1, 1))))

    def run(self, after_step: Callable[[], None] | None = None) -> None:
        """Take all steps in one compiled call, as `simulate` does, or one at a time if `after_step` is given."""
        stepper = self.model.stepper
        stepper.restore(self._start, 0)
        if after_step is None:
            return stepper.advance_to(0, self.steps, self._probes)
        for step in range(self.steps):
            stepper.advance_to(step, step + 1, self._probes)
            after_step()

    def error(self) -> float:
        subset = slice(None, None, 1 + self.model.space.nodes // 100_000)
        expected = exact(self.model.space.points[subset, 0], self.steps * STEP, self.cells)
        return relative_error(self.model.stepper.pressure[subset], expected)
