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
from ..recorders.completeness import sensor_warnings
from ..recorders.exposure import hydrophone_exposure
from ..recorders.results import Simulation
from ..recorders.traces import band_limited_traces, noisy_samples
from .error_estimate import ESTIMATE_TOLERANCE
from .output_keys import check_one_way_output


def simulate_traces(problem: Problem, comm: Communicator, progress: Progress | None) -> Simulation:
    refuse_finite_element_keys(problem)
    if problem.curve:
        raise NotApplicable("a curve needs the whole field at the final time")
    check_one_way_output(problem)
    accuracy, end, sources = problem.mesh.accuracy or DEFAULT_ACCURACY, problem.time.end, SourceTiming(problem)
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
    traces = band_limited_traces(problem, record.traces.T, discretisation.step)
    media = [model.sensor_media(name)[0] for name in traces]
    exposure = hydrophone_exposure(problem, sources, discretisation.step, traces, media)
    warnings = sensor_warnings(problem, sources, traces)
    noisy = noisy_samples(problem, discretisation.steps, traces, {})
    if problem.time.steps:
        traces = {name: resampled(trace, problem.time.steps) for name, trace in traces.items()}
        discretisation = replace(discretisation, steps=problem.time.steps, step=end / problem.time.steps)
    if error and error > ESTIMATE_TOLERANCE * accuracy:
        warnings.append(
            f"The estimated error is {error:.2g}, where mesh.accuracy is {accuracy:g}. The drive is not smooth enough "
            "or f is too strong for the one-way model; smooth the drive, or remove solver.forward_model."
        )
    return Simulation(
        discretisation=discretisation,
        time=np.linspace(0, end, discretisation.steps + 1),
        traces=traces,
        positions={name: np.array(sensor.position) for name, sensor in problem.receivers.items()},
        curves={},
        noisy=noisy,
        field=None,
        focus=None,
        warnings=warnings,
        complete=True,
        error_estimate=error if problem.output.error_estimate else None,
        exposure=exposure,
    )


def _solve_one_way(
    problem: Problem, sources: SourceTiming, accuracy: float, comm: Communicator
) -> tuple[ForwardModel, SensorRecord, float]:
    """Return the model with its record and estimated error, which choosing its resolution has already computed."""
    beam_geometry(problem)  # This comes first, because its refusals are more specific than the next one.
    if not sources.reaches_a_sensor():
        # The model cannot choose its resolution from silent traces.
        raise InputError(sensor_warnings(problem, sources, dict.fromkeys(problem.receivers, np.zeros(1)))[0])
    model, spectra = plan_one_way(problem, dict.fromkeys(problem.receivers, problem.time.end), accuracy, comm)
    return model, model.record_of(spectra), model.resolution.error
