"""Peak pressures and harmonics at every node, kept as the run goes."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...fem.kernel.structs import declare
from ..model import Model
from ..tables import compiled

_STEADY_PERIODS = 3


class Maps:
    """Attributes:
    arrays: All that there is to checkpoint; see `update_maps` in pointwise.c.
    """

    def __init__(self, model: Model) -> None:
        output, sources = model.problem.output, list(model.problem.transducer.values())
        self._model = model
        self._frequency = output.frequency or next((source.frequency for source in sources if source.frequency), None)
        self._harmonics = np.arange(1, output.harmonics + 1 if self._frequency else 1)
        self._weights = self._window() if self._frequency else np.zeros(model.steps + 1)
        self.arrays = np.zeros((4 + 2 * len(self._harmonics), model.space.nodes))
        self._update = declare(compiled("pointwise.c").update_maps, int, object, object, int, object)

    def _window(self) -> Array:
        """Weights in time that turn a Fourier sum into an amplitude."""
        model, sources = self._model, list(self._model.problem.transducer.values())
        assert self._frequency
        if 2 * self._harmonics[-1] * self._frequency * model.step >= 1:
            raise InputError(
                "output.harmonics: the steps cannot resolve so many; lower it or raise mesh.max_frequency."
            )
        if sources and sources[0].drive is not None:
            drive = sources[0].drive(model.times)
            spectrum = abs(drive @ np.exp(2j * np.pi * self._frequency * model.times))
            return np.full(model.steps + 1, np.abs(drive).max() / spectrum)
        if sources and sources[0].cycles:
            return np.full(model.steps + 1, 2 / sources[0].envelope(model.times).sum())
        remaining = (model.times[-1] - model.times) * self._frequency / _STEADY_PERIODS
        if remaining[0] < 1:
            raise InputError(
                f"time.end: maps of harmonics need {_STEADY_PERIODS} periods; raise it, or set output.maps = false."
            )
        hann = np.sin(np.pi * np.minimum(remaining, 1)) ** 2 * (remaining < 1)
        return 2 * hann / hann.sum()

    def update(self, level: int, pressure: Array) -> None:
        pressure = self._model.operators.with_axis(pressure)
        if level == 0:
            self.arrays[:4] = pressure
        weight = self._weights[level]
        phases = weight * np.exp(-2j * np.pi * (self._frequency or 0) * self._harmonics * level * self._model.step)
        parts = 2 * len(phases) if weight else 0
        self._update(len(pressure), pressure.ctypes.data, self.arrays.ctypes.data, parts, phases.ctypes.data)

    @property
    def beam(self) -> Array:
        """The smooth field whose magnitude defines the focus: the complex fundamental, or else the peak."""
        return self.arrays[4] + 1j * self.arrays[5] if len(self._harmonics) else self.arrays[2]

    def by_name(self) -> dict[str, Array]:
        amplitudes = {f"harmonic_{n}": np.hypot(*self.arrays[2 + 2 * n : 4 + 2 * n]) for n in self._harmonics}
        return {"peak_positive": self.arrays[2], "peak_negative": self.arrays[3], **amplitudes}
