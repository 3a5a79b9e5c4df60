"""The opening line of a fit: what is being fitted to what, and how long it should take.

The time is that of one solve, multiplied by the number of solves that a typical fit with these unknowns needs. The
constants were set from the CPU times of the example cases. A fit's iterations cannot be foreseen, so it is a range.
"""

import contextlib
import logging
import time

from ..errors import ComputationError, InputError
from ..models.finite_element.forecast import expected_memory, seconds_per_solve
from ..models.finite_element.model import FiniteElementModel
from ..models.finite_element.preparation import draft_plan
from ..models.opening import describe_duration
from ..models.protocol import ForwardModel
from ..parallel import Communicator
from ..physics.uncertain_numbers import ActsOn
from ..planning.fit_requirements import fit_requirements
from ..planning.memory import dof_count
from .derivatives import jacobian_bytes
from .experiment import Experiment
from .methods import Method
from .parameters.number import NumberParameter

log = logging.getLogger("fem_westervelt")

_MODEL_COPIES = 3  # Besides the planned model, a fit holds a coarse one, a perturbed one and a finer one.
_SPREAD = 3  # The range reaches this factor to either side of the estimate.
_ITERATIONS = 6
_COLUMN_COST = 0.1  # A column of a tangent sweep takes this part of a solve.
_COARSE_TO_WORKING = 3  # A one-way fit is timed on its coarse models, and its average solve takes this much longer.
_MAP_SOLVES = {"one_way": 5, "finite_element": 50}  # The Jacobian of the maps takes so many solves an iteration.
_SECONDS_PER_WORK = 3e-9  # A correction by finite elements takes this long for each degree of freedom and step.


def log_forecast(experiment: Experiment, method: Method, forward_model: str, comm: Communicator) -> None:
    """Log the opening line, and then the resolution of the first shot. It is collective.

    Args:
        forward_model: The name of the model that is tried, or "auto" for the one-way model with a correction.
    """
    name, model = next(iter(experiment.models.local.items()))
    infos, group = experiment.models.infos, experiment.solver.groups.comm
    seconds = _seconds_per_solve(experiment, name, model) * sum(info.work for info in infos.values()) / infos[name].work
    seconds *= _ITERATIONS * _solves_per_iteration(experiment, method)
    if forward_model in ("auto", "one_way") and not experiment.parameters.maps:
        seconds *= _COARSE_TO_WORKING
    if forward_model == "auto":
        seconds += _SECONDS_PER_WORK * _correction_work(experiment) / group.size
    seconds *= group.size / comm.size  # Groups of ranks solve their shots side by side.

    model_bytes = _MODEL_COPIES * sum(info.bytes for info in infos.values()) / comm.size
    extra_bytes = jacobian_bytes(experiment, method.jacobian_columns()) + model_bytes
    memory = ""
    if isinstance(model, FiniteElementModel):
        memory = f"; memory {expected_memory(model.nominal, extra_bytes) / 1e9:.2f} GB"
    solver = {"finite_element": "finite elements", "auto": "the one-way model and a check by finite elements"}.get(
        forward_model, f"the {forward_model.replace('_', '-')} model"
    )
    if comm.rank == 0:
        log.info(
            f"Fitting {_describe_unknowns(experiment)} to {_count(len(experiment.observations), 'record')}, with "
            f"{solver}. Estimated time: {describe_duration(seconds, _SPREAD)}{memory}."
        )
    model.announce(extra_bytes, verbose=comm.rank == 0)


def _describe_unknowns(experiment: Experiment) -> str:
    parameters = experiment.parameters
    basis, numbers = parameters.nonlinearity.basis, len(list(parameters.of_kind(NumberParameter)))
    unknowns = ["B/A" if basis.kind == "line" else "f(p)"] if basis.size else []
    unknowns += [_count(numbers, "uncertain number")] if numbers else []
    unknowns += [_count(len(parameters.functions), "unknown function")] if parameters.functions else []
    unknowns += [f"a map of {each.name} in {each.size:,} pixels" for each in parameters.maps]
    return " and ".join(filter(None, [", ".join(unknowns[:-1]), unknowns[-1]]))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _seconds_per_solve(experiment: Experiment, shot: str, model: ForwardModel) -> float:
    """Time trial steps of the finite elements, or a whole solve of any other model, since those are fast."""
    if isinstance(model, FiniteElementModel):
        return seconds_per_solve(model.nominal)
    variation, start = experiment.parameters.variation(shot, experiment.parameters.start), time.thread_time()
    with contextlib.suppress(ComputationError):  # The fit will meet the failure itself.
        model.predict(variation, lambda steps: lambda done: None)
    return time.thread_time() - start


def _solves_per_iteration(experiment: Experiment, method: Method) -> float:
    """Return the cost of an iteration in solves of all shots: a prediction, the differences and a tangent sweep."""
    shots, columns, differences = len(experiment.problem.shots), float(method.jacobian_columns()), 0.0
    for parameter in experiment.parameters.others:
        share = parameter.size * len(parameter.shots) / shots
        if all(parameter.acts_on in info.tangent_effects for info in experiment.models.infos.values()):
            columns += share
        elif parameter.acts_on not in (ActsOn.READOUT, ActsOn.SAMPLING):
            differences += share
    if experiment.parameters.maps:
        differences += _MAP_SOLVES[next(iter(experiment.models.infos.values())).discretisation.forward_model]
    return 1 + differences + (1 + _COLUMN_COST * columns if columns else 0)


def _correction_work(experiment: Experiment) -> float:
    """Return the degrees of freedom times the steps with which finite elements would solve all the shots."""
    work = 0.0
    for shot in experiment.problem.shots.values():
        with contextlib.suppress(InputError, ComputationError):  # The correction plans anew, at the fitted values.
            plan = draft_plan(shot, fit_requirements(shot), experiment.solver.groups.comm)
            work += dof_count(shot, plan) * plan.steps
    return work
