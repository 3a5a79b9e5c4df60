"""What a reconstruction compares its model with. Each kind of `Observation` has a file."""

import numpy as np

from ...errors import InputError
from ...physics.problem import Problem
from .curve import CurveObservation
from .protocol import Observation
from .trace import TraceObservation


def observations_of(
    problem: Problem, shot: str, finest: float, highest: float | None, first_row: int
) -> list[Observation]:
    """Return an observation for each of a shot's sensors that has data, the hydrophones first.

    A long record is averaged over times up to `finest`, and any is cut to the frequencies below `highest`.
    """
    found: list[Observation] = []
    for name, sensor in problem.sensors.items():
        if sensor.data is not None:
            row = found[-1].rows.stop if found else first_row
            found.append(
                TraceObservation(problem, shot, name, row, finest, highest)
                if name in problem.hydrophone
                else CurveObservation(problem, shot, name, row)
            )
    return found


def check_data(problem: Problem) -> None:
    traces = {name: sensor.data for name, sensor in problem.hydrophone.items() if sensor.data is not None}
    for name, trace in traces.items():
        if trace.time[0] < -1e-6 * problem.time.end or trace.time[-1] > (1 + 1e-6) * problem.time.end:
            raise InputError(
                f"hydrophone.{name}.data: runs from {trace.time[0]:g} to {trace.time[-1]:g} s, outside the "
                f"simulated 0 to {problem.time.end:g} s. Raise time.end, cut it with window = [from, to], "
                "or check its time unit."
            )
    data = {f"hydrophone.{name}": trace.values for name, trace in traces.items()}
    data |= {f"curve.{name}": curve.data for name, curve in problem.curve.items() if curve.data is not None}
    if not data:
        raise InputError('there is nothing to fit: add data = "FILE" to a hydrophone or a curve.')
    for key, values in data.items():
        if (largest := np.abs(values).max()) and not 1e-30 < largest < 1e30:
            raise InputError(f"{key}.data: reaches {largest:g} Pa, which cannot be computed with; check its unit.")
    if sum(map(len, data.values())) < 5 or not any(map(np.ptp, data.values())):
        raise InputError(
            f"{next(iter(data))}.data: needs at least 5 samples that vary; check the file and its channel."
        )
