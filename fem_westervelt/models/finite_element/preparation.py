"""The choices that need the mesh: whether a window pays, and how many steps are stable. All collective."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...fem.meshing.domain import build_domain
from ...parallel import Communicator
from ...physics.problem import Problem
from ...planning.cost import IMPLICIT_STEP_COST
from ...planning.fronts import carried_width, needed_viscosity
from ...planning.memory import fits_in_memory, refuse_if_too_large, refuse_if_too_long
from ...planning.plan import Plan, Requirements
from ...planning.planner import as_stepped, make_plan, wanted_accuracy
from ...planning.resolution import FEWEST_STEPS
from ...planning.version_1 import version_1_plan
from ..spectral.explicit.active_region import find_active_region
from ..spectral.explicit.stability import bearable_viscosity, leapfrog_limit, runge_kutta_limit
from ..spectral.explicit.stepper import ExplicitStepper
from .discrete import DiscreteModel, SpatialDiscretisation

_MOST_ADDED_STEPS = 8  # times those that the waves need, for the viscosity of a very strong front
_WORTHWHILE_SHARE = 0.8  # a window that leaves more of the work is not used
_REMEASURED_SLACK = 1.02  # a limit that has moved by less than this is not worth another round


def prepare(problem: Problem, requirements: Requirements, comm: Communicator, version_1: bool = False) -> DiscreteModel:
    """Choose all that the problem leaves open, and build the model. `version_1` is for such a checkpoint."""

    def plan_for(scheme: str | None) -> Plan:
        return (
            version_1_plan(problem, requirements, scheme)
            if version_1
            else draft_plan(problem, requirements, comm, scheme)
        )

    return with_stable_step(problem, plan_for(None), comm, lambda: plan_for("implicit"))


def draft_plan(problem: Problem, requirements: Requirements, comm: Communicator, scheme: str | None = None) -> Plan:
    """The default accuracy gives way to a plain rule by frequency, where only that fits in memory."""
    plan = make_plan(problem, requirements, wanted_accuracy(problem), scheme)
    if plan.accuracy and not problem.mesh.accuracy and not fits_in_memory(problem, plan, comm):
        return make_plan(problem, requirements, None, scheme)
    return plan


def build(problem: Problem, plan: Plan, comm: Communicator) -> DiscreteModel:
    """The model of exactly this plan."""
    problem = as_stepped(problem, plan.scheme)
    refuse_if_too_large(problem, plan, comm)
    refuse_if_too_long(problem, plan.steps, comm)
    domain = build_domain(problem, plan, comm)
    window = find_active_region(domain, problem, plan) if plan.has_active_region else None
    worthwhile = window is not None and window.share() < _WORTHWHILE_SHARE
    return DiscreteModel(problem, plan, SpatialDiscretisation(problem, plan, domain, window if worthwhile else None))


def with_stable_step(
    problem: Problem, plan: Plan, comm: Communicator, implicit: Callable[[], Plan] | None = None
) -> DiscreteModel:
    """Raise the explicit steps until they are stable.

    With `implicit`, the problem's stated steps and scheme hold, and that plan is taken where it is better.
    """
    if plan.capturing is None:
        return _stable(problem, plan, comm, implicit)
    model = _stable(problem, replace(plan, capturing=replace(plan.capturing, viscosity=0.0)), comm, implicit)
    return _with_viscosity(model, may_add_steps=not (implicit and problem.time.steps))


def _limit(model: DiscreteModel) -> float:
    assert isinstance(model.stepper, ExplicitStepper)
    measure = leapfrog_limit if model.plan.integrator == "leapfrog" else runge_kutta_limit
    return measure(model.stepper, np.ptp(model.problem.mesh.corners, axis=0))


def _with_viscosity(model: DiscreteModel, may_add_steps: bool) -> DiscreteModel:
    """Give shock capturing all that the steps can bear, and more steps if that is too little."""
    problem, plan = model.problem, model.plan
    if plan.capturing is None:
        return model
    limit, steps = _limit(model), plan.steps
    needed = needed_viscosity(plan.capturing, carried_width(problem, plan.degree, plan.cell_counts))
    while (bearable := bearable_viscosity(plan.integrator, problem.time.end / steps, limit)) < needed:
        if not may_add_steps or steps > _MOST_ADDED_STEPS * plan.steps:
            break
        steps = math.ceil(1.1 * steps)
    refuse_if_too_long(problem, steps, model.comm)
    return DiscreteModel(
        problem, replace(plan, steps=steps, capturing=replace(plan.capturing, viscosity=bearable)), model.spatial
    )


def _stable(problem: Problem, plan: Plan, comm: Communicator, implicit: Callable[[], Plan] | None) -> DiscreteModel:
    model, end = build(problem, plan, comm), problem.time.end
    if plan.scheme == "implicit":
        return model
    steps, scheme = (problem.time.steps, problem.time.scheme) if implicit else (None, "explicit")
    scheme = "explicit" if plan.capturing else scheme
    # The rates of a fractional memory follow the step, so there the limit has to be found again.
    limit_moves = any(medium.fractional_order < 1 for medium in problem.media)
    # So do Runge–Kutta's interface filters, but they seldom move the limit far, and get no spare steps.
    filters_move = plan.integrator == "runge_kutta" and len(model.stepper.system.interfaces.rates) > 0
    while True:
        needed = end / _limit(model)
        slack = _REMEASURED_SLACK if filters_move and model.steps > plan.steps else 1
        if needed <= model.steps * (1 if steps and scheme else plan.safety * slack):
            return model
        wanted = math.ceil(min(needed / plan.safety * (1.1 if limit_moves else 1), 1e18))
        costly = not scheme and wanted > IMPLICIT_STEP_COST * FEWEST_STEPS["implicit"]
        if steps or (costly and implicit and wanted > IMPLICIT_STEP_COST * implicit().steps):
            break
        refuse_if_too_long(problem, wanted, comm)
        model = DiscreteModel(model.problem, replace(plan, steps=wanted), model.spatial)
        if not (limit_moves or filters_move):
            return model
    del model
    if plan.integrator == "leapfrog" and any(medium.diffusivity or medium.attenuation for medium in problem.media):
        return _stable(problem, replace(plan, integrator="runge_kutta"), comm, implicit)  # which bears more viscosity
    if scheme or implicit is None:
        raise InputError(
            f"time.steps: the explicit stepper is unstable with {steps} steps. Give about {wanted}, "
            'leave the key out, or use time.scheme = "implicit".'
        )
    return build(problem, implicit(), comm)
