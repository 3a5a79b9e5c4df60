"""Time the implicit stepper against a plain `NonlinearProblem` loop, on the solution p = t X(x) with f = p/5."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from measure import relative_error, row, seconds

import fem_westervelt as fw
from fem_westervelt.models.finite_element.discrete import DiscreteModel
from fem_westervelt.models.finite_element.preparation import prepare
from fem_westervelt.parallel import WORLD
from fem_westervelt.planning.plan import Requirements

import dolfinx.fem.petsc  # isort: skip

LU = {"ksp_type": "preonly", "pc_type": "lu"}


def shape(points: Any) -> Any:
    return np.prod(np.sin(np.pi * points / 2), axis=1)


def our_model(dimension: int, cells: int, steps: int, end: float = 1.0, **options: str) -> DiscreteModel:
    text = "*".join(f"sin(pi*{axis}/2)" for axis in "xyz"[:dimension])
    mesh = {"interval": [0, 1]} if dimension == 1 else {"box": [[0, 0, 0], [1, 1, 1]], "cell_type": "tetrahedron"}
    problem = fw.Problem(
        mesh=mesh | {"cells": cells, "degree": 1},
        medium={"sound_speed": 1, "diffusivity": 0.1, "nonlinearity": "p/5"},
        boundary={side: {"type": "dirichlet"} for side in ("left", "bottom", "front")[:dimension]},
        initial={"pressure_rate": text},
        source={"forcing": f"{dimension}*pi**2/4 * {text} * (0.1 + t) - ({text})**2 / 5"},
        time={"end": end, "steps": steps, "scheme": "implicit"},
        solver={"petsc_options": options},
    )
    return prepare(problem, Requirements(), WORLD)


def solve(model: DiscreteModel) -> float:
    model.stepper.start(model.functions)
    for step in range(model.steps):
        model.stepper.advance(step)
    return relative_error(model.stepper.pressure, model.problem.time.end * shape(model.space.points))


def plain_loop(model: DiscreteModel, options: dict[str, Any]) -> Callable[[], float]:
    """Return a function that runs Crank–Nicolson on the full UFL residual, on the model's mesh and steps.

    That function returns the relative error of the final pressure.
    """
    space, step, dimension = model.space.function_space, model.step, model.space.dimension
    p, old, potential = (dolfinx.fem.Function(space) for _ in range(3))
    t, v, x = dolfinx.fem.Constant(space.mesh, 0.0), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    mode = np.prod([ufl.sin(np.pi * x[axis] / 2) for axis in range(dimension)])
    load = (1 - t * mode / 5) * mode + dimension * np.pi**2 / 4 * (t**2 / 2 + 0.1 * t) * mode
    w = potential + (step / 2 + 0.1) * (p + old) / 2
    change = (p - p**2 / 10 - old + old**2 / 10) / step
    residual = ((change - load) * v + ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx(degree=3)
    walls = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[:dimension].min(axis=0) < 1e-12)
    problem = dolfinx.fem.petsc.NonlinearProblem(
        residual,
        p,
        bcs=[dolfinx.fem.dirichletbc(0.0, walls, space)],
        petsc_options_prefix=f"plain_{options['pc_type']}_{dimension}_",
        petsc_options={
            "snes_rtol": 1e-8,
            "snes_linesearch_type": "basic",
            "snes_error_if_not_converged": True,
            **options,
        },
    )

    def run() -> float:
        p.x.array[:] = old.x.array[:] = potential.x.array[:] = 0
        for number in range(model.steps):
            t.value = (number + 0.5) * step
            problem.solve()
            potential.x.array[:] += step * (p.x.array + old.x.array) / 2
            old.x.array[:] = p.x.array
        return relative_error(
            p.x.array, model.problem.time.end * shape(space.tabulate_dof_coordinates()[:, :dimension])
        )

    return run


def implicit() -> None:
    solvers_3d = [LU | {"pc_factor_mat_solver_type": "mumps"}, {"ksp_type": "gmres", "pc_type": "ilu"}]
    for model, solvers in ((our_model(1, 200, 400), [LU]), (our_model(3, 20, 40, end=0.2), solvers_3d)):
        loops = [plain_loop(model, options) for options in solvers]
        ours, *plain = seconds(lambda: solve(model), *loops, rounds=5 if len(loops) == 1 else 1)  # noqa: B023
        row(
            f"implicit {model.space.dimension}D, {model.space.dofs:,} dofs, against the plain loop's best solver",
            f"{min(plain) / ours:.1f}× ({1e3 * ours / model.steps:.2f} ms a step)",
            "≥ 4×",
            f"errors {solve(model):.0e}, plain {loops[-1]():.0e}",
        )
    counts, errors = [], []
    for cells in (12, 24, 48):
        model = our_model(3, cells, 6, end=0.3, pc_type="gamg")
        errors.append(f"{solve(model):.0e}")
        counts.append(f"{model.stepper.solver.krylov_iterations / model.stepper.solver.newton_iterations:.1f}")
    row(
        "Krylov iterations per solve at 2 k, 16 k and 118 k dofs",
        ", ".join(counts),
        "flat",
        f"errors {', '.join(errors)}",
    )
