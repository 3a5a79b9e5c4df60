"""The plan of a checkpoint of format 1."""

import math
from dataclasses import replace

from ..physics.problem import Problem
from .plan import Absorber, Plan, Requirements
from .planner import by_frequency, first_scheme
from .sources import driving_frequency


def version_1_plan(problem: Problem, requirements: Requirements, scheme: str | None = None) -> Plan:
    """What a checkpoint of format 1 was made with. It holds no plan of its own, so this must never change."""
    scheme = scheme or first_scheme(problem, splits=False)
    resolution = by_frequency(problem, requirements, driving_frequency(problem))
    absorbers = {
        name: Absorber(side.cells or max(3, math.ceil(16 / resolution.degree)), 9.0, 2)
        for name, side in problem.boundary.items()
        if side.type == "absorbing"
    }
    return Plan(
        requirements=replace(requirements, whole_field=True),
        integrator="runge_kutta" if scheme == "explicit" else "crank_nicolson",
        degree=resolution.degree,
        cell_counts=resolution.counts,
        steps=problem.time.steps or resolution.steps(problem.time.end, scheme),
        single_precision=False,
        absorbers=absorbers,
        highest_frequency=resolution.highest,
        accuracy=None,
        peak=0.0,
        safety=0.8,
        has_active_region=False,
        compiled_layers=False,
        version_1=True,
        real_density=False,
    )
