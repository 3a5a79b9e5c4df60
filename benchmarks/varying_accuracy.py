"""Measure the error that the automatic mesh leaves in media that vary, and what averaging a sharp image gains."""

import runpy
import sys
from unittest import mock

from measure import HERE, relative_error, row

import fem_westervelt as fw

sys.path.append(str(HERE.parent / "tests"))
REFERENCES = runpy.run_path(str(HERE.parent / "tests/planning/test_varying_accuracy.py"))


def varying_accuracy() -> None:
    """Compare with the exact wave in a quadratic speed, and with transfer matrices for lines through a skull."""
    for given_as in ("formula", "image"):
        for accuracy in (3e-3, 1e-4):
            error = REFERENCES["error_in_quadratic_speed"](given_as, 0.06, accuracy)
            row(f"c = c₀(1 + x/L)² from its {given_as}", f"error {error:.1e}", f"{accuracy:g}")
    for voxel in (5e-4, 1e-4):
        errors, cells = zip(*(_skull(voxel, seed, {"accuracy": 3e-3}) for seed in range(5)), strict=True)
        with mock.patch("fem_westervelt.fem.coefficients.average_over_cells"):
            sampled = [_skull(voxel, seed, mesh)[0] for seed, mesh in enumerate(cells)]
        row(
            f"Five lines through a skull, in voxels of {1e3 * voxel:g} mm",
            f"worst error {max(errors):.1e}",
            "0.003",
            f"{max(sampled):.1e} on the same meshes without averaging",
        )


def _skull(voxel: float, seed: int, mesh: dict[str, object]) -> tuple[float, dict[str, object]]:
    """Return the error behind a skull, and the keys of the mesh that was used."""
    centres, bone = REFERENCES["skull"](voxel, 0, seed)
    properties = {"sound_speed": 1500 + 1500 * bone, "density": 1000 + 900 * bone, "diffusivity": 0.01 * bone}
    medium = {key: {"values": values, "voxel_size": voxel} for key, values in properties.items()}
    problem = REFERENCES["line_problem"](medium, [0.027], 0.03, 36e-6, None)
    result = fw.simulate(problem.replace(mesh={"interval": [0, 0.03], **mesh}))
    exact = REFERENCES["through_slices"](result.time, centres, properties.values(), 0.027)
    used = result.discretisation
    return relative_error(result.traces["at_0"], exact), {"cells": used.cells, "degree": used.degree}
