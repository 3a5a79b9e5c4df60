"""The opening line of a simulation: what is being solved, and how long it should take."""

import logging

from ..models.finite_element.discrete import DiscreteModel
from ..models.finite_element.forecast import expected_memory, log_resolution, seconds_per_solve
from ..models.opening import describe_duration, describe_field
from ..physics.problem import Problem
from .error_estimate import second_solve_cost

log = logging.getLogger("fem_westervelt")

# These were set from the CPU times of the example cases.
_OVERHEAD = 1.7  # Trial steps record nothing and start from rest, so a whole run takes this much longer.
_SPREAD = 2  # The range reaches this factor to either side of the estimate.


def log_forecast(model: DiscreteModel) -> None:
    """Log the opening line of a finite-element run, and then its resolution. Collective."""
    problem, seconds = model.problem, _OVERHEAD * seconds_per_solve(model)
    if problem.sensors and problem.output.error_estimate:
        seconds *= 1 + second_solve_cost(model)
    if model.comm.rank == 0:
        field = describe_field(problem)
        if problem.time.is_steady:
            field = f"about {field}, until it is steady"
        log.info(
            f"Simulating {field}, with finite elements. "
            f"Estimated time: {describe_duration(seconds, _SPREAD)}; memory {expected_memory(model) / 1e9:.2f} GB."
        )
    log_resolution(model)


def log_traces_only_forecast(problem: Problem) -> None:
    """Log the opening line for a model without a field. It finds its resolution by solving, so nothing can be timed."""
    name = problem.solver.forward_model
    usual_time = " There is no estimate of its time, which is usually seconds." if name == "one_way" else ""
    log.info(f"Simulating {describe_field(problem)}, with the {name.replace('_', '-')} model.{usual_time}")
