"""Finer and coarser versions of a plan, for estimating the error of a solve and for reducing it."""

import math
from dataclasses import replace

import numpy as np

from ..physics.damping import power_law_wavenumber
from ..physics.local import bounding_media
from ..physics.mesh import MAX_DEGREE
from ..physics.problem import Problem
from .absorbers import MIN_LAYER_CELLS
from .accuracy import error_model
from .integrators import INTEGRATORS
from .plan import Plan
from .resolution import TINY, cell_sizes
from .wave import ExpectedWave

# These are heuristics.
_NEPERS_EXPONENT = 0.7  # A layer's loss grows more slowly than its cells, so that each cell's damping also falls.
_MAX_REFINEMENT = 2  # the largest factor on the cells and steps in one refinement
_DEGREE_INCREMENT = 2  # A refinement raises the degree by this much if the cells are stated.
_LOWEST_FREQUENCY = 1e-3  # of the highest band; it keeps the attenuation, which is a denominator, above 0


def rescaled(plan: Plan, factor: float) -> Plan:
    """Return the plan with `factor` times the steps and the cells along each axis; for a mesh file, the degree."""

    def scaled(count: int) -> int:
        return math.ceil(count * factor) if factor > 1 else max(1, math.floor(count * factor))

    is_built_in = bool(plan.cell_counts)
    absorbers = {}
    for name, layer in plan.absorbers.items():
        cells = max(MIN_LAYER_CELLS, scaled(layer.cells)) if is_built_in else layer.cells
        absorbers[name] = replace(layer, cells=cells, nepers=layer.nepers * factor**_NEPERS_EXPONENT)
    degree = plan.degree if is_built_in else min(scaled(plan.degree), MAX_DEGREE)
    counts = [scaled(count) for count in plan.cell_counts]
    return replace(plan, degree=degree, cell_counts=counts, steps=scaled(plan.steps), absorbers=absorbers)


def refined(problem: Problem, plan: Plan, error_reduction: float) -> Plan:
    """Return a plan whose error should be `error_reduction` times smaller. What the problem states is kept."""
    mesh = problem.mesh
    finer = rescaled(plan, min(error_reduction ** (1 / _convergence_order(plan)), _MAX_REFINEMENT))
    counts, degree = finer.cell_counts, finer.degree
    if mesh.cells:
        counts, degree = plan.cell_counts, min(plan.degree + _DEGREE_INCREMENT, MAX_DEGREE)
    absorbers = {name: (plan if problem.boundary[name].cells else finer).absorbers[name] for name in plan.absorbers}
    steps = problem.time.steps or finer.steps
    return replace(plan, degree=mesh.degree or degree, cell_counts=counts, steps=steps, absorbers=absorbers)


def power_law_fit_error(problem: Problem, plan: Plan, wave: ExpectedWave | None) -> float:
    """Return the relative error from fitting a power law of loss by relaxations, which no finer solve reveals."""
    if wave is None:
        return 0.0
    omega = np.maximum(wave.omega, _LOWEST_FREQUENCY * wave.omega[-1])
    errors = [0.0]
    for medium in bounding_media(problem):
        if medium.attenuation:
            exact = power_law_wavenumber(medium, omega)
            fitted = plan.loss(medium, problem.time.end).wavenumber(omega, medium.sound_speed)
            errors.append(wave.relative_error(np.abs((fitted - exact) / exact.imag) * wave.nepers))
    return max(errors)


def error_ratio(problem: Problem, wave: ExpectedWave | None, coarse: Plan, fine: Plan) -> float:
    """Return the coarse plan's error over the fine one's: by the error model, or without a wave by the order."""
    if wave is None:
        return float((fine.steps / coarse.steps) ** _convergence_order(fine))
    model = error_model(problem, fine.requirements, wave)

    def error(plan: Plan) -> float:
        sizes = cell_sizes(problem.mesh, plan.cell_counts)
        return model.total(plan.integrator, plan.degree, sizes, problem.time.end / plan.steps)

    return error(coarse) / (error(fine) + TINY)


def _convergence_order(plan: Plan) -> int:
    return min(INTEGRATORS[plan.integrator].order, plan.degree + 1)
