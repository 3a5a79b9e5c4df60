"""The UFL model against manufactured solutions, the tuned steppers and the paper's data."""

import functools
import math

import numpy as np
import pytest
import sympy
from problems import layered
from support import DIMENSION, SHAPES, example, ramp_data, ramp_problem, relative_error

import fem_westervelt as fw

x, y, z, t, p = sympy.symbols("x y z t p", real=True)
F = 2 * p / 5 - p**3 / 8
DIFFUSIVITY, END = 0.004, 0.5
NO_ESTIMATE = {"error_estimate": False}


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def manufactured_error(exact, mesh, steps):
    """Return the rms error at the final time. The right side is an impedance, and the others are driven or the axis."""
    laplacian = sum(exact.diff(axis, 2) for axis in (x, y, z))
    driven = {*fw.Mesh(**mesh).side_names} - {"right"}
    if mesh.get("axisymmetric"):
        laplacian += sympy.cancel(exact.diff(y) / y)
        driven.remove("bottom")
    forcing = ((1 - F.subs(p, exact)) * exact.diff(t)).diff(t) - laplacian - DIFFUSIVITY * laplacian.diff(t)

    def function(expression):
        return sympy.lambdify(sorted(expression.free_symbols, key=str), expression, cse=True)

    sides = {name: {"type": "dirichlet", "pressure": function(exact)} for name in sorted(driven)}
    problem = fw.Problem(
        mesh=mesh,
        medium={"sound_speed": 1, "diffusivity": DIFFUSIVITY, "nonlinearity": str(F)},
        boundary=sides | {"right": {"type": "impedance"}},
        initial={"pressure": function(exact.subs(t, 0)), "pressure_rate": function(exact.diff(t).subs(t, 0))},
        source={"forcing": function(forcing)},
        time={"end": END, "steps": steps, "scheme": "ufl"},
    )
    field = fw.simulate(problem).field
    points = np.pad(field.points, [(0, 0), (0, 3 - field.points.shape[1])])
    return np.sqrt(np.mean((field.values["pressure"] - sympy.lambdify([x, y, z], exact.subs(t, END))(*points.T)) ** 2))


def spatial_order(cell, degree, sizes, steps, **keys):
    dimension = DIMENSION[cell]
    across = [1, sympy.exp(-(y**2)), sympy.cos(y) * (2 + z) / 3][dimension - 1]
    exact = sympy.sin(3 * (t - x) + 1) * (2 + sympy.cos(sympy.pi * x)) / 12 * across
    meshes = [{**SHAPES[dimension], "cell_type": cell, "cells": size, "degree": degree, **keys} for size in sizes]
    return order(sizes, [manufactured_error(exact, mesh, steps) for mesh in meshes])


def temporal_order(cell):
    """The solution is of degree 2 in space, so the elements hold it exactly."""
    dimension, steps, wave = DIMENSION[cell], [20, 40, 80], sympy.sin(3 * t + 1) / 10
    exact = (wave - (x - 1) * wave.diff(t)) * [1, 1 + y, 1 + y - z][dimension - 1]
    mesh = {**SHAPES[dimension], "cell_type": cell, "cells": 2, "degree": 2}
    return order(steps, [manufactured_error(exact, mesh, count) for count in steps])


SIZES_AND_STEPS = {1: ([4, 8, 16], 400), 2: ([4, 8, 12], 150), 3: ([2, 4], 30)}


@pytest.mark.parametrize("cell", DIMENSION)
def test_orders_in_space_and_time(cell):
    assert spatial_order(cell, 2, *SIZES_AND_STEPS[DIMENSION[cell]]) > 2.8
    assert temporal_order(cell) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("degree", "sizes"), [(1, [8, 16, 32]), (4, [2, 4])])
def test_order_of_other_degrees(degree, sizes):
    assert spatial_order("interval", degree, sizes, 600) > degree + 0.8


def test_order_about_an_axis():
    assert spatial_order("quadrilateral", 2, *SIZES_AND_STEPS[2], axisymmetric=True) > 2.8


@pytest.mark.parametrize("alpha", [0.2, 0.9])
def test_order_with_fractional_damping(alpha):
    shape, memory, steps, errors = "(1 - x**2) / 2", math.gamma(4) / math.gamma(4 - alpha), [50, 100, 200], []
    for count in steps:
        problem = fw.Problem(
            mesh={"interval": [0, 1], "cells": 2},
            medium={"sound_speed": 1, "diffusivity": 0.05, "fractional_order": alpha, "nonlinearity": "p/2"},
            boundary={"right": {"type": "dirichlet"}},
            source={"forcing": f"6*t*{shape} - 7.5*t**4*({shape})**2 + t**3 + {0.05 * memory}*t**{3 - alpha}"},
            time={"end": 1, "steps": count, "scheme": "ufl"},
            hydrophone={"centre": {"position": [0]}},
            output=NO_ESTIMATE,
        )
        result = fw.simulate(problem)
        errors.append(np.abs(result.traces["centre"] - result.time**3 / 2).max())
    assert order(steps, errors) == pytest.approx(2, abs=0.1)


def lossy_stack(scheme, refinement):
    """Return a plate in viscous water, a slab of tissue with another f, and an impedance side, in SI units."""
    tissue = {"attenuation": 200, "attenuation_frequency": 1e6, "attenuation_power": 1.2}
    return fw.Problem(
        mesh={"interval": [0, 3e-3], "cells": 9 * refinement, "degree": 4, "max_frequency": 4e6},
        medium={"sound_speed": 1500, "density": 1000, "diffusivity": 5e-3, "nonlinearity": "0.1 * tanh(p / 1e6)"},
        region={"slab": {"layer": [1e-3, 2e-3], "sound_speed": 1900, "density": 1400, "b_over_a": 200, **tissue}},
        transducer={"plate": {"boundary": "left", "pressure": 1e6, "frequency": 1e6, "cycles": 2, "ramp": 1}},
        boundary={"right": {"type": "impedance", "impedance": 3e6}},
        time={"end": 4e-6, "steps": 200 * refinement * (4 if scheme == "explicit" else 1), "scheme": scheme},
        hydrophone={"far": {"position": [2.6e-3]}},
        solver={"shock_capturing": False},
        output=NO_ESTIMATE,
    )


@functools.cache
def far_trace(scheme, refinement):
    return fw.simulate(lossy_stack(scheme, refinement)).traces["far"][:: 4 if scheme == "explicit" else 1]


def gaps_to(scheme):
    return [relative_error(far_trace(scheme, refinement), far_trace("ufl", refinement)) for refinement in (1, 2, 4)]


def test_the_explicit_stepper_differs_by_the_error_of_the_time_steps():
    gaps = gaps_to("explicit")
    assert order([1, 2, 4], gaps) == pytest.approx(2, abs=0.15)
    assert gaps[-1] < 2e-3


def test_the_implicit_stepper_differs_by_the_error_of_the_elements():
    gaps = gaps_to("implicit")
    assert order([1, 2, 4], gaps) > 4.5
    assert gaps[-1] < 1e-6


def test_robin_sides_and_initial_data_agree_with_the_implicit_stepper():
    def trace(scheme, cells):
        sides = {"left": {"type": "robin", "gamma": 2}, "right": {"type": "impedance", "impedance": 2}}
        # The initial data meet both conditions, so the solution is smooth.
        initial = {"pressure": "0.2 * sin(pi*x)**4", "pressure_rate": "sin(pi*x)**4"}
        problem = layered(scheme, cells=cells).replace(region={}, boundary=sides, initial=initial, output=NO_ESTIMATE)
        return fw.simulate(problem).traces["inner"]

    assert relative_error(trace("ufl", 24), trace("implicit", 24)) < 1e-5


@pytest.mark.parametrize("scheme", ["explicit", "implicit", "ufl"])
def test_an_initial_pressure_on_an_impedance_side_converges_with_fractional_damping(scheme):
    problem = layered(scheme).replace(output=NO_ESTIMATE)
    times = [{"end": 1, "steps": steps, "scheme": scheme} for steps in (100, 400, 1600)]
    changes = np.abs(np.diff([fw.simulate(problem.replace(time=time)).traces["inner"][-1] for time in times]))
    assert changes[1] < min(changes[0], 2e-3)


@pytest.mark.parametrize("method", [fw.Anderson(), fw.Newton()], ids=lambda method: method.name)
@pytest.mark.parametrize("name", ["time_trace", "final_time"])
def test_the_papers_examples(name, method):
    case = example(name, time__scheme="ufl", time__steps=400, mesh__cells=20)
    result = fw.reconstruct(case.problem, method)
    assert (result.discretisation.scheme, result.forward_model) == ("ufl", "finite_element")
    assert result.error(case.truth) < 1e-3


def test_the_disc():
    case = example("disc", time__scheme="ufl", time__steps=50)
    assert fw.reconstruct(case.problem, fw.Newton(basis_size=8)).error(case.truth) < 1e-2


@pytest.mark.parametrize("method", [fw.Picard(), fw.FrozenNewton(), fw.Linearised()], ids=lambda method: method.name)
def test_the_other_methods_give_what_they_do_on_the_implicit_stepper(method):
    data = ramp_data("0.1 * p**2")
    reference, tuned = (
        fw.reconstruct(ramp_problem(data=data, time={"end": 1, "steps": 100, "scheme": scheme}), method)
        for scheme in ("ufl", "implicit")
    )
    assert relative_error(reference.f, tuned.f) < 1e-3
