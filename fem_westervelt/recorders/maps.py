"""Record the peak pressures and the amplitudes of the harmonics at every node."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..fem.compiling.compiler import Library, load_library
from ..fem.compiling.structs import Pointer, pointer, sparse_rows, struct, struct_table
from ..models.finite_element.discrete import DiscreteModel
from ..parallel import on_each_rank
from ..physics.averaging import amplitude_weights, first_settled_level, fundamental_frequency
from ..physics.problem import Problem
from .averaging import node_blocks

_HIGHEST, _LOWEST, _FIRST_FOURIER_ROW = 2, 3, 4  # rows of `Maps.arrays`


class Maps:
    """A `Recorder` of the peak pressures, and of a running Fourier sum for each harmonic.

    Attributes:
        arrays: Rows over the nodes: the pressure two levels ago and one level ago, the highest and the lowest so far,
            and then the real and the imaginary part of each harmonic.
    """

    name = "maps"

    def __init__(self, model: DiscreteModel) -> None:
        self._model = model
        frequency, pressure = fundamental_frequency(model.problem), model.stepper.pressure
        self._harmonics = np.arange(1, model.problem.output.harmonics + 1 if frequency else 1)
        if frequency and 2 * self._harmonics[-1] * frequency * model.step >= 1:
            raise InputError(
                "output.harmonics: the steps cannot resolve so many; lower it or raise mesh.max_frequency."
            )
        self._weights = amplitude_weights(model.problem, model.times) if frequency else np.zeros(model.steps + 1)
        self._first_level = first_settled_level(model.problem, model.steps)
        self._exponents_per_step = -2j * np.pi * (frequency or 0) * self._harmonics * model.step
        self.arrays = np.zeros((_FIRST_FOURIER_ROW + 2 * len(self._harmonics), model.space.nodes), pressure.dtype)
        blocks = node_block_structs(model)
        self._struct = struct(
            "Maps",
            pressure.dtype.type,
            nodes=len(pressure),
            block_count=len(blocks),
            blocks=blocks,
            axis=sparse_rows(model.operators.axis),
            p=pressure,
            rows=self.arrays,
        )
        self._library = recorder_library(model, "maps.c")

    @staticmethod
    def wanted(problem: Problem) -> bool:
        output = problem.output
        if output.maps is None:
            if output.field is False:  # A stated frequency then asks for maps only if no scan has a use for it.
                return bool(output.frequency) and not any(sensor.scan for sensor in problem.hydrophone.values())
            return bool(output.frequency or problem.transducer)
        return output.maps

    def record(self, level: int) -> None:
        if level == self._first_level:
            self.arrays[:_FIRST_FOURIER_ROW] = self._model.operators.with_axis(self._model.stepper.pressure)
        weight = self._weights[level]
        phases = (weight * np.exp(self._exponents_per_step * level)).view(np.float64)
        self._library.update_maps(self._struct, level, len(phases) if weight else 0, pointer(phases))

    @property
    def beam(self) -> Array:
        """The smooth field whose magnitude defines the focus: the complex fundamental, or else the peak pressure."""
        if len(self._harmonics):
            return np.array([1, 1j]) @ self._fourier_rows(1)
        return self.arrays[_HIGHEST].astype(float)

    def at_nodes(self) -> dict[str, Array]:
        amplitudes = {f"harmonic_{n}": np.hypot(*self._fourier_rows(n)) for n in self._harmonics.tolist()}
        return {"peak_positive": self.arrays[_HIGHEST], "peak_negative": self.arrays[_LOWEST], **amplitudes}

    def _fourier_rows(self, harmonic: int) -> Array:
        first = _FIRST_FOURIER_ROW + 2 * (harmonic - 1)
        return self.arrays[first : first + 2]


def node_block_structs(model: DiscreteModel) -> Pointer:
    """Return the blocks of nodes that the maps cover, as a C array of the `NodeBlock` of blocks.h."""
    first, last, first_level, medium = node_blocks(model).T
    return struct_table("NodeBlock", first=first, last=last, first_level=first_level, medium=medium)


def recorder_library(model: DiscreteModel, source: str) -> Library:
    """Return a C file of the recorders, compiled for the model's precision. It is collective."""
    single = int(model.plan.single_precision)
    return on_each_rank(model.comm, lambda: load_library(f"recorders/{source}", SINGLE_PRECISION=single))
