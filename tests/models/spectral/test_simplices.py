"""The explicit stepper on triangles and tetrahedra."""

from dataclasses import replace

import numpy as np
import pytest
from exact import piston_error
from support import SHAPES, distorted, example

import fem_westervelt as fw


def test_the_piston_on_triangles():
    problem = example("piston", mesh__cell_type="triangle", output__maps=False, output__error_estimate=False).problem
    result = fw.simulate(problem)
    assert result.discretisation.scheme == "explicit"
    assert piston_error(problem, result) < 5e-3


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_regions_sides_and_layers_survive_the_split(cell_type):
    geometry = distorted(cell_type, 4)
    half = np.flatnonzero(geometry.points[geometry.cells, 0].mean(axis=1) > 0.5)
    points = geometry.points.copy()
    points[np.abs(points[:, 0] - 0.5) < 0.1, 0] = 0.5
    problem = fw.Problem(
        mesh={"geometry": replace(geometry, points=points, regions={"sample": half}), "degree": 3},
        medium={"sound_speed": 1, "density": 1},
        region={"sample": {"sound_speed": 1.5, "density": 2}},
        boundary={
            "left": {"type": "dirichlet", "pressure": "exp(-((t - 0.6)/0.18)**2)"},
            "right": {"type": "absorbing"},
        },
        time={"end": 1.7, "scheme": "explicit"},
        hydrophone={"behind": {"position": [0.8, 0.3, 0.6][: geometry.dimension]}},
        output={"error_estimate": False},
    )
    result = fw.simulate(problem)
    assert np.abs(result.traces["behind"] - 1.5 * np.exp(-(((result.time - 1.3) / 0.18) ** 2))).max() < 2e-3


@pytest.mark.quick
def test_without_a_wave_simplices_stay_implicit():
    keys = {"medium": {"sound_speed": 1}, "initial": {"pressure": "x"}, "time": {"end": 0.1}}
    result = fw.simulate(fw.Problem(mesh=SHAPES[2] | {"cell_type": "triangle", "cells": 2}, **keys))
    assert result.discretisation.scheme == "implicit"


@pytest.mark.quick
def test_the_warning_locates_a_sliver_that_limits_the_step():
    geometry = distorted("triangle", 12)
    inner = np.linalg.norm(geometry.points - [0.25, 0.5], axis=1).argmin()
    first, second = geometry.points[[inner + 1, inner + 14]]
    points = geometry.points.copy()
    points[inner] = 0.95 * (first + second) / 2 + 0.05 * points[inner]
    keys = {"medium": {"sound_speed": 1}, "initial": {"pressure": "x"}, "time": {"end": 0.05, "scheme": "explicit"}}
    (warning,) = fw.simulate(fw.Problem(mesh={"geometry": replace(geometry, points=points)}, **keys)).warnings
    assert "limits the step" in warning
    assert np.array(warning.partition("(")[2].partition(")")[0].split(","), float) == pytest.approx(first, abs=0.1)
    assert fw.simulate(fw.Problem(mesh={"geometry": geometry}, **keys)).warnings == []
