import tracemalloc

import numpy as np
import pytest
from problems import PROBLEMS, forward_map
from support import ramp_data, ramp_problem, relative_error

import fem_westervelt as fw


@pytest.mark.parametrize("name", PROBLEMS)
def test_taylor_and_dot_product(name):
    forward, point, directions, weights = forward_map(name)
    value, tangents = forward.value(point), forward.tangent(point, directions)
    sizes = 0.02 / 2 ** np.arange(3)
    remainders = [
        np.linalg.norm(forward.value(point + h * directions[:, 0]) - value - h * tangents[:, 0]) for h in sizes
    ]
    assert np.polyfit(np.log(sizes), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.05)
    assert relative_error(forward.adjoint(point, weights) @ directions, weights @ tangents) < 1e-10


@pytest.mark.parametrize("name", ["line-explicit", "line-implicit"])
@pytest.mark.parametrize("basis", ["sine", "piecewise_linear"])
def test_one_direction_and_the_gradient_agree_with_the_jacobian(name, basis):
    forward, point, directions, _ = forward_map(name, basis=basis)
    jacobian = forward.tangent(point, np.eye(6))
    assert relative_error(forward.tangent(point, directions[:, 0]), jacobian @ directions[:, 0]) < 1e-10
    noise = np.ones(len(forward.data))
    noise[forward.rows["inner"]] = 0.1
    residual = (forward.value(point) - forward.data) / noise
    misfit, gradient = forward.misfit_and_gradient(point)
    assert misfit == pytest.approx(residual @ residual / 2, rel=1e-10)
    assert relative_error(gradient, (residual / noise) @ jacobian) < 1e-9


def test_a_gradient_over_ten_thousand_steps_holds_under_a_hundred_states():
    problem = fw.Problem(
        mesh={"interval": [0, 1], "cells": 2000},
        medium={"sound_speed": 1},
        boundary={"left": {"type": "dirichlet", "pressure": "0.01 * sin(30*t)**3"}},
        time={"end": 0.5, "steps": 10_000, "scheme": "explicit"},
        hydrophone={"a": {"position": [0.2], "data": fw.Trace(np.linspace(0, 0.5, 9), np.linspace(-0.01, 0.01, 9))}},
    )
    forward, weights = fw.ForwardMap(problem, basis_size=4), np.arange(9.0)
    point = forward.coefficients("0.3 * p")
    tangent = forward.tangent(point, np.ones(4))
    tracemalloc.start()
    gradient = forward.adjoint(point, weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 2 * 8001 * 8  # a state is the pressure and the potential
    assert gradient.sum() == pytest.approx(weights @ tangent, rel=1e-10)


def test_scipy_can_drive_the_forward_map():
    from scipy.optimize import least_squares

    forward = fw.ForwardMap(ramp_problem(data=ramp_data("0.2 * p**2")), basis_size=3)
    fit = least_squares(lambda c: forward.value(c) - forward.data, np.zeros(3), lambda c: forward.tangent(c, np.eye(3)))
    assert forward.nonlinearity(fit.x)([0.5, 1.0]) == pytest.approx([0.05, 0.2], rel=2e-3)
