"""Peak pressures and harmonics at every node, kept as the run goes."""

import ctypes

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..fem.compiling.compiler import library
from ..fem.compiling.structs import declare, sparse_rows, struct
from ..models.finite_element.discrete import DiscreteModel
from ..parallel import on_all
from ..physics.problem import Problem
from .averaging import amplitude_weights, node_blocks


class Maps:
    """A `Recorder`; maps.c describes its `arrays`."""

    name = "maps"

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._frequency, pressure = model, self.fundamental(model.problem), model.stepper.pressure
        self._harmonics = np.arange(1, model.problem.output.harmonics + 1 if self._frequency else 1)
        if self._frequency and 2 * self._harmonics[-1] * self._frequency * model.step >= 1:
            raise InputError(
                "output.harmonics: the steps cannot resolve so many; lower it or raise mesh.max_frequency."
            )
        self._weights = amplitude_weights(model, self._frequency) if self._frequency else np.zeros(model.steps + 1)
        self._turns = -2j * np.pi * (self._frequency or 0) * self._harmonics * model.step
        self.arrays = np.zeros((4 + 2 * len(self._harmonics), model.space.nodes), pressure.dtype)
        blocks = node_blocks(model)
        self._data = struct(
            nodes=len(pressure), blocks=len(blocks), block=blocks,
            axis=sparse_rows(model.operators.axis), p=pressure, maps=self.arrays,
        )  # fmt: skip
        code = on_all(model.comm, lambda: library("recorders/maps.c", SINGLE=int(model.plan.single_precision)))
        self._update = declare(code.update_maps, object, int, int, object)

    @staticmethod
    def wanted(problem: Problem) -> bool:
        output = problem.output
        if output.maps is None:
            return bool(output.frequency or (problem.transducer and output.field is not False))
        return output.maps

    @staticmethod
    def fundamental(problem: Problem) -> float | None:
        return next(filter(None, [problem.output.frequency, *(s.frequency for s in problem.transducer.values())]), None)

    def note(self, level: int) -> None:
        if level == 0:
            self.arrays[:4] = self._model.operators.with_axis(self._model.stepper.pressure)
        weight = self._weights[level]
        phases = weight * np.exp(self._turns * level)
        self._update(ctypes.addressof(self._data), level, 2 * len(phases) if weight else 0, phases.ctypes.data)

    @property
    def beam(self) -> Array:
        """The smooth field whose magnitude defines the focus: the complex fundamental, or else the peak."""
        return np.array([1, 1j]) @ self.arrays[4:6] if len(self._harmonics) else self.arrays[2].astype(float)

    def at_nodes(self) -> dict[str, Array]:
        amplitudes = {f"harmonic_{n}": np.hypot(*self.arrays[2 + 2 * n : 4 + 2 * n]) for n in self._harmonics}
        return {"peak_positive": self.arrays[2], "peak_negative": self.arrays[3], **amplitudes}
