"""What a reconstruction compares its model with. Each kind of `Observation` has a file."""

import numpy as np

from ...errors import InputError
from ...physics.problem import Problem
from .curve import CurveObservation
from .protocol import ModelLimits, Observation
from .scan import ScanObservation
from .trace import TraceObservation

OBSERVATIONS: list[type[Observation]] = [TraceObservation, ScanObservation, CurveObservation]


def observations_of(problem: Problem, limits: dict[str, ModelLimits]) -> list[Observation]:
    """Return an observation for each sensor that has data, shot after shot, given the limits of each shot's model."""
    observations = [
        kind(shot, name, sensor, limits[name])
        for name, shot in problem.shots.items()
        for kind in OBSERVATIONS
        for sensor in kind.measurements(shot)
    ]
    first_row = 0
    for observation in observations:
        observation.rows = slice(first_row, first_row + len(observation.data))
        first_row = observation.rows.stop
    return observations


def check_data(shot: Problem) -> None:
    """Refuse a shot whose data cannot be fitted, before any model is built for it."""
    data = {f"{kind.table}.{name}": values for kind in OBSERVATIONS for name, values in kind.measurements(shot).items()}
    if not data:
        raise InputError('there is nothing to fit: add data = "FILE" to a hydrophone or a curve.')
    for key, values in data.items():
        if (largest := np.abs(values).max()) and not 1e-30 < largest < 1e30:
            raise InputError(f"{key}.data: reaches {largest:g} Pa, which cannot be computed with; check its unit.")
    if sum(map(len, data.values())) < 5 or not any(map(np.ptp, data.values())):
        raise InputError(
            f"{next(iter(data))}.data: needs at least 5 samples that vary; check the file and its channel."
        )
