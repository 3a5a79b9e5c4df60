"""The cost of a medium from images against a uniform one."""

import itertools
import time
from dataclasses import replace
from typing import Any

import numpy as np
from measure import call_in_subprocess, peak_bytes, row

import fem_westervelt as fw
from fem_westervelt.models.finite_element.preparation import draft_plan, with_stable_step
from fem_westervelt.models.finite_element.sweeps import record_sensors
from fem_westervelt.parallel import WORLD
from fem_westervelt.planning.plan import Requirements

TISSUE = {"sound_speed": 1540.0, "density": 1050.0, "b_over_a": 7.0, "attenuation": 6.0}
CONTRASTS = {"sound_speed": 0.04, "density": 0.08, "b_over_a": 0.3, "attenuation": 0.5}
# By dimension: the side of the domain in metres, its cells, the steps, and the voxels along a side of an image.
SIZES = {2: (0.04, 100, 1500, 200), 3: (0.008, 20, 360, 40)}


def images(dimension: int) -> dict[str, Any]:
    """Return an image of each property, with random patches a few voxels wide."""
    from scipy.ndimage import gaussian_filter

    side, _, _, voxels = SIZES[dimension]
    random, keys = np.random.default_rng(0), {}
    for key, mean in TISSUE.items():
        patches = gaussian_filter(random.standard_normal((voxels,) * dimension), 3)
        values = mean * (1 + CONTRASTS[key] * patches / np.abs(patches).max())
        keys[key] = {"values": values, "voxel_size": side / voxels, "origin": [0] * dimension}
    return keys


def one_run(dimension: int, integrator: str, from_images: bool) -> list[float]:
    """Return the CPU time of a burst through tissue, that of its steps alone, and the memory that it adds."""
    side, cells, steps, _ = SIZES[dimension]
    medium = (images(dimension) if from_images else TISSUE) | {"attenuation_frequency": 1e6, "attenuation_power": 1.1}
    shape = {"rectangle" if dimension == 2 else "box": [[0] * dimension, [side] * dimension]}
    face = {"boundary": "left", "centre": [0] * dimension, "diameter": side, "pressure": 2e5}
    problem = fw.Problem(
        mesh=shape | {"cells": cells, "max_frequency": 3e6},
        medium=medium,
        transducer={"piston": face | {"frequency": 1e6, "cycles": 4}},
        boundary={name: {"type": "absorbing", "cells": 3} for name in ["right", "top", "back"][:dimension]},
        time={"end": 1.3 * side / TISSUE["sound_speed"], "steps": steps},
        hydrophone={"far": {"position": [0.9 * side, 0, 0][:dimension]}},
        solver={"shock_capturing": False},
    )
    import scipy.optimize  # noqa: F401 (Its loading is no part of a run.)

    before, start = peak_bytes(), time.process_time()
    plan = draft_plan(problem, Requirements({"far": problem.time.end}), WORLD)
    model = with_stable_step(problem, replace(plan, integrator=integrator, single_precision=True), WORLD)
    assert model.steps == steps
    first_step = time.process_time()
    record_sensors(model, lambda _: None)
    return [time.process_time() - start, time.process_time() - first_step, peak_bytes() - before]


def image_cost(rounds: int = 3) -> None:
    for dimension, integrator in itertools.product(SIZES, ["leapfrog", "runge_kutta"]):
        costs = [
            call_in_subprocess("varying_media", "one_run", dimension, integrator, from_images)
            for from_images in (False, True) * rounds
        ]
        uniform, varying = np.reshape(costs, (rounds, 2, -1)).min(axis=0)
        whole, steps, memory = varying / uniform
        figure = f"{whole:.2f} times the time ({steps:.2f} in the steps), {memory:.2f} times the memory"
        row(f"c, ρ, B/A and loss from images, against a uniform tissue, {dimension}D, {integrator}", figure, "≤ 1.5")
