"""Compare the time to 1 % error on a linear pulse with j-Wave's. Neither side's compiling or set-up is timed."""

import json
import os
import subprocess
from typing import Any

import numpy as np
from linear_pulse import END, WIDTH, exact_along_x
from measure import HERE, relative_error, row, seconds

import fem_westervelt as fw
from fem_westervelt.models.finite_element.preparation import prepare
from fem_westervelt.parallel import WORLD
from fem_westervelt.planning.plan import Requirements


def trial(dimension: int, degree: int, cells: int, steps: int) -> dict[str, Any]:
    squares = " + ".join(f"({axis} - 0.5)**2" for axis in "xyz"[:dimension])
    middle = [0.5] * (dimension - 1)
    problem = fw.Problem(
        mesh={
            "rectangle" if dimension == 2 else "box": [[0] * dimension, [1] * dimension],
            "cells": cells,
            "degree": degree,
        },
        medium={"sound_speed": 1},
        initial={"pressure": f"exp(-({squares}) / {WIDTH[dimension] ** 2})"},
        time={"end": END, "steps": steps, "scheme": "explicit"},
        curve={"line": {"start": [0, *middle], "end": [1, *middle], "samples": 201}},
    )
    model = prepare(problem, Requirements(), WORLD)
    model.stepper.start(model.functions)
    start = model.stepper.snapshot()

    def run() -> None:
        model.stepper.restore(start, 0)
        for step in range(steps):
            model.stepper.advance(step)

    (elapsed,) = seconds(run)
    error = relative_error(model.curves @ model.stepper.pressure, exact_along_x(np.linspace(0, 1, 201), dimension))
    return {"seconds": elapsed, "error": error, "degree": degree, "cells": cells, "steps": steps}


def our_best(dimension: int) -> dict[str, Any]:
    candidates = []
    for degree in (4, 6, 8):
        for cells in range(int(1.8 / WIDTH[dimension] / degree), 200, 4 - dimension):
            # Try just enough steps to be stable, and half as many again.
            stable_steps = END * cells * (degree**2 + degree) * 0.68 * np.sqrt(dimension) / 2.55
            runs = [trial(dimension, degree, cells, int(np.ceil(stable_steps * factor))) for factor in (1, 1.5)]
            if accurate := [run for run in runs if run["error"] < 0.01]:
                candidates += accurate
                break
    return min(candidates, key=lambda run: run["seconds"])


def j_wave() -> None:
    python = os.environ.get("JWAVE_PYTHON")
    if python is None:
        row("j-Wave", "not run: set JWAVE_PYTHON to the Python of an environment that has it")
        return
    for dimension in (2, 3):
        arguments = ["taskset", "-c", str(min(os.sched_getaffinity(0))), python, "jwave_side.py", str(dimension)]
        theirs = json.loads(
            subprocess.run(arguments, cwd=HERE, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()[-1]
        )
        ours = our_best(dimension)
        row(
            f"linear pulse to 1 %, {dimension}D: our time over j-Wave's",
            f"{ours['seconds'] / theirs['seconds']:.1f}× (degree {ours['degree']}, {ours['cells']} cells a side; "
            f"{theirs['points']} points, Courant {theirs['courant']})",
            "",
            f"errors {ours['error']:.1e}, j-Wave {theirs['error']:.1e}",
        )
