"""The pressure that the hydrophones, the curves and the monitors record during a run."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.interpolation import LowPass
from ..models.stepping.probes import Probe, Probes
from ..parallel import global_sum
from ..physics.problem import Problem
from ..planning.sources import receiver_columns
from .monitors import Diagnosis, Monitors
from .results import Profile
from .scans import require_measurable


class Traces:
    """This rank's partial sums of the hydrophones' traces and of the monitors'. Collective.

    The stepper fills them through `probes`: the hydrophones' at every time level, and the monitors' at their stride.
    """

    def __init__(self, model: DiscreteModel) -> None:
        require_measurable(model.problem, model.steps)
        self._model = model
        self._monitors = monitors = Monitors(model)
        self._hydrophone_samples = np.zeros((model.steps + 1, model.hydrophones.shape[0]))
        self._monitor_samples = np.zeros((model.steps // monitors.stride + 1, monitors.sampler.shape[0]))
        self.probes = Probes(
            model.stepper.pressure,
            Probe(model.hydrophones, self._hydrophone_samples),
            Probe(monitors.sampler, self._monitor_samples, stride=monitors.stride),
        )

    def state(self, level: int) -> dict[str, Array]:
        """Return views of the samples up to a time level, by their names in a checkpoint."""
        return {
            "traces": self._hydrophone_samples[: level + 1],
            "monitors": self._monitor_samples[: level // self._monitors.stride + 1],
        }

    def restore(self, state: dict[str, Array], level: int) -> None:
        for name, samples in self.state(level).items():
            samples[:] = state[name]

    def at_hydrophones(self, level: int) -> dict[str, Array]:
        """Return each hydrophone's record up to a time level; see `band_limited_traces`."""
        samples = global_sum(self._model.comm, self._hydrophone_samples[: level + 1].T.copy())
        return band_limited_traces(self._model.problem, samples, self._model.step)

    def at_monitors(self) -> tuple[Array, Array]:
        """Return the positions of the monitors that lie in the mesh, and a row of samples for each."""
        in_mesh = self._monitors.in_mesh
        return self._monitors.points[in_mesh], global_sum(self._model.comm, self._monitor_samples.copy()).T[in_mesh]

    def diagnose(self) -> Diagnosis:
        return self._monitors.diagnose(global_sum(self._model.comm, self._monitor_samples.copy()))


def band_limited_traces(problem: Problem, samples: Array, step: float) -> dict[str, Array]:
    """Return each hydrophone's record, low-pass filtered to its bandwidth, given a row of samples for each receiver.

    The record of a scan has the shape (times, points).
    """
    records, steps = {}, samples.shape[1] - 1
    for name, columns in receiver_columns(problem).items():
        records[name] = samples[columns].T
        if (bandwidth := problem.hydrophone[name].bandwidth) and steps:
            records[name] = LowPass(step * steps, steps, bandwidth)(records[name])
    return records


def final_curves(model: DiscreteModel) -> dict[str, Profile]:
    """Return the stepper's current pressure along each curve. Collective."""
    pressure = global_sum(model.comm, model.curves @ model.stepper.pressure)
    return {
        name: Profile(model.problem.curve[name].coordinates, pressure[rows]) for name, rows in model.curve_rows.items()
    }
