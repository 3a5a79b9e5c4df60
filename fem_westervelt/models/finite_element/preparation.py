"""Building a model, with the choices that need its mesh: whether an active region pays, and which step is stable.

All functions are collective.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import InputError
from ...fem.meshing.domain import build_domain
from ...parallel import Communicator
from ...physics.problem import Problem
from ...planning.cost import IMPLICIT_STEP_COST
from ...planning.fronts import captured_front_width, needed_viscosity
from ...planning.memory import fits_in_memory, refuse_if_too_large, refuse_if_too_long
from ...planning.plan import Plan, Requirements
from ...planning.planner import make_plan, wanted_accuracy, with_mesh_for_scheme
from ...planning.resolution import MIN_STEPS
from ...quantities.coefficient import UnknownMap
from ..spectral.explicit.active_region import find_active_region
from ..spectral.explicit.stability import leapfrog_limit, max_stable_viscosity, runge_kutta_limit
from ..spectral.explicit.stepper import ExplicitStepper
from .discrete import DiscreteModel, SpatialDiscretisation

type Discretiser = Callable[[Problem, Plan, Communicator], SpatialDiscretisation]

_WORTHWHILE_SHARE = 0.8  # An active region that leaves a larger share of the work is not used.
_MAX_STEP_FACTOR = 8  # The viscosity of a very strong shock may raise the steps to about this many times the wave's.
_STEP_GROWTH = 1.1  # Steps are added by this factor, where the number that is needed depends on the step itself.
_REMEASURED_TOLERANCE = 1.02  # A stability limit that has moved by less than this factor is not worth another round.


def prepare(problem: Problem, requirements: Requirements, comm: Communicator) -> DiscreteModel:
    """Choose all that the problem leaves open, and build the model."""
    plan = draft_plan(problem, requirements, comm)
    return with_stable_step(problem, plan, comm, lambda: draft_plan(problem, requirements, comm, "implicit"))


def draft_plan(problem: Problem, requirements: Requirements, comm: Communicator, scheme: str | None = None) -> Plan:
    """Plan without a mesh. If the default accuracy would not fit in memory, use the plain rule by frequency."""
    plan = make_plan(problem, requirements, wanted_accuracy(problem), scheme)
    if plan.accuracy and not problem.mesh.accuracy and not fits_in_memory(problem, plan, comm):
        return make_plan(problem, requirements, None, scheme)
    return plan


def _discretise(problem: Problem, plan: Plan, comm: Communicator) -> SpatialDiscretisation:
    domain = build_domain(problem, plan, comm)
    region = find_active_region(domain, problem, plan) if plan.has_active_region else None
    is_worthwhile = region is not None and region.active_fraction() < _WORTHWHILE_SHARE
    return SpatialDiscretisation(problem, plan, domain, region if is_worthwhile else None)


def build(problem: Problem, plan: Plan, comm: Communicator, discretise: Discretiser = _discretise) -> DiscreteModel:
    """Return the model of exactly this plan, unless it would be too large or too long to run."""
    problem = with_mesh_for_scheme(problem, plan.scheme)
    refuse_if_too_large(problem, plan, comm)
    refuse_if_too_long(problem, plan.steps, comm)
    return DiscreteModel(problem, plan, discretise(problem, plan, comm))


def with_stable_step(
    problem: Problem,
    plan: Plan,
    comm: Communicator,
    implicit_plan: Callable[[], Plan] | None = None,
    discretise: Discretiser = _discretise,
) -> DiscreteModel:
    """Build the plan's model, with more steps if its explicit ones are not stable.

    Args:
        implicit_plan: Returns the plan to use if stable explicit steps would cost more. Only if this is given are the
            problem's stated steps and scheme binding.
    """
    build_plan = partial(build, problem, comm=comm, discretise=discretise)
    if plan.capturing:
        plan = replace(plan, capturing=replace(plan.capturing, viscosity=0.0))
    model = _stable_model(problem, plan, build_plan, implicit_plan)
    return _with_viscosity(model, may_add_steps=not (implicit_plan and problem.time.steps))


def _longest_stable_step(model: DiscreteModel) -> float:
    assert isinstance(model.stepper, ExplicitStepper)
    measure = leapfrog_limit if model.plan.integrator == "leapfrog" else runge_kutta_limit
    corners = model.problem.mesh.corners
    # The operator has the mean of an unknown map of the sound speed, which a fit may raise.
    unknown = [(medium, c) for medium in model.problem.media if isinstance(c := medium.sound_speed, UnknownMap)]
    room = max((medium.bounds("sound_speed", corners)[1] / speed.mean for medium, speed in unknown), default=1.0)
    return measure(model.stepper, np.ptp(corners, axis=0)) / room


def _stable_model(
    problem: Problem, plan: Plan, build_plan: Callable[[Plan], DiscreteModel], implicit_plan: Callable[[], Plan] | None
) -> DiscreteModel:
    """Try more steps, then Runge–Kutta in place of the leapfrog, and then the implicit scheme."""
    model = build_plan(plan)
    if plan.scheme == "implicit":
        return model
    stated_steps = problem.time.steps if implicit_plan else None
    may_switch = implicit_plan is not None and not problem.time.scheme and not plan.capturing
    # If the user has stated both the steps and the scheme, no margin is demanded.
    safe_fraction = 1 if stated_steps and not may_switch else plan.safety_factor
    # The rates of a fractional memory follow the step, so there the limit has to be measured again.
    limit_moves = any(medium.fractional_order < 1 for medium in problem.media)
    # So do Runge–Kutta's interface filters, but they seldom move the limit far, and get no spare steps.
    filters_move = plan.integrator == "runge_kutta" and len(model.stepper.system.interfaces.rates) > 0

    def implicit_is_cheaper(steps: int) -> bool:
        if not (may_switch and implicit_plan and steps > IMPLICIT_STEP_COST * MIN_STEPS["implicit"]):
            return False
        return steps > IMPLICIT_STEP_COST * implicit_plan().steps

    while True:
        fewest_steps = problem.time.end / _longest_stable_step(model)
        tolerance = _REMEASURED_TOLERANCE if filters_move and model.steps > plan.steps else 1
        if fewest_steps <= model.steps * (safe_fraction * tolerance):
            return model
        steps = math.ceil(min(fewest_steps / plan.safety_factor * (_STEP_GROWTH if limit_moves else 1), 1e18))
        if stated_steps or implicit_is_cheaper(steps):
            break
        refuse_if_too_long(problem, steps, model.comm)
        model = DiscreteModel(model.problem, replace(plan, steps=steps), model.spatial)
        if not (limit_moves or filters_move):
            return model

    del model  # Its memory is freed before another is built.
    if plan.integrator == "leapfrog" and any(medium.diffusivity or medium.attenuation for medium in problem.media):
        # Runge–Kutta stays stable with more viscosity.
        return _stable_model(problem, replace(plan, integrator="runge_kutta"), build_plan, implicit_plan)
    if not (may_switch and implicit_plan):
        raise InputError(
            f"time.steps: the explicit stepper is unstable with {stated_steps} steps. Give about {steps}, "
            'leave the key out, or use time.scheme = "implicit".'
        )
    return build_plan(implicit_plan())


def _with_viscosity(model: DiscreteModel, may_add_steps: bool) -> DiscreteModel:
    """Cap the viscosity of shock capturing, if any, at the most that is stable. Add steps if that is too little."""
    problem, plan = model.problem, model.plan
    if plan.capturing is None:
        return model
    limit = _longest_stable_step(model)
    needed = needed_viscosity(plan.capturing, captured_front_width(problem, plan.degree, plan.cell_counts))
    steps = plan.steps
    while (viscosity := max_stable_viscosity(plan.integrator, problem.time.end / steps, limit)) < needed:
        if not may_add_steps or steps > _MAX_STEP_FACTOR * plan.steps:
            break
        steps = math.ceil(_STEP_GROWTH * steps)
    refuse_if_too_long(problem, steps, model.comm)
    plan = replace(plan, steps=steps, capturing=replace(plan.capturing, viscosity=viscosity))
    return DiscreteModel(problem, plan, model.spatial)
