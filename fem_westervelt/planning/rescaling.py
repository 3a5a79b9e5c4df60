"""A finer or coarser plan, and how its error should compare."""

import math
from dataclasses import replace

import numpy as np

from ..physics.damping import power_law_wavenumber
from ..physics.mesh import MAX_DEGREE
from ..physics.problem import Problem
from .accuracy import error_model
from .plan import Plan
from .resolution import cell_sizes
from .wave import Wave


def rescaled(plan: Plan, factor: float) -> Plan:
    """With `factor` times the steps and the cells along each axis; a mesh file changes its degree instead."""

    def scaled(count: int) -> int:
        return math.ceil(count * factor) if factor > 1 else max(1, math.floor(count * factor))

    absorbers = {
        name: replace(
            own, cells=max(2, scaled(own.cells)) if plan.cell_counts else own.cells, nepers=own.nepers * factor**0.7
        )
        for name, own in plan.absorbers.items()
    }
    degree = plan.degree if plan.cell_counts else min(scaled(plan.degree), MAX_DEGREE)
    return replace(
        plan, degree=degree, cell_counts=[*map(scaled, plan.cell_counts)], steps=scaled(plan.steps), absorbers=absorbers
    )


def refined(problem: Problem, plan: Plan, shortfall: float) -> Plan:
    """A plan that should have 1 / shortfall of the error, by changing only what the problem leaves open."""
    mesh, finer = problem.mesh, rescaled(plan, min(shortfall ** (1 / _order(plan)), 2))
    counts, degree = plan.cell_counts if mesh.cells else finer.cell_counts, mesh.degree or finer.degree
    if mesh.cells and not mesh.degree:
        degree = min(plan.degree + 2, MAX_DEGREE)
    absorbers = {
        name: plan.absorbers[name] if problem.boundary[name].cells else own for name, own in finer.absorbers.items()
    }
    return replace(
        plan, degree=degree, cell_counts=counts, steps=problem.time.steps or finer.steps, absorbers=absorbers
    )


def error_of_loss(problem: Problem, plan: Plan, wave: Wave | None) -> float:
    """What the fit of a power law adds, which no finer solve reveals."""
    errors = [0.0]
    for medium in problem.media:
        if wave is not None and medium.attenuation:
            omega = np.maximum(wave.omega, 1e-3 * wave.omega[-1])
            exact = power_law_wavenumber(medium, omega)
            fitted = plan.loss(medium, problem.time.end).wavenumber(omega, medium.sound_speed)
            errors.append(wave.norm(np.abs((fitted - exact) / exact.imag) * wave.nepers))
    return max(errors)


def error_ratio(problem: Problem, wave: Wave | None, coarse: Plan, fine: Plan) -> float:
    """The error of the coarser plan over that of the finer: as the expected wave has it, or else by the order."""
    if wave is None:
        return float((fine.steps / coarse.steps) ** _order(fine))
    model = error_model(problem, fine.requirements, wave)
    larger, smaller = (
        model.total(
            plan.integrator, plan.degree, cell_sizes(problem.mesh, plan.cell_counts), problem.time.end / plan.steps
        )
        for plan in (coarse, fine)
    )
    return larger / (smaller + 1e-300)


def _order(plan: Plan) -> int:
    return min(2 if plan.scheme == "implicit" else 4, plan.degree + 1)
