"""`mesh.accuracy` is met, and `error_estimate` is close to the true error."""

import numpy as np
import pytest
from exact import ERRORS, piston_error
from support import WATER, example, relative_error, summary

import fem_westervelt as fw
from fem_westervelt.cli import main


@pytest.mark.parametrize("name", ERRORS)
def test_the_estimate_is_within_a_factor_of_two(name):
    problem = example(name).problem
    result = fw.simulate(problem)
    error = ERRORS[name](problem, result)
    assert 0.5 < result.error_estimate / error < 2
    assert not result.warnings
    if name == "beam":
        assert error < 3e-3
        assert (result.discretisation.integrator, result.discretisation.precision) == ("leapfrog", "single")


@pytest.mark.parametrize(("name", "accuracy"), [("plane_wave", 1e-4), ("liver", 1e-3), ("piston", 1e-2)])
def test_an_accuracy_is_met(name, accuracy):
    problem = example(name, mesh__max_frequency=None, mesh__accuracy=accuracy).problem
    assert accuracy / 30 < ERRORS[name](problem, fw.simulate(problem)) < accuracy


def tank(sensors, length=30e-3, width=7e-3, end=24e-6, **mesh):
    piston = {"boundary": "left", "centre": [0, 0], "diameter": 8e-3, "pressure": 1e5, "frequency": 1.5e6, "cycles": 4}
    return fw.Problem(
        mesh={"rectangle": [[0, 0], [length, width]], "axisymmetric": True, **mesh},
        medium=WATER,
        transducer={"piston": piston},
        boundary={"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        time={"end": end},
        hydrophone={str(index): {"position": position} for index, position in enumerate(sensors)},
        output={"field": False},
    )


@pytest.mark.parametrize("sensors", [[[28e-3, 0], [28e-3, 5e-3]], [[4e-3, 2e-3], [9e-3, 6e-3]]])
def test_the_default_accuracy_off_the_axis(sensors):
    problem = tank(sensors)
    assert piston_error(problem, fw.simulate(problem)) < 3e-3


def test_an_echo_at_84_degrees_is_absorbed():
    problem = tank([[58e-3, 0]], length=60e-3, width=5e-3, end=44e-6, accuracy=1e-3)
    assert piston_error(problem, fw.simulate(problem)) < 1e-3


@pytest.mark.parametrize("degree", [4, 6])
def test_a_layer_absorbs_at_five_points_per_wavelength(degree):
    def trace(cells):
        problem = fw.Problem(
            mesh={"interval": [0, cells * degree / 5], "cells": cells, "degree": degree},
            medium={"sound_speed": 1},
            transducer={"t": {"boundary": "left", "pressure": 1, "frequency": 1, "cycles": 16, "ramp": 8}},
            boundary={"right": {"type": "absorbing"}},
            time={"end": 60, "steps": 2000},
            hydrophone={"a": {"position": [1]}},
            output={"error_estimate": False},
        )
        return fw.simulate(problem).traces["a"]

    without_echo = trace(320 // degree)
    assert np.abs(trace(24 // degree) - without_echo).max() < 2e-3 * np.abs(without_echo).max()


def test_a_stated_discretisation_is_kept_and_a_missed_accuracy_warns():
    problem = example(
        "plane_wave", mesh__max_frequency=None, mesh__accuracy=1e-3, mesh__cells=150, mesh__degree=4
    ).problem
    result = fw.simulate(problem.replace(time={"end": "44 us", "steps": 3000}))
    used = result.discretisation
    assert (used.cells, used.degree, used.steps) == ([150], 4, 3000)
    assert any("estimated error" in warning for warning in result.warnings)
    with_max_frequency = fw.simulate(example("plane_wave", mesh__accuracy=0.1).problem).discretisation
    assert with_max_frequency.cells[0] * with_max_frequency.degree > 4 * 60e-3 * 10e6 / 1482


@pytest.mark.quick
def test_the_error_estimate_refines_a_mesh_that_the_plan_made_too_coarse():
    """A narrow initial pulse splits in two."""
    problem = fw.Problem(
        mesh={"interval": [-1, 1]},
        medium={"sound_speed": 1},
        initial={"pressure": "exp(-(x/0.025)**2)"},
        time={"end": 0.8},
        hydrophone={"a": {"position": [0.6]}},
    )
    result = fw.simulate(problem)
    assert result.discretisation.cells[0] > 50
    assert relative_error(result.traces["a"], np.exp(-(((result.time - 0.6) / 0.025) ** 2)) / 2) < 3e-3


@pytest.mark.parametrize(("cells", "warned"), [([280, 20], []), ([110, 20], ["along x"]), ([280, 3], ["along y"])])
def test_the_resolution_warning_expects_harmonics_along_the_beam_only(cells, warned):
    keys = {"mesh__rectangle": [[0, 0], [31e-3, 5e-3]], "transducer__piston__diameter": 7e-3, "time__end": 24e-6}
    keys |= {
        "hydrophone__needle__position": [30e-3, 0],
        "transducer__piston__pressure": 5e5,
        "output__error_estimate": False,
    }
    warnings = fw.simulate(example("beam", mesh__cells=cells, **keys).problem).warnings
    assert [warning.partition(":")[0][-7:] for warning in warnings] == warned


@pytest.mark.quick
def test_the_resolved_case_repeats_a_run_that_asked_for_an_accuracy(tmp_path):
    case = [str(fw.example("liver") / "case.toml"), "--set", "mesh.max_frequency="]
    assert main(["simulate", *case, "--no-pictures", "--out", str(tmp_path / "a")]) == 0
    assert (
        main(["simulate", str(tmp_path / "a/resolved_case.toml"), "--no-pictures", "--out", str(tmp_path / "b")]) == 0
    )
    assert (tmp_path / "a/traces.csv").read_bytes() == (tmp_path / "b/traces.csv").read_bytes()
    assert 0 < summary(tmp_path / "a")["error_estimate"] < summary(tmp_path / "a")["accuracy"] == 3e-3
