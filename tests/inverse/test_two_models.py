"""Fits that iterate on the one-way model and are corrected by finite elements."""

import logging

import numpy as np
import pytest
from plane_waves import TIME, at, burst, plane_problem
from random_beams import one_way
from support import WATER, example

import fem_westervelt as fw
from fem_westervelt.models.finite_element.preparation import draft_plan
from fem_westervelt.parallel import WORLD
from fem_westervelt.planning.fit_requirements import fit_requirements
from fem_westervelt.planning.memory import dof_count

LINE = fw.Newton(model="b_over_a")


def fitted(forward_model, method=LINE, sensor=None, **tables):
    sensors = {"a": {"position": [0.02], "data": at(0.02)} | (sensor or {})}
    return fw.reconstruct(plane_problem(sensors, solver={"forward_model": forward_model}, **tables), method)


@pytest.mark.parametrize("method", [LINE, fw.Newton(basis_size=8), fw.Newton(basis_size=80)])
def test_the_result_is_that_of_the_finite_elements(method):
    both, elements, alone = (fitted(name, method) for name in ("auto", "finite_element", "one_way"))
    assert [result.forward_model for result in (both, elements, alone)] == ["one_way", "finite_element", "one_way"]
    assert 0 < both.model_difference < 6e-3
    assert elements.model_difference is alone.model_difference is None
    assert both.discretisation.cells == elements.discretisation.cells
    half_width = (elements.upper - elements.lower) / 2
    assert np.linalg.norm(both.f - elements.f) < 0.1 * np.linalg.norm(half_width)
    assert np.linalg.norm(alone.f - elements.f) < 0.5 * np.linalg.norm(half_width)


def test_a_coarse_mesh_shows_in_the_result_and_in_a_warning():
    coarse = {"interval": [0, 0.021], "cells": 24, "degree": 4}
    both, elements = (fitted(name, mesh=coarse) for name in ("auto", "finite_element"))
    assert both.model_difference > 0.04
    assert any("differ by" in warning and "too coarse" in warning for warning in both.warnings)
    assert (both.forward_model, both.scalars) == ("finite_element", elements.scalars)


def test_an_echo_leaves_the_fit_to_the_finite_elements(caplog):
    ends = plane_problem({}).boundary | {"right": {"type": "impedance", "impedance": 1.55e6}}
    with caplog.at_level(logging.INFO, "fem_westervelt"):
        result = fitted("auto", boundary=ends)
    assert (result.forward_model, result.model_difference) == ("finite_element", None)
    assert "an echo from the side 'right'" in caplog.text
    with pytest.raises(fw.InputError, match="does not apply, because an echo"):
        fitted("one_way", boundary=ends)


def test_a_hydrophone_may_leave_the_mesh_through_an_absorbing_end():
    result = fitted("auto", sensor={"position": ["20.9 ± 0.3 mm"], "data": at(0.0213)})
    found = result.parameters["hydrophone.a.position.0"]
    assert result.forward_model == "one_way"
    assert abs(found["value"] - 0.0213) < 4 * found["std"] < 1e-5


def test_an_interrupted_fit_resumes_without_repeating_the_finite_elements(tmp_path):
    problem, labels = plane_problem({"a": {"position": [0.02], "data": at(0.02)}}), []
    whole = fw.reconstruct(problem, LINE, checkpoint=fw.Checkpoint(tmp_path))
    again = fw.reconstruct(
        problem, LINE, checkpoint=fw.Checkpoint(tmp_path), progress=lambda *said: labels.append(said)
    )
    assert labels == []
    assert (again.scalars, again.model_difference) == (whole.scalars, whole.model_difference)


@pytest.mark.parametrize("forward_model", ["auto", "finite_element"])
@pytest.mark.parametrize(("low", "offset"), [(0, 1.2e-3), (-6e-3, 1.2e-3), (0, 0)])
def test_a_hydrophone_leaves_the_middle_of_a_strip(forward_model, low, offset):
    """The middle is a rigid wall or a plane of symmetry, so the record has no slope there."""

    def problem(position, **tables):
        strip = {"boundary": "left", "centre": [0, 0], "diameter": 7e-3, "pressure": 1e6, "frequency": 1e6, "cycles": 3}
        return fw.Problem(
            mesh={"rectangle": [[0, low], [0.013, 6e-3]], "accuracy": 5e-3},
            medium=WATER | {"b_over_a": 5},
            transducer={"strip": strip},
            boundary={side: {"type": "absorbing"} for side in ("right", "top", *["bottom"] * bool(low))},
            time={"end": 13e-6},
            hydrophone={
                "needle": {"position": [0.012, position], "noise": 1e4, "samples": 500, **tables.pop("sensor")}
            },
            **tables,
        )

    data = one_way(problem(offset, sensor={}, output={"noise_seed": 0})).noisy["needle"]
    result = fw.reconstruct(problem("0 ± 1 mm", sensor={"data": data}, solver={"forward_model": forward_model}), LINE)
    found = result.parameters["hydrophone.needle.position.1"]
    assert abs(found["value"] - offset) < 4 * found["std"] < (2e-5 if offset else 5e-4)


def test_a_fits_mesh_follows_the_harmonics_above_the_noise():
    piston = {"diameter": "9.5 mm", "frequency": "3 MHz", "pressure": "500 kPa", "cycles": 10}
    beam = example("beam", **{f"transducer__piston__{key}": value for key, value in piston.items()}).problem

    def work(noise):
        needle = fw.Hydrophone(position=["45 mm", "1.5 mm"], noise=noise)
        data = one_way(beam.replace(hydrophone={"needle": needle}, output={"noise_seed": 0})).noisy["needle"]
        problem = beam.replace(hydrophone={"needle": needle.replace(data=data)})
        plan = draft_plan(problem, fit_requirements(problem), WORLD)
        return dof_count(problem, plan) * plan.steps

    assert work(3e4) < 0.5 * work(1e3)


def test_a_fit_warns_of_its_set_up_too():
    early = fw.Trace(TIME - 2e-6, burst(TIME))
    sides = {"left": {"type": "dirichlet", "pressure": early}, "right": {"type": "absorbing"}}
    result = fitted("auto", sensor={"data": at(0.02, delay=-2e-6)}, boundary=sides)
    assert "boundary.left.pressure" in result.warnings[0]
    assert "delay" in result.warnings[0]


def test_a_first_guess_with_an_offset_leaves_a_straight_line_to_the_finite_elements():
    result = fitted("auto", medium=WATER | {"nonlinearity": "1e-3 + 3e-9 * p"})
    assert result.forward_model == "finite_element"
    assert abs(result.scalars["b_over_a"] - 6) < 3 * result.scalar_std["b_over_a"]
