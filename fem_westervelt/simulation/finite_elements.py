"""A simulation by finite elements: one run, or several if the first proves inadequate."""

import logging
from dataclasses import replace
from functools import partial

from ..errors import ComputationError
from ..models.finite_element.checkpoints import Checkpoints, resumed_model
from ..models.progress import Progress
from ..parallel import MPI, Communicator
from ..physics.problem import Problem
from ..recorders.results import Deferred, Field, Simulation
from .error_estimate import ESTIMATE_TOLERANCE, irreducible_error
from .forecast import log_forecast
from .output_keys import check_finite_element_output, check_focus_region
from .postprocessing import complete_result, partial_result
from .refinement import model_with_shock_capturing, refined_model, shock_capturing_acted
from .requirements import simulation_requirements
from .run import Run

log = logging.getLogger("fem_westervelt")


def simulate_finite_elements(
    problem: Problem, comm: Communicator, progress: Progress | None = None, checkpoint: Checkpoints | None = None
) -> Simulation:
    """Solve the problem, and again if the run meets an unforeseen shock front or misses its accuracy. Collective."""
    check_finite_element_output(problem)
    state = checkpoint.load("state") if checkpoint else None
    model = resumed_model(problem, lambda: simulation_requirements(problem, comm), comm, checkpoint, state)
    check_focus_region(model)
    while True:
        run = Run(model, progress, checkpoint)
        log_forecast(model := run.planned)
        try:
            run.solve(state)
        except ComputationError as error:
            error.partial = partial_result(run)
            raise
        diagnosis = run.traces.diagnose()
        result = complete_result(run, diagnosis)
        better_model = model_with_shock_capturing(model, diagnosis.front) or refined_model(model, result)
        if better_model is None:
            break
        model, state = better_model, None

    accuracy, estimate = model.plan.accuracy, result.error_estimate
    if accuracy and estimate and estimate > ESTIMATE_TOLERANCE * accuracy and not shock_capturing_acted(result.fronts):
        remedy = "Ask for a smaller mesh.accuracy, leave cells, degree and steps open, or smooth the source."
        if irreducible_error(model) > accuracy:
            remedy = (
                "No mesh can mend that: no causal medium has so strong an attenuation with this power over the whole "
                'band. Use a longer burst or time.end = "steady", a lower attenuation_power, or a diffusivity.'
            )
        result.warnings.append(f"The estimated error is {estimate:.2g}, where mesh.accuracy is {accuracy:g}. {remedy}")
    if not model.plan.requirements.whole_field and problem.output.field is None and comm.rank == 0:
        return replace(result, field=Deferred(partial(_final_field, model.problem)))  # type: ignore[arg-type]
    return result


def _final_field(problem: Problem) -> Field | None:
    """Repeat a run for its final field. This rank works alone, as the others do not know that it was asked for."""
    log.info("The run did not keep its final field, so it runs again. Set output.field = true to keep it.")
    output = problem.output.replace(field=True, error_estimate=False)
    return simulate_finite_elements(problem.replace(output=output), MPI.COMM_SELF).field
