"""The requirements on the forward solves of a fit."""

from ..physics.problem import Problem
from .fronts import shows_a_front
from .plan import Requirements
from .sources import driving_frequency, highest_scanned_frequency
from .trace_spectrum import spectral_envelope


def fit_requirements(problem: Problem, fits_timing: bool = False, slack: float = 0.0) -> Requirements:
    """Return the requirements of a fit, which needs only the sensors that have data.

    A hydrophone is needed only until its last sample, unless later times can affect its data. They can through its
    frequency response or the error of that, or if the fit shifts the signal in time (`fits_timing`). For `slack`, see
    `Requirements`.
    """
    end = problem.time.end
    deadlines = {name: end for name, sensor in problem.receivers_and_curves.items() if sensor.has_data}
    for name, sensor in problem.receivers.items():
        if sensor.data is not None and not fits_timing and not (sensor.data.response or sensor.response_uncertainty):
            deadlines[name] = min(end, float(sensor.data.time[-1]))
    traces = [sensor.data for sensor in problem.receivers.values() if sensor.data]
    frequency = driving_frequency(problem)
    front = max((float(abs(trace.values).max()) for trace in traces if shows_a_front(trace, frequency)), default=0.0)
    has_only_traces = len(traces) == len(deadlines)
    spectrum = spectral_envelope(traces, frequency) if frequency and has_only_traces and not front else []
    return Requirements(
        deadlines,
        whole_field=False,
        map_frequency=highest_scanned_frequency(problem, measured=True),
        fits_f=True,
        time_margin=slack,
        front_pressure=front,
        spectrum=spectrum,
    )
