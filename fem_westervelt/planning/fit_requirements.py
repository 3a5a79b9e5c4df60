"""What the solves of a fit have to deliver."""

from ..physics.problem import Problem
from .fronts import shows_a_front
from .measured import largest_shares
from .plan import Requirements
from .sources import driving_frequency


def fit_requirements(problem: Problem, fits_timing: bool = False, slack: float = 0.0) -> Requirements:
    """Only the sensors with data count, and a hydrophone only until its last sample, unless later times can show."""
    end = problem.time.end
    deadlines = {name: end for name, sensor in problem.sensors.items() if sensor.data is not None}
    for name, sensor in problem.hydrophone.items():
        if sensor.data is not None and not fits_timing and sensor.data.response is None:
            deadlines[name] = min(end, float(sensor.data.time[-1]))
    traces, driven = [own.data for own in problem.hydrophone.values() if own.data], driving_frequency(problem)
    front = max((float(abs(own.values).max()) for own in traces if shows_a_front(own, driven)), default=0.0)
    only_traces = len(traces) == len(deadlines)
    spectrum = largest_shares(traces, driven) if driven and only_traces and not front else []
    return Requirements(deadlines, whole_field=False, seeks_f=True, slack=slack, front=front, spectrum=spectrum)
