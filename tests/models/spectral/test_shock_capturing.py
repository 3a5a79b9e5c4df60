import numpy as np
import pytest
from burgers import cole_hopf, finite_volumes
from problems import PROBLEMS, forward_map
from support import distorted, example, relative_error

import fem_westervelt as fw

TRACES_ONLY = {"error_estimate": False, "field": False}
BURST = fw.Transducer(boundary="left", pressure=1, frequency=1, cycles=3, ramp=1)


def source(time):
    return BURST.face_velocity(time, 1)


def duct(f, distance, mesh=None, medium=None, **tables):
    """Return a duct that is driven by a burst of unit pressure, period and speed."""
    keys = {
        "mesh": {"interval": [0, distance + 3], **(mesh or {})},
        "medium": {"sound_speed": 1, "density": 1, "nonlinearity": f, **(medium or {})},
        "boundary": {"left": {"type": "dirichlet", "pressure": lambda t: source(t)}, "right": {"type": "absorbing"}},
        "time": {"end": distance + 4},
        "hydrophone": {"far": {"position": [distance]}},
        "output": TRACES_ONLY,
    }
    return fw.Problem(**keys | tables)


def retarded_trace(result, times, distance):
    return np.interp(times + distance, result.time, result.traces["far"])


def l1_error(values, exact):
    return np.abs(values - exact).sum() / np.abs(exact).sum()


def test_the_shock_example_against_weak_shock_theory():
    times, exact = np.loadtxt(fw.example("shock") / "exact.csv", delimiter=",", skiprows=1).T
    result = fw.simulate(example("shock").problem)
    trace = retarded_trace(result, times, 0)
    assert l1_error(trace, exact) < 0.03
    assert -0.05 < result.traces["far"].max() / exact.max() - 1 < 0.01
    assert 0.5 < result.error_estimate / relative_error(trace, exact) < 2
    assert result.fronts.region[0] == pytest.approx([0.037], abs=3e-3)  # the shock distance
    steepest = np.diff(result.traces["far"]).max() / result.discretisation.step
    assert result.fronts.rise_time == pytest.approx(2.2 * exact.max() / steepest, rel=0.25)
    assert result.warnings == []


@pytest.mark.parametrize("f", ["0.02 * p", "-0.02 * p", "0.02 * p**2", "0.03 * p**3 - 0.015 * p"])
def test_any_f_against_finite_volumes(f):
    times = np.linspace(-0.7, 3.7, 8000)
    exact = finite_volumes(times, source(times), fw.Medium(sound_speed=1, nonlinearity=f).f, 35)
    result = fw.simulate(duct(f, 35))
    assert result.fronts.region is not None
    assert l1_error(retarded_trace(result, times, 35), exact) < 0.03


def test_a_shock_front_that_attenuation_keeps_resolved_gets_no_artificial_viscosity():
    """This f makes the slowness linear in p, as Burgers' equation has it."""
    times, steepening, diffusivity = np.linspace(-0.7, 3.7, 4000), 0.003, 3e-5
    problem = duct(f"1 - (1 - {steepening} * p)**2", 100, medium={"diffusivity": diffusivity})
    result, exact = fw.simulate(problem), cole_hopf(times, source(times), 100 * steepening, 50 * diffusivity)
    assert np.diff(exact).max() > -8 * np.diff(exact).min()
    assert relative_error(retarded_trace(result, times, 100), exact) < 5e-3
    assert result.fronts is None


@pytest.mark.quick
def test_capturing_leaves_a_smooth_wave_alone():
    plain, captured = (
        fw.simulate(example("plane_wave", solver__shock_capturing=capturing).problem) for capturing in (False, True)
    )
    assert (plain.fronts, captured.fronts.region) == (None, None)
    assert relative_error(captured.traces["far"], plain.traces["far"]) < 1e-5


@pytest.mark.parametrize(
    "mesh",
    [
        {"rectangle": [[0, 0], [9, 0.2]], "cells": [180, 1], "axisymmetric": True},
        {"box": [[0, 0, 0], [9, 0.2, 0.2]], "cells": [180, 1, 1]},
    ],
)
def test_a_plane_front_is_the_same_in_every_dimension(mesh):
    line = duct("0.1 * p", 6, {"cells": 180, "degree": 4}, time={"end": 10, "steps": 2000})
    position = [6, 0.05, 0.05][: len(mesh["cells"])]
    in_2d_or_3d = fw.simulate(line.replace(mesh=mesh | {"degree": 4}, hydrophone={"far": {"position": position}}))
    in_1d = fw.simulate(line)
    area = np.pi * 0.04 if "rectangle" in mesh else 0.04
    assert relative_error(in_2d_or_3d.traces["far"], in_1d.traces["far"]) < 0.01
    assert in_2d_or_3d.fronts.energy == pytest.approx(area * in_1d.fronts.energy, rel=0.01)


def test_a_shock_front_on_distorted_cells_moves_at_the_rankine_hugoniot_speed():
    """From rest to p, the jump condition gives a speed of √(p / Φ(p))."""
    problem = fw.Problem(
        mesh={"geometry": distorted("quadrilateral", 24), "degree": 4},
        medium={"sound_speed": 1, "nonlinearity": "0.2 * p"},
        boundary={"left": {"type": "dirichlet", "pressure": "sin(pi / 2 * min(t / 0.02, 1))**2"}},
        solver={"shock_capturing": True},
        time={"end": 0.85},
        hydrophone={name: {"position": [x, 0.43]} for name, x in (("near", 0.4), ("far", 0.8))},
        output=TRACES_ONLY,
    )
    result = fw.simulate(problem)
    near, far = (result.time[np.argmax(trace > 0.5)] for trace in result.traces.values())
    assert 0.4 / (far - near) == pytest.approx(0.9**-0.5, rel=0.006)
    assert result.traces["far"].max() < 1.05


@pytest.mark.quick
def test_a_shock_front_that_the_plan_did_not_predict_is_captured_in_a_second_run():
    problem = fw.Problem(
        mesh={"interval": [0, 8]},
        medium={"sound_speed": 1, "nonlinearity": "0.1 * p"},
        initial={"pressure": "2 * exp(-(x / 0.1)**2)"},
        time={"end": 7.5},
        hydrophone={"far": {"position": [6]}},
        output=TRACES_ONLY,
    )
    result, uncaptured = fw.simulate(problem), fw.simulate(problem.replace(solver={"shock_capturing": False}))
    assert result.fronts.region is not None and result.warnings == []
    assert result.traces["far"].min() > -0.03 * result.traces["far"].max()
    assert any("A shock forms" in warning for warning in uncaptured.warnings)


@pytest.mark.parametrize(
    ("setting", "remedy"), [({"time__scheme": "implicit"}, "explicit"), ({"mesh__degree": 2}, "mesh.degree")]
)
def test_capturing_is_refused_where_it_cannot_work(setting, remedy):
    with pytest.raises(fw.InputError, match=f"solver.shock_capturing.*{remedy}"):
        fw.simulate(example("plane_wave", solver__shock_capturing=True, **setting).problem)


@pytest.mark.parametrize("name", ["fronts-leapfrog", "fronts-runge-kutta"])
def test_capturing_is_active_in_the_problems_that_test_the_derivatives(name):
    forward, point, *_ = forward_map(name)
    build, scheme, region = PROBLEMS[name]
    without = fw.ForwardMap(build(scheme).replace(solver={}), basis_size=6, region=region)
    assert relative_error(forward.value(point), without.value(point)) > 1e-3
    assert relative_error(forward.tangent(point, np.eye(6))[:, 3], forward.tangent(point, np.eye(6)[3])) < 1e-10


def test_b_over_a_from_a_shocked_record():
    times = np.linspace(-0.7, 3.7, 12_000)
    exact_trace = finite_volumes(times, 2e-3 * source(times), lambda p: 7 * p, 50)[::10]
    data = fw.Trace(times[::10] + 50, exact_trace + np.random.default_rng(0).normal(0, 6e-6, len(exact_trace)))
    problem = duct(
        None, 50, {"accuracy": 0.02}, {"b_over_a": 3.5}, hydrophone={"far": {"position": [50], "data": data}}
    )
    driven = {"type": "dirichlet", "pressure": lambda t: 2e-3 * source(t)}
    result = fw.reconstruct(problem.replace(boundary=problem.boundary | {"left": driven}), fw.Newton(model="b_over_a"))
    assert result.scalars["b_over_a"] == pytest.approx(5, rel=0.02)
    assert len(result.fits["far"].data) < len(exact_trace) / 4
