"""The parts of a `Simulation` that follow from its sensors' records, whichever model made those."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..models.interpolation import time_interpolation
from ..physics.beam_quantities import impedances_at
from ..physics.problem import Problem
from ..planning.emission import SourceTiming
from ..planning.sources import receiver_columns
from ..quantities.hydrophone_scan import HydrophoneScan
from ..quantities.trace import Trace
from .exposure import hydrophone_exposure
from .results import Profile, Simulation
from .scans import noisy_values, scan_traces, scan_values


def hydrophone_fields(problem: Problem, records: dict[str, Array]) -> dict[str, Any]:
    """Return the `traces`, `positions` and `scans` of a `Simulation`, given the records of `band_limited_traces`."""
    plain = {name: sensor for name, sensor in problem.hydrophone.items() if not sensor.scan}
    return {
        "traces": {name: records[name] for name in plain},
        "positions": {name: np.array(sensor.position) for name, sensor in plain.items()},
        "scans": scan_traces(problem, records),
    }


def with_sensor_figures(result: Simulation, problem: Problem, sources: SourceTiming, media: Array) -> Simulation:
    """Return a finished result with its exposure, the values of its scans, and its noisy data.

    `media` holds the index of the medium at each of the problem's receivers.
    """
    columns, step = receiver_columns(problem), result.discretisation.step
    positions = np.reshape([receiver.position for receiver in problem.receivers.values()], (-1, problem.mesh.dimension))
    impedances = impedances_at(problem, positions, np.asarray(media))
    scans = {
        name: replace(profile, values=scan_values(problem, profile.traces.T, impedances[columns[name]]))
        for name, profile in result.scans.items()
    }
    at_hydrophones = [float(impedances[columns[name]]) for name in result.traces]
    exposure = hydrophone_exposure(problem, sources, step, result.traces, at_hydrophones)
    result = replace(result, scans=scans, exposure=exposure, linear=problem.is_linear)
    return replace(result, noisy=_noisy_data(result, problem, impedances))


def _noisy_data(result: Simulation, problem: Problem, impedances: Array) -> dict[str, Any]:
    """Return synthetic data with Gaussian noise for each sensor that states its noise, if there is a seed.

    A scan gives measured values, or a trace at each point if its hydrophone states `samples`.
    """
    if problem.output.noise_seed is None:
        return {}
    random, steps = np.random.default_rng(problem.output.noise_seed), len(result.time) - 1
    noisy: dict[str, Trace | Profile | HydrophoneScan] = {}
    for name, sensor in problem.hydrophone.items():
        if not sensor.noise:
            continue
        time = np.linspace(0, problem.time.end, (sensor.samples or steps) + 1)[1:]
        to_samples, profile = time_interpolation(time[-1], steps, time), result.scans.get(name)
        if profile is None:
            noisy[name] = Trace(time, random.normal(to_samples @ result.traces[name], sensor.noise))
        elif sensor.samples:
            samples = random.normal((to_samples @ profile.traces.T).T, sensor.noise)
            noisy[name] = HydrophoneScan(profile.points, [Trace(time, values) for values in samples])
        else:
            noisy[name] = noisy_values(profile, impedances[receiver_columns(problem)[name]], sensor.noise, random)
    for name, curve in problem.curve.items():
        if curve.noise:
            exact = result.curves[name]
            noisy[name] = Profile(exact.points, random.normal(exact.pressure, curve.noise))
    return noisy
