"""A calibration's uncertainty takes part in the fit."""

from dataclasses import replace

import pytest
from plane_waves import BURST, TIME, at, burst, plane_problem
from support import WATER

import fem_westervelt as fw

LINE = fw.Newton(model="b_over_a")
PLATE = {"boundary": {"right": {"type": "absorbing"}}, "transducer": {"plate": BURST | {"pressure": "1.5 ± 3 MPa"}}}


def sensor(distance=0.02, factor=1.0, **keys):
    trace = at(distance)
    return {"position": [distance], "data": replace(trace, values=factor * trace.values, uncertainty=0.1), **keys}


def test_it_reaches_the_result_where_nothing_else_fixes_the_scale():
    result = fw.reconstruct(plane_problem({"a": sensor()}, **PLATE), LINE)
    assert result.scalar_std["b_over_a"] == pytest.approx(0.1 * 8, rel=0.02)
    assert result.budget["calibration"] == pytest.approx(0.1 * 8, rel=0.02)
    assert (result.upper - result.f)[-1] == pytest.approx(1.96 * 0.1 * result.f[-1], rel=0.02)


def test_a_prior_on_b_over_a_calibrates_the_hydrophone():
    problem = plane_problem({"a": sensor(factor=1.08)}, medium=WATER | {"b_over_a": "6 ± 0.1"}, **PLATE)
    result = fw.reconstruct(problem, LINE)
    assert 0.095 < result.scalar_std["b_over_a"] < 0.1
    found = result.parameters["hydrophone.a.calibration"]
    assert abs(found["value"] - 1.08) < found["std"] < 0.015


def test_so_does_a_drive_that_is_known_in_pascals():
    result = fw.reconstruct(plane_problem({"a": sensor(factor=1.08)}), LINE)
    assert abs(result.scalars["b_over_a"] - 6) < 3 * result.scalar_std["b_over_a"] < 0.2
    assert result.parameters["hydrophone.a.calibration"]["value"] == pytest.approx(1.08, abs=2e-3)


@pytest.mark.parametrize("forward_model", ["auto", "finite_element"])
def test_a_drive_from_the_same_hydrophone_does_not(forward_model):
    sides = {"left": {"type": "dirichlet", "pressure": fw.Trace(TIME, burst(TIME))}, "right": {"type": "absorbing"}}
    result = fw.reconstruct(
        plane_problem({"a": sensor()}, boundary=sides, solver={"forward_model": forward_model}), LINE
    )
    assert result.budget["calibration"] == pytest.approx(0.1 * 8, rel=0.02)
    assert result.warnings == []


def test_two_hydrophones_have_a_factor_each():
    def in_volts(distance, factor, sensitivity):
        keys = sensor(distance, factor * sensitivity, sensitivity=sensitivity)
        return keys | {"data": replace(keys["data"], unit="V")}

    result = fw.reconstruct(
        plane_problem({"a": in_volts(0.01, 1.05, 5e-8), "b": in_volts(0.02, 0.95, 2e-7)}, **PLATE), LINE
    )
    factors = [result.parameters[f"hydrophone.{name}.calibration"]["value"] for name in "ab"]
    assert factors[0] / factors[1] == pytest.approx(1.05 / 0.95, rel=2e-3)
    assert result.budget["calibration"] == pytest.approx(0.1 * 8 / 2**0.5, rel=0.05)
