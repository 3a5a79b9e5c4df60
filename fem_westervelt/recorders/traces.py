"""What the sensors and the monitors see."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..models.interpolation import LowPass, time_interpolation
from ..models.stepping.probes import Probe, Probes
from ..parallel import summed
from ..physics.problem import Problem
from ..physics.sensors import Hydrophone
from ..quantities.trace import Trace
from .diagnostics import Monitors
from .results import Profile


class Traces:
    """This rank's part of the hydrophones' records at every level, and of the monitors' at every few. Collective."""

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self.monitors = model, Monitors(model)
        self._traces = np.zeros((model.steps + 1, model.hydrophones.shape[0]))
        self._monitored = np.zeros((model.steps // self.monitors.stride + 1, self.monitors.sampler.shape[0]))
        monitors = Probe(self.monitors.sampler, self._monitored, stride=self.monitors.stride)
        self.probes = Probes(model.stepper.pressure, Probe(model.hydrophones, self._traces), monitors)

    def kept(self, level: int) -> dict[str, Array]:
        return {"traces": self._traces[: level + 1], "monitors": self._monitored[: level // self.monitors.stride + 1]}

    def restore(self, state: dict[str, Array], level: int) -> None:
        if "monitors" not in state:  # format 1 has them beside the hydrophones
            traces, monitored = np.hsplit(state["traces"], [self._traces.shape[1]])
            state = {"traces": traces, "monitors": monitored[:: self.monitors.stride]}
        for name, array in self.kept(level).items():
            array[:] = state[name]

    def until(self, level: int) -> dict[str, Array]:
        recorded = summed(self._model.comm, self._traces[: level + 1].T.copy())
        sensors = self._model.problem.hydrophone
        return as_recorded(dict(zip(sensors, recorded, strict=True)), sensors, self._model.step)

    def warnings(self) -> list[str]:
        return self.monitors.warnings(summed(self._model.comm, self._monitored.copy()))

    def along_beam(self) -> tuple[Array, Array]:
        """Return the monitors that lie in the mesh, and a row of samples for each."""
        in_mesh = self.monitors.in_mesh
        return self.monitors.points[in_mesh], summed(self._model.comm, self._monitored.copy()).T[in_mesh]


def as_recorded(traces: dict[str, Array], sensors: dict[str, Hydrophone], step: float) -> dict[str, Array]:
    """Through each recorder's bandwidth."""
    return {
        name: LowPass(step * (len(trace) - 1), len(trace) - 1, band)(trace)
        if (band := sensors[name].bandwidth) and len(trace) > 1
        else trace
        for name, trace in traces.items()
    }


def final_curves(model: DiscreteModel) -> dict[str, Profile]:
    """Collective."""
    final = summed(model.comm, model.curves @ model.stepper.pressure)
    return {
        name: Profile(model.problem.curve[name].coordinates, final[rows]) for name, rows in model.curve_rows.items()
    }


def noisy_samples(
    problem: Problem, steps: int, traces: dict[str, Array], curves: dict[str, Profile]
) -> dict[str, Trace | Profile]:
    if problem.output.noise_seed is None:
        return {}
    random = np.random.default_rng(problem.output.noise_seed)
    noisy: dict[str, Trace | Profile] = {}
    for name, sensor in problem.hydrophone.items():
        if sensor.noise:
            time = np.linspace(0, problem.time.end, (sensor.samples or steps) + 1)[1:]
            noisy[name] = Trace(
                time,
                random.normal(time_interpolation(time[-1], steps, time) @ traces[name], sensor.noise),
            )
    for name, curve in problem.curve.items():
        if curve.noise:
            noisy[name] = Profile(curves[name].points, random.normal(curves[name].pressure, curve.noise))
    return noisy
