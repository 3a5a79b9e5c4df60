"""The decision to repeat a run, with shock capturing or on a finer mesh. The functions that do so are collective."""

import logging
import math
from dataclasses import replace

from ..errors import InputError
from ..models.finite_element.discrete import DiscreteModel
from ..models.finite_element.preparation import prepare, with_stable_step
from ..planning.fronts import MIN_CAPTURING_DEGREE
from ..planning.memory import dof_count, fits_in_memory
from ..planning.rescaling import refined
from ..recorders.monitors import UncapturedFront
from ..recorders.results import Fronts, Simulation
from .error_estimate import irreducible_error

log = logging.getLogger("fem_westervelt")

_MAX_REFINEMENTS = 2
_MAX_WORK_BY_DEFAULT = 2e9  # Unless the case states its accuracy, a refined run may take this many dofs × steps.


def shock_capturing_acted(fronts: Fronts | None) -> bool:
    return fronts is not None and fronts.region is not None


def model_with_shock_capturing(model: DiscreteModel, front: UncapturedFront | None) -> DiscreteModel | None:
    """Return a model that captures a shock front which the plan did not foresee, or None if there is no such model."""
    problem, requirements = model.problem, model.plan.requirements
    if (
        front is None
        or requirements.front_pressure
        or problem.solver.shock_capturing is False
        or model.scheme != "explicit"
    ):
        return None
    if model.plan.degree < MIN_CAPTURING_DEGREE and problem.mesh.degree:
        return None
    if model.comm.rank == 0:
        log.info("A front has formed, so the run is repeated with shock capturing.")
    return prepare(problem, replace(requirements, front_pressure=front.peak, front_period=front.period), model.comm)


def refined_model(model: DiscreteModel, result: Simulation) -> DiscreteModel | None:
    """Return a finer model if the run missed its accuracy, or None if it did not or refinement is not possible."""
    problem, plan, estimate = model.problem, model.plan, result.error_estimate
    if not (plan.accuracy and estimate and estimate > plan.accuracy) or plan.refinements == _MAX_REFINEMENTS:
        return None
    irreducible = irreducible_error(model)
    if (estimate := math.sqrt(max(estimate**2 - irreducible**2, 0))) <= max(plan.accuracy, irreducible):
        return None
    # No mesh makes a jump accurate in L², so the accuracy then refers to the low harmonics, and nothing is refined.
    if shock_capturing_acted(result.fronts):
        return None
    finer = refined(problem, plan, 2 * estimate / plan.accuracy)
    unchanged = (finer.degree, finer.cell_counts, finer.steps) == (plan.degree, plan.cell_counts, plan.steps)
    work = dof_count(problem, finer) * finer.steps * model.spatial.active_fraction
    too_costly = not problem.mesh.accuracy and work > _MAX_WORK_BY_DEFAULT
    if unchanged or too_costly or not fits_in_memory(problem, finer, model.comm):
        return None
    try:
        candidate = with_stable_step(problem, replace(finer, refinements=plan.refinements + 1), model.comm)
    except InputError:
        return None
    if problem.time.steps and candidate.steps != problem.time.steps:  # The stated steps would be unstable.
        return None
    if model.comm.rank == 0:
        log.info(f"The estimated error is {estimate:.2g}, so the run is repeated on a finer mesh.")
    return candidate
