"""Orders of convergence are fitted on manufactured solutions, with every kind of boundary."""

import math

import numpy as np
import pytest
import sympy
from support import DIMENSION, SHAPES

import fem_westervelt as fw

x, y, z, t, p = sympy.symbols("x y z t p", real=True)
F = 2 * p / 5 - p**3 / 8  # a cubic is tabulated exactly, so no floor hides the order
DIFFUSIVITY, END = 0.004, 0.5
STEPPERS = [
    *((cell, "implicit") for cell in DIMENSION),
    *((cell, "explicit") for cell in ("interval", "quadrilateral", "hexahedron")),
]


def error(exact, sides, mesh, steps, scheme):
    """Return the rms error at the final time, with the forcing that makes `exact` the solution."""
    laplacian = sum(exact.diff(axis, 2) for axis in (x, y, z))
    if mesh.get("axisymmetric"):
        laplacian += sympy.cancel(exact.diff(y) / y)
    forcing = ((1 - F.subs(p, exact)) * exact.diff(t)).diff(t) - laplacian - DIFFUSIVITY * laplacian.diff(t)

    def function(expression):
        return sympy.lambdify(sorted(expression.free_symbols, key=str), expression, cse=True)

    result = fw.simulate(
        fw.Problem(
            mesh=mesh,
            medium={"sound_speed": 1, "diffusivity": DIFFUSIVITY, "nonlinearity": str(F)},
            boundary={name: side or {"type": "dirichlet", "pressure": function(exact)} for name, side in sides.items()},
            initial={"pressure": function(exact.subs(t, 0)), "pressure_rate": function(exact.diff(t).subs(t, 0))},
            source={"forcing": function(forcing)},
            time={"end": END, "steps": steps, "scheme": scheme},
        )
    )
    points = np.pad(result.field.points, [(0, 0), (0, 3 - result.field.points.shape[1])])
    difference = result.field.values["pressure"] - sympy.lambdify([x, y, z], exact.subs(t, END))(*points.T)
    return np.sqrt(np.mean(difference**2))


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def setups(dimension, polynomial):
    """Return pairs of a solution and its boundary conditions, in which None is a driven Dirichlet side.

    A solution that is polynomial in space has no spatial error.
    """
    wave = sympy.sin(3 * t + 1) / 2
    if polynomial:
        outgoing, even, gamma = wave - (x - 1) * wave.diff(t), lambda s: 1 - s**2 / 3, 1.0
    else:
        outgoing, even, gamma = wave.subs(t, t - x) * (2 + sympy.cos(sympy.pi * x)) / 3, sympy.cos, math.tan(1)
    impedance, robin, neumann = {"type": "impedance"}, {"type": "robin", "gamma": gamma}, {"type": "neumann"}
    sides = {"left": None, "right": impedance}
    if dimension == 1:
        return [(outgoing / 2, sides), (wave * even(x), {"left": neumann, "right": robin})]
    sides |= {"bottom": neumann, "top": robin}
    if dimension == 2:
        return [(outgoing * even(y) / 2, sides)]
    return [(outgoing * even(y) * (2 + z) / 6, sides | {"front": None, "back": None})]


@pytest.mark.parametrize(("cell", "scheme"), STEPPERS)
def test_order_in_space(cell, scheme):
    dimension = DIMENSION[cell]
    sizes = {1: [4, 8, 16], 2: [4, 8, 12], 3: [3, 5]}[dimension]
    steps = {1: 3000, 2: 300, 3: 100}[dimension]
    for exact, sides in setups(dimension, polynomial=False):
        meshes = [{**SHAPES[dimension], "cell_type": cell, "cells": size, "degree": 2} for size in sizes]
        assert order(sizes, [error(exact, sides, mesh, steps, scheme) for mesh in meshes]) > 2.8


@pytest.mark.parametrize(("cell", "scheme"), STEPPERS)
def test_order_in_time(cell, scheme):
    dimension, steps = DIMENSION[cell], [40, 80, 160]
    mesh = {**SHAPES[dimension], "cell_type": cell, "cells": 1 if dimension == 3 else 2, "degree": 4}
    for exact, sides in setups(dimension, polynomial=True):
        fitted = order(steps, [error(exact, sides, mesh, count, scheme) for count in steps])
        assert fitted == pytest.approx(4 if scheme == "explicit" else 2, abs=0.2)


@pytest.mark.parametrize(
    ("cell", "scheme"), [("quadrilateral", "explicit"), ("quadrilateral", "implicit"), ("triangle", "implicit")]
)
def test_axisymmetric_order_in_space(cell, scheme):
    exact = sympy.sin(3 * t - 2 * x + 1) * sympy.exp(-(y**2)) / 2
    sides, sizes = dict.fromkeys(["left", "right", "top"]), [4, 8, 12]
    meshes = [{**SHAPES[2], "cell_type": cell, "cells": size, "degree": 2, "axisymmetric": True} for size in sizes]
    assert order(sizes, [error(exact, sides, mesh, 300, scheme) for mesh in meshes]) > 2.8


@pytest.mark.quick
@pytest.mark.parametrize("degree", [1, 3, 7])
def test_other_degrees(degree):
    (exact, sides), sizes = setups(1, polynomial=False)[0], [1, 2] if degree == 7 else [8, 16]
    meshes = [{"interval": [0, 1], "cells": size, "degree": degree} for size in sizes]
    assert order(sizes, [error(exact, sides, mesh, 1000, "explicit") for mesh in meshes]) > degree + 0.7


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.9])
def test_fractional_manufactured_solution(alpha, scheme):
    shape, strength = "(1 - x**2) / 2", 0.05
    memory = math.gamma(4) / math.gamma(4 - alpha)
    # p = t³ X with f = p/2, so [(1 - f) p_t]_t = 6 t X - 7.5 t⁴ X², and X'' = -1.
    forcing = f"6*t*{shape} - 7.5*t**4*({shape})**2 + t**3 + {strength * memory}*t**{3 - alpha}"
    steps, errors = [100, 200, 400], []
    for count in steps:
        problem = fw.Problem(
            mesh={"interval": [0, 1], "cells": 2},
            medium={"sound_speed": 1, "diffusivity": strength, "fractional_order": alpha, "nonlinearity": "p/2"},
            boundary={"right": {"type": "dirichlet"}},
            source={"forcing": forcing},
            time={"end": 1, "steps": count, "scheme": scheme},
            hydrophone={"centre": {"position": [0]}},
        )
        result = fw.simulate(problem)
        errors.append(np.abs(result.traces["centre"] - result.time**3 / 2).max())
    assert errors[-1] < (1e-7 if scheme == "explicit" else 1e-5)
    assert scheme == "explicit" or order(steps, errors) == pytest.approx(2, abs=0.1)
