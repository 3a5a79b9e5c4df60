"""A simulation by a forward model that gives, as the one-way model does, the hydrophones' traces and no field."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..models.interpolation import resampled
from ..models.one_way.geometry import beam_geometry
from ..models.one_way.planning import plan_one_way, refuse_finite_element_keys
from ..models.progress import Progress
from ..models.protocol import ForwardModel, NotApplicable, Variation, plan_named_model
from ..models.records import SensorRecord
from ..parallel import Communicator
from ..physics.problem import Problem
from ..planning.emission import SourceTiming
from ..planning.planner import DEFAULT_ACCURACY
from ..planning.sources import highest_scanned_frequency
from ..recorders.completeness import sensor_warnings
from ..recorders.results import Simulation
from ..recorders.scans import require_measurable
from ..recorders.sensors import hydrophone_fields, with_sensor_figures
from ..recorders.traces import band_limited_traces
from .error_estimate import ESTIMATE_TOLERANCE
from .forecast import log_traces_only_forecast
from .output_keys import check_one_way_output
from .steady_end import last_change, with_one_way_end


def simulate_traces(problem: Problem, comm: Communicator, progress: Progress | None) -> Simulation:
    refuse_finite_element_keys(problem)
    if problem.curve:
        raise NotApplicable("a curve needs the whole field at the final time")
    check_one_way_output(problem)
    if problem.time.is_steady:
        if problem.solver.forward_model != "one_way":
            raise NotApplicable('it cannot tell when a wave is "steady"')
        problem = with_one_way_end(problem)
    accuracy, end, sources = problem.mesh.accuracy or DEFAULT_ACCURACY, problem.time.end, SourceTiming(problem)
    if comm.rank == 0:
        log_traces_only_forecast(problem)
    model: ForwardModel
    if problem.solver.forward_model == "one_way":
        model, record, error = _solve_one_way(problem, sources, accuracy, comm)
    else:
        model, error = plan_named_model(problem, None, comm), None
        record, _ = model.predict(Variation(), lambda steps: lambda done: None)
    model.announce(0.0, verbose=True)
    if progress is not None:
        progress("simulating", 1, 1)

    discretisation = model.info.discretisation
    require_measurable(problem, discretisation.steps)
    traces = band_limited_traces(problem, record.traces.T, discretisation.step)
    warnings = sensor_warnings(problem, sources, traces)
    if problem.time.is_steady and (change := last_change(problem, record.traces)) > accuracy:
        raise NotApplicable(f"its amplitudes still change by {change:.2g} after the last arrival")
    if error and error > ESTIMATE_TOLERANCE * accuracy:
        warnings.append(
            f"The estimated error is {error:.2g}, where mesh.accuracy is {accuracy:g}. The one-way model cannot do "
            "better for a rough drive, a strong f, or a bowl whose parts move differently; remove solver.forward_model."
        )
    result = Simulation(
        discretisation=discretisation,
        time=np.linspace(0, end, discretisation.steps + 1),
        **hydrophone_fields(problem, traces),
        curves={},
        noisy={},
        field=None,
        focus=None,
        warnings=warnings,
        complete=True,
        error_estimate=error if problem.output.error_estimate else None,
    )
    media = np.array([model.sensor_media(name)[0] for name in problem.receivers], dtype=int)
    result = with_sensor_figures(result, problem, sources, media)
    return _with_steps(result, problem.time.steps) if problem.time.steps else result


def _with_steps(result: Simulation, steps: int) -> Simulation:
    """Return the result with its traces interpolated to another number of steps."""
    end = float(result.time[-1])
    return replace(
        result,
        discretisation=replace(result.discretisation, steps=steps, step=end / steps),
        time=np.linspace(0, end, steps + 1),
        traces={name: resampled(trace, steps) for name, trace in result.traces.items()},
        scans={name: replace(scan, traces=resampled(scan.traces.T, steps).T) for name, scan in result.scans.items()},
    )


def _solve_one_way(
    problem: Problem, sources: SourceTiming, accuracy: float, comm: Communicator
) -> tuple[ForwardModel, SensorRecord, float]:
    """Return the model with its record and estimated error, which choosing its resolution has already computed."""
    beam_geometry(problem)  # This comes first, because its refusals are more specific than the next one.
    if not sources.reaches_a_sensor():
        # The model cannot choose its resolution from silent traces.
        silence = np.zeros((len(problem.receivers), 1))
        raise InputError(sensor_warnings(problem, sources, band_limited_traces(problem, silence, problem.time.end))[0])
    deadlines, band = (
        dict.fromkeys(problem.receivers, problem.time.end),
        highest_scanned_frequency(problem, measured=False),
    )
    model, spectra = plan_one_way(problem, deadlines, accuracy, comm, least_frequency=band)
    return model, model.record_of(spectra), model.resolution.error
