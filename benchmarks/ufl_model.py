"""The UFL model against the loop over DOLFINx's `NonlinearProblem` that a FEniCSx user would write."""

import time

import basix.ufl
import numpy as np
import ufl
from measure import relative_error, row
from mpi4py import MPI

import fem_westervelt as fw

from dolfinx import fem, mesh  # isort: skip
from dolfinx.fem.petsc import NonlinearProblem  # isort: skip

DIFFUSIVITY, SLOPE, ROUNDS = 0.01, 0.3, 3
# The cell type, the dimension, the cells along each axis, the degree and the steps.
CASES = [
    ("interval", 1, 10, 2, 2000),
    ("interval", 1, 50, 4, 1600),
    ("triangle", 2, 32, 2, 100),
    ("quadrilateral", 2, 12, 4, 100),
    ("tetrahedron", 3, 6, 2, 40),
]


def plain_loop(cell: str, dimension: int, cells: int, degree: int, steps: int) -> np.ndarray:
    """Return the sorted final pressure, with f = SLOPE · p written into the form, and the same quadrature."""
    shape = [] if dimension == 1 else [mesh.CellType[cell]]
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dimension - 1]
    domain = create(MPI.COMM_SELF, *[cells] * dimension, *shape)
    space = fem.functionspace(domain, basix.ufl.element("Lagrange", cell, degree))
    p, p_old, psi_old, boundary = (fem.Function(space) for _ in range(4))
    v, dt, dx = ufl.TestFunction(space), fem.Constant(domain, 1 / steps), ufl.dx(degree=2 * degree)
    middle = (p + p_old) / 2
    w = psi_old + (dt / 2 + DIFFUSIVITY) * middle
    change = p - SLOPE * p**2 / 2 - (p_old - SLOPE * p_old**2 / 2)
    residual = change / dt * v * dx + ufl.inner(ufl.grad(w), ufl.grad(v)) * dx
    left = fem.dirichletbc(boundary, fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)))
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "snes_linesearch_type": "basic",
        "snes_error_if_not_converged": 1,
    }
    problem = NonlinearProblem(residual, p, bcs=[left], petsc_options_prefix="plain_", petsc_options=options)
    for step in range(1, steps + 1):
        boundary.x.array[:] = 0.3 * np.sin(3 * step / steps) ** 3
        problem.solve()
        psi_old.x.array[:] += (p.x.array + p_old.x.array) / (2 * steps)
        p_old.x.array[:] = p.x.array
    return np.sort(p.x.array)


def ours(cell: str, dimension: int, cells: int, degree: int, steps: int) -> np.ndarray:
    """Return the same from a whole call of `simulate`, with its planning, its mesh and its checks."""
    corners = [0, 1] if dimension == 1 else [[0] * dimension, [1] * dimension]
    shape = ["interval", "rectangle", "box"][dimension - 1]
    problem = fw.Problem(
        mesh={shape: corners, "cells": cells, "degree": degree, "cell_type": cell},
        medium={"sound_speed": 1, "diffusivity": DIFFUSIVITY, "nonlinearity": f"{SLOPE} * p"},
        boundary={"left": {"type": "dirichlet", "pressure": "0.3 * sin(3*t)**3"}},
        time={"end": 1, "steps": steps, "scheme": "ufl"},
    )
    return np.sort(fw.simulate(problem, comm=MPI.COMM_SELF).field.values["pressure"])


def ufl_model() -> None:
    for case in CASES:
        least, results = [np.inf, np.inf], [np.zeros(0)] * 2
        for _ in range(ROUNDS):  # The first round may compile, so the least time is that of a warm cache.
            for index, solve in enumerate((ours, plain_loop)):
                start = time.process_time()
                results[index] = solve(*case)
                least[index] = min(least[index], time.process_time() - start)
        row(
            f"UFL model / plain loop, {case[0]}, {len(results[0]):,} unknowns, {case[-1]} steps",
            f"{least[0] / least[1]:.2f} ({least[0]:.2f} s of CPU)",
            "≤ 1.5",
            f"mean pressures differ by {relative_error(results[0].mean(), results[1].mean()):.0e}",
        )
