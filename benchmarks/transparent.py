"""Sources within the medium, and a drive in watts, against exact fields."""

import sys
from pathlib import Path

import numpy as np
from measure import row, seconds

import fem_westervelt as fw

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import free_field
from open_water import focal_error, power_through_plane, tank, tilted, worst_error


def transparent_bowls() -> None:
    """The axisymmetric bowl is that of the ITRUSST benchmark."""
    row("a transparent bowl of 64 mm, axisymmetric", f"{focal_error(0.064, 0.064):+.3%} from O'Neil", "within 0.5 %")
    error = focal_error(0.032, 0.032, [2, 1, -1.5])
    row("a transparent bowl of 32 mm, tilted in 3D", f"{error:+.3%} from O'Neil", "within 0.5 %")


def transparent_strips(count: int = 8) -> None:
    """Place strips and points at random, and so anywhere within the cells."""
    random, square = np.random.default_rng(0), {"rectangle": [[-0.017, -0.017], [0.017, 0.017]]}
    for accuracy in (1e-2, 3e-3, 3e-4):
        errors: dict[str, list[float]] = {"strips": [], "points": []}
        for _ in range(count):
            frame = tilted(random.uniform(0, 2 * np.pi))
            centre = -0.008 * frame[0] + random.uniform(-1e-3, 1e-3, 2)
            positions = centre + np.array([[0.02, 0], [0.015, 0.007], [-0.005, 0], [0.003, 0.001]]) @ frame
            strip = {"direction": frame[0], "width": 0.012, "velocity": 1}, free_field.strip(centre, frame[0], 0.012)
            for kind, (keys, face) in zip(
                errors, (strip, ({"volume_velocity": 1}, free_field.point(centre))), strict=True
            ):
                problem = tank(keys | {"centre": centre}, positions, square | {"accuracy": accuracy}, 2.4e-5)
                errors[kind].append(worst_error(fw.simulate(problem), face))
        for kind, values in errors.items():
            row(f"{count} random {kind}", f"worst error {max(values):.1e}", f"≤ {accuracy:g}")


def element_tables() -> None:
    """Compare a bowl of 256 steered discs with the plain bowl on the same mesh and steps."""
    count, curvature = 256, 0.02
    cosines = 1 - (1 - np.sqrt(0.75)) * (np.arange(count) + 0.5) / count
    spiral = np.sqrt(1 - cosines**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
    directions = np.column_stack([cosines, spiral.real, spiral.imag])
    positions, focus = curvature * (np.eye(3)[0] - directions), np.array([0.018, 0.002, 0])
    array = {"array": {"positions": positions, "directions": directions}, "diameter": 0.001, "focus": focus}
    bowl = {"centre": [0, 0, 0], "direction": [1, 0, 0], "diameter": 0.02, "radius_of_curvature": curvature}
    mesh = {"box": [[-0.003, -0.012, -0.012], [0.022, 0.012, 0.012]], "cells": 12, "degree": 6}
    tables = {"time": {"end": 2.1e-5, "steps": 300}, "output": {"maps": False, "error_estimate": False}}
    problems = [tank(source | {"velocity": 1}, [focus], mesh, 0, **tables) for source in (array, bowl)]
    results = []
    of_array, of_bowl = seconds(*(lambda each=each: results.append(fw.simulate(each)) for each in problems), rounds=2)
    distances = np.linalg.norm(positions - focus, axis=1)
    delays = (distances.max() - distances) / free_field.SPEED
    elements = [
        (free_field.cap(position, direction, 0.001, count=4), lambda time, delay=delay: free_field.burst(time - delay))
        for position, direction, delay in zip(positions, directions, delays, strict=True)
    ]
    remark = f"error {worst_error(results[0], *elements):.1e}"
    row(f"{count} elements from a table, in 3D", f"{of_array / of_bowl:.2f} of a bowl's time", "", remark)


def watts() -> None:
    """Integrate the simulated intensity over a plane, for a drive of 1 W."""
    mesh = {"rectangle": [[0, 0], [0.034, 0.04]], "axisymmetric": True, "accuracy": 1e-3}
    bowl = {"centre": [0, 0], "diameter": 0.032, "radius_of_curvature": 0.032, "power": 1}
    open_sides = {"boundary": {side: {"type": "absorbing"} for side in ("right", "top")}}
    for what, source, x, tables in (
        ("a transparent bowl", bowl | {"centre": [0.003, 0], "direction": [1, 0]}, 0.008, {}),
        ("a bowl in a baffle", bowl | {"boundary": "left"}, 0.008, open_sides),
        (
            "a piston in a baffle",
            {"boundary": "left", "centre": [0, 0], "diameter": 0.006, "power": 1},
            0.001,
            open_sides,
        ),
    ):
        row(f"1 W from {what}", f"{power_through_plane(source, mesh, x, 8e-5, **tables):.4f} W through a plane")
