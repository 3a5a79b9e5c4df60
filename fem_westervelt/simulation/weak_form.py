"""The UFL form of a problem, for a FEniCSx user to read, assemble or build on."""

from ..errors import InputError, require_type
from ..models.finite_element.preparation import prepare
from ..models.ufl.form import WeakForm
from ..models.ufl.stepper import UflStepper
from ..parallel import WORLD, Communicator
from ..physics.paths import without_uncertainty
from ..physics.problem import Problem
from .requirements import simulation_requirements


def weak_form(problem: Problem, *, comm: Communicator = WORLD) -> WeakForm:
    """Return the residual of the first time step, on the mesh and with the step of `time.scheme = "ufl"`. Collective.

    The result has the UFL forms `residual` and `jacobian`, their `function_space`, the unknown `p`, and the other
    fields `p_old`, `psi_old`, `t` and `dt`. Call its `update()` after changing `p` or `p_old`, to evaluate f there.
    """
    require_type(problem, "problem", Problem)
    if problem.shot:
        raise InputError("shot: weak_form takes one shot at a time; give it each of problem.shots.values().")
    problem = without_uncertainty(problem.replace(time=problem.time.replace(scheme="ufl")))
    model = prepare(problem, simulation_requirements(problem, comm), comm)
    assert isinstance(model.stepper, UflStepper)
    model.stepper.start(model.functions)
    return model.stepper.form
