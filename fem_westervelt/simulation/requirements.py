"""What a simulation has to keep, which decides how much of it can be left out."""

from dataclasses import replace

from ..fem.meshing.domain import build_domain
from ..models.finite_element.preparation import draft_plan
from ..models.spectral.explicit.active_region import find_active_region
from ..parallel import Communicator
from ..physics.nonlinearity import slope_of
from ..physics.problem import Problem
from ..planning.fronts import forms
from ..planning.memory import dof_count, refuse_if_too_large
from ..planning.plan import Requirements
from ..planning.planner import as_stepped
from ..planning.sources import driving_frequency
from ..planning.wave import expected_wave
from ..recorders import RECORDERS, Maps

_LARGE = 1e7  # node-steps; a smaller run keeps its final field whatever that costs
_DEAR_FIELD = 2  # the field is dropped where it multiplies the work by more


def simulation_requirements(problem: Problem, comm: Communicator) -> Requirements:
    """Collective."""
    output, fundamental = problem.output, Maps.fundamental(problem) if Maps.wanted(problem) else None
    nonlinear = any(slope_of(medium.f) != 0 for medium in problem.media)
    harmonics = (fundamental or 0) * (output.harmonics if nonlinear else 1)
    everything = Requirements(dict.fromkeys(problem.sensors, problem.time.end), True, harmonics)
    sensors_only = replace(everything, whole_field=False)
    if output.field is False:
        return sensors_only
    if output.field or output.parallel or not problem.sensors or any(own.wanted(problem) for own in RECORDERS):
        return everything
    if output.maps is None and not (
        nonlinear and forms(sensors_only, expected_wave(problem, sensors_only, driving_frequency(problem)))
    ):
        return everything
    plan = draft_plan(problem, sensors_only, comm)
    if (
        not plan.has_active_region
        or (output.maps is None and not plan.capturing)
        or dof_count(problem, plan) * plan.steps < _LARGE
    ):
        return everything
    refuse_if_too_large(problem, plan, comm)
    problem = as_stepped(problem, plan.scheme)
    window = find_active_region(build_domain(problem, plan, comm), problem, plan)
    return sensors_only if window.share(whole_field=True) > _DEAR_FIELD * window.share() else everything
