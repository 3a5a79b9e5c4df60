"""What the sensors and the monitors see."""

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...fem.kernel.product import Product
from ...parallel import summed
from ...quantities.trace import Trace
from ..interpolation import time_interpolation
from ..model import Model
from ..results import Profile
from .diagnostics import Monitors


class Traces:
    """Collective.

    Attributes:
        arrays: A row for each level, and a column for each hydrophone and then each monitor: this rank's part.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.monitors = model, Monitors(model)
        self._sampler = Product(sparse.vstack([model.hydrophones, self.monitors.sampler]))
        self._sample = self._sampler.reader(model.stepper.pressure)
        self.arrays = np.zeros((model.steps + 1, self._sampler.shape[0]))

    def note(self, level: int) -> None:
        self.arrays[level] = self._sample()

    def until(self, level: int) -> tuple[dict[str, Array], Array]:
        """Each hydrophone's trace, and the monitors' columns. It adds over the ranks in place, so call it once."""
        recorded, names = summed(self._model.comm, self.arrays[: level + 1]), self._model.problem.hydrophone
        return {name: recorded[:, column].copy() for column, name in enumerate(names)}, recorded[:, len(names) :]


def final_curves(model: Model) -> dict[str, Profile]:
    """Collective."""
    final = summed(model.comm, model.curves @ model.stepper.pressure)
    return {
        name: Profile(model.problem.curve[name].coordinates, final[rows]) for name, rows in model.curve_rows.items()
    }


def noisy_samples(model: Model, traces: dict[str, Array], curves: dict[str, Profile]) -> dict[str, Trace | Profile]:
    problem = model.problem
    if problem.output.noise_seed is None:
        return {}
    random = np.random.default_rng(problem.output.noise_seed)
    noisy: dict[str, Trace | Profile] = {}
    for name, sensor in problem.hydrophone.items():
        if sensor.noise:
            time = np.linspace(0, problem.time.end, (sensor.samples or model.steps) + 1)[1:]
            noisy[name] = Trace(
                time,
                random.normal(time_interpolation(time[-1], model.steps, time) @ traces[name], sensor.noise),
            )
    for name, curve in problem.curve.items():
        if curve.noise:
            noisy[name] = Profile(curves[name].points, random.normal(curves[name].pressure, curve.noise))
    return noisy
