"""The cost of a medium from images against a uniform one, and of a uniform one against an earlier version."""

import io
import os
import subprocess
import tarfile
import tempfile
import time
from typing import Any
from unittest import mock

import numpy as np
from measure import HERE, call_in_subprocess, peak_bytes, row

import fem_westervelt as fw

BEFORE_VARYING_MEDIA = "b795f22"  # the last commit in which all media were uniform
TISSUE = {"sound_speed": 1540.0, "density": 1050.0, "b_over_a": 7.0, "attenuation": 6.0}
CONTRASTS = {"sound_speed": 0.04, "density": 0.08, "b_over_a": 0.3, "attenuation": 0.5}
# By dimension: the side of the domain in metres, its cells, the steps, and the voxels along a side of an image.
SIZES = {2: (0.06, 160, 2000, 300), 3: (0.012, 28, 400, 60)}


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


def one_run(dimension: int, from_images: bool) -> list[float]:
    """Return the CPU time of a burst through tissue, that of its steps alone, and the memory that it adds."""
    side, cells, steps, _ = SIZES[dimension]
    far_sides = ["right", "top", "back"][:dimension]
    medium = (images(dimension) if from_images else TISSUE) | {"attenuation_frequency": 1e6, "attenuation_power": 1.1}
    face = {"boundary": "left", "centre": [0] * dimension, "diameter": side, "pressure": 2e5}
    problem = fw.Problem(
        mesh={"rectangle" if dimension == 2 else "box": [[0] * dimension, [side] * dimension], "cells": cells},
        medium=medium,
        transducer={"piston": face | {"frequency": 1e6, "cycles": 4}},
        boundary={name: {"type": "absorbing", "cells": 3} for name in far_sides},
        time={"end": side / TISSUE["sound_speed"] * 1.3, "steps": steps},
        hydrophone={"far": {"position": [0.9 * side, 0, 0][:dimension]}},
        output={"maps": False, "field": True},
    )
    ticks: list[float] = []
    before, start = peak_bytes(), time.process_time()
    fw.simulate(problem, progress=lambda *_: ticks.append(time.process_time()))
    return [time.process_time() - start, ticks[-1] - ticks[0], peak_bytes() - before]


def least(*cases: tuple[int, bool, str], rounds: int = 3) -> np.ndarray:
    """Run each (dimension, from images, folder of the package) in turn in new processes, and return its least costs."""
    costs = []
    for dimension, from_images, folder in cases * rounds:
        with mock.patch.dict(os.environ, PYTHONPATH=folder):
            costs.append(call_in_subprocess("varying_media", "one_run", dimension, from_images))
    return np.reshape(costs, (rounds, len(cases), -1)).min(axis=0)


def image_cost() -> None:
    for dimension in SIZES:
        uniform, varying = least((dimension, False, str(HERE.parent)), (dimension, True, str(HERE.parent)))
        whole, steps, memory = varying / uniform
        row(
            f"c, ρ, B/A and attenuation from images, against a uniform tissue, {dimension}D",
            f"{whole:.2f} times the time ({steps:.2f} in the steps), {memory:.2f} times the memory",
            "1.5",
        )


def uniform_cost() -> None:
    command = ["git", "archive", BEFORE_VARYING_MEDIA, "fem_westervelt"]
    archive = subprocess.run(command, cwd=HERE.parent, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        for dimension in SIZES:
            earlier, present = least((dimension, False, folder), (dimension, False, str(HERE.parent)))
            whole, steps, memory = present / earlier
            row(
                f"A uniform tissue, against the version without varying media, {dimension}D",
                f"{whole:.2f} times the time ({steps:.2f} in the steps), {memory:.2f} times the memory",
                "1",
            )
