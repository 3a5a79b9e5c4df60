"""The `Simulation` that a finite-element run returns, with its error estimate, exposure and focus. Collective."""

import math
from dataclasses import replace
from functools import partial

from ..arrays import Array
from ..errors import ComputationError, InputError
from ..parallel import on_each_rank
from ..planning.emission import SourceTiming
from ..recorders import Maps, Snapshots
from ..recorders.completeness import map_warnings, sensor_warnings
from ..recorders.exposure import focal_exposure
from ..recorders.field import gather_field
from ..recorders.focus import find_focus
from ..recorders.landmarks import MEDIUM_INDEX, with_landmarks
from ..recorders.monitors import Diagnosis
from ..recorders.recorder import find_recorder
from ..recorders.results import Focus, Simulation
from ..recorders.sensors import hydrophone_fields, with_sensor_figures
from ..recorders.traces import final_curves
from .error_estimate import estimate_error
from .focal_frequency import focal_frequency
from .refinement import shock_capturing_acted
from .run import Run


def partial_result(run: Run) -> Simulation:
    """Return the hydrophones' traces up to the time level that the run has reached, and nothing else."""
    model = run.model
    return Simulation(
        discretisation=model.discretisation,
        time=model.times[: run.level + 1],
        **hydrophone_fields(model.problem, run.traces.at_hydrophones(run.level)),
        curves={},
        noisy={},
        field=None,
        focus=None,
        warnings=[],
        complete=False,
    )


def complete_result(run: Run, diagnosis: Diagnosis) -> Simulation:
    """Return the result of a finished run. The error estimate and the focus may each take a further solve."""
    model, problem = run.model, run.model.problem
    result = partial_result(run)
    traces = result.traces | {name: profile.traces.T for name, profile in result.scans.items()}
    curves = final_curves(model)
    warnings = [*model.warnings, *diagnosis.warnings]
    fronts = run.front_loss.summary() if run.front_loss else None

    estimate = None
    if problem.sensors and problem.output.error_estimate:
        progress = partial(run.report_second_solve, "estimating the error")
        try:
            estimate = estimate_error(model, traces, curves, shock_capturing_acted(fronts), progress)
        except (InputError, ComputationError) as error:
            warnings.append(f"There is no error estimate, because the second solve failed: {error}")
        if estimate is not None and run.settling:
            estimate = math.hypot(estimate, run.settling.remaining_change)

    maps = {name: values for recorder in run.recorders for name, values in recorder.at_nodes().items()}
    field = None
    if model.plan.requirements.whole_field:
        media = {MEDIUM_INDEX: model.space.by_medium(list(range(len(problem.media))))}
        field = gather_field(model, maps | media, find_recorder(run.recorders, Snapshots))
        field = on_each_rank(model.comm, lambda: field and with_landmarks(field, problem))

    sources = SourceTiming(problem)
    warnings += sensor_warnings(problem, sources, traces, diagnosis.resolved)
    focus = None
    if pressure_maps := find_recorder(run.recorders, Maps):
        warnings += map_warnings(model, sources, maps, *run.traces.at_monitors())
        if model.space.dimension > 1:
            focus = _focus_with_exposure(run, pressure_maps.beam, maps, warnings)

    result = replace(
        result,
        curves=curves,
        field=field,
        focus=focus,
        warnings=warnings,
        complete=True,
        error_estimate=estimate,
        fronts=fronts,
    )
    return with_sensor_figures(result, problem, sources, model.media_at(model.hydrophones))


def _focus_with_exposure(run: Run, beam: Array, maps: dict[str, Array], warnings: list[str]) -> Focus | None:
    """Return the focus, if there is one. Append to `warnings` what is doubtful about it."""
    if (focus := find_focus(run.model, beam, warnings)) is None:
        return None
    progress = partial(run.report_second_solve, "recording at the focus")
    frequency = None
    try:
        frequency = focal_frequency(run.model, focus.position, progress)
    except (InputError, ComputationError) as error:
        warnings.append(f"The focus has no mechanical index, because the solve for its frequency failed: {error}")
    return replace(focus, exposure=focal_exposure(run.model, focus.position, maps, frequency))
