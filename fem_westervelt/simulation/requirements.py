"""What a simulation has to deliver, which decides how small its active region can be."""

from dataclasses import replace

from ..fem.meshing.domain import build_domain
from ..models.finite_element.preparation import draft_plan
from ..models.spectral.explicit.active_region import find_active_region
from ..parallel import Communicator
from ..physics.averaging import fundamental_frequency
from ..physics.nonlinearity import slope_of
from ..physics.problem import Problem
from ..planning.fronts import expects_a_front
from ..planning.memory import dof_count, refuse_if_too_large
from ..planning.plan import Requirements
from ..planning.planner import with_mesh_for_scheme
from ..planning.sources import driving_frequency, highest_scanned_frequency
from ..planning.wave import expected_wave
from ..recorders import RECORDERS, Maps

_MIN_WORK_TO_DROP_FIELD = 1e7  # A run of fewer dofs × steps keeps its final field whatever that costs.
_MAX_FIELD_COST = 2  # The final field is dropped if keeping it would multiply the work by more than this.


def simulation_requirements(problem: Problem, comm: Communicator) -> Requirements:
    """Return the requirements of `simulate`: every sensor to the end, and usually the whole field. Collective."""
    output = problem.output
    fundamental = fundamental_frequency(problem) if Maps.wanted(problem) else None
    highest_mapped_frequency = (fundamental or 0) * (output.harmonics if _is_nonlinear(problem) else 1)
    highest_mapped_frequency = max(highest_mapped_frequency, highest_scanned_frequency(problem, measured=False))
    with_field = Requirements(
        dict.fromkeys(problem.receivers_and_curves, problem.time.end), True, highest_mapped_frequency
    )
    sensors_only = replace(with_field, whole_field=False)
    if output.field is False:
        return sensors_only
    if output.field or output.parallel or not problem.sensors or any(kind.wanted(problem) for kind in RECORDERS):
        return with_field
    return sensors_only if _field_is_too_costly(problem, sensors_only, comm) else with_field


def _is_nonlinear(problem: Problem) -> bool:
    return any(slope_of(medium.f_shape) != 0 for medium in problem.media)


def _field_is_too_costly(problem: Problem, sensors_only: Requirements, comm: Communicator) -> bool:
    """Return whether to drop a final field that the case does not ask for, so that the active region can be smaller.

    Unless the case sets `output.maps` to false, only a run with shock capturing may drop it.
    """
    only_with_shocks = problem.output.maps is None
    if only_with_shocks and not (
        _is_nonlinear(problem)
        and expects_a_front(sensors_only, expected_wave(problem, sensors_only, driving_frequency(problem)))
    ):
        return False
    plan = draft_plan(problem, sensors_only, comm)
    if not plan.has_active_region or (only_with_shocks and not plan.capturing):
        return False
    if dof_count(problem, plan) * plan.steps < _MIN_WORK_TO_DROP_FIELD:
        return False
    refuse_if_too_large(problem, plan, comm)
    problem = with_mesh_for_scheme(problem, plan.scheme)
    active_region = find_active_region(build_domain(problem, plan, comm), problem, plan)
    return active_region.active_fraction(whole_field=True) > _MAX_FIELD_COST * active_region.active_fraction()
