"""The intensity and the absorbed power at every node, as a thermal code needs them.

The intensity p² / ρc takes the wave as locally plane. The absorbed power does not: it is the work that the pressure
does on the complex compressibility.
"""

import ctypes

import numpy as np

from ..arrays import Array
from ..fem.compiling.compiler import library
from ..fem.compiling.structs import declare, struct
from ..models.finite_element.discrete import DiscreteModel
from ..parallel import on_all
from ..physics.damping import Relaxation
from ..physics.problem import Problem
from .averaging import node_blocks, power_weights
from .maps import Maps


class Power:
    """A `Recorder`; power.c describes its `arrays`.

    Attributes:
        weights: Of each level, in the mean over time.
    """

    name = "power"

    def __init__(self, model: DiscreteModel) -> None:
        self._model, frequency, pressure = model, Maps.fundamental(model.problem), model.stepper.pressure
        self.weights = power_weights(model, frequency)
        self._first_level = int(np.argmax(self.weights > 0)) - 1
        losses, blocks = model.stepper.system.relaxations, node_blocks(model)
        lossy = any(loss.absorbs for loss in losses)
        self.arrays = np.zeros((2 + lossy * max(len(loss.rates) for loss in losses), model.space.nodes), pressure.dtype)
        self._data = struct(
            nodes=len(pressure), blocks=len(blocks), block=blocks,
            losses=[_loss_struct(loss, model.step, frequency or 0, model.plan.real_density) for loss in losses],
            step=model.step, p=pressure, sums=self.arrays,
        )  # fmt: skip
        code = on_all(model.comm, lambda: library("recorders/power.c", SINGLE=int(model.plan.single_precision)))
        self._update = declare(code.update_power, object, int, float)
        if (fronts := model.stepper.front_heat) is not None:
            fronts.weights = self.weights / model.step

    @staticmethod
    def wanted(problem: Problem) -> bool:
        return Maps.wanted(problem) and problem.medium.density is not None

    def note(self, level: int) -> None:
        if level >= self._first_level:
            self._update(ctypes.addressof(self._data), level, self.weights[level] * (level > 0))

    def at_nodes(self) -> dict[str, Array]:
        model, media = self._model, self._model.problem.media
        impedance, speed = (
            model.space.by_medium(own)
            for own in ([m.rho * m.sound_speed for m in media], [m.sound_speed for m in media])
        )
        squares, absorbed = (np.maximum(model.operators.with_axis(row.astype(float)), 0) for row in self.arrays[:2])
        fronts = model.stepper.front_heat
        of_fronts = 0 if fronts is None else fronts.densities()[1]
        return {"intensity": squares / impedance, "absorbed_power": absorbed / (impedance * speed) + of_fronts}


def _loss_struct(loss: Relaxation, step: float, frequency: float, real_density: bool) -> ctypes.Structure:
    """The difference over a step and the magnitude of the modulus are put right at the fundamental."""
    modulus = float(abs(loss.modulus(np.array([2 * np.pi * frequency]))[0])) if frequency else 1.0
    divisor = modulus**2 if real_density else modulus
    return struct(
        terms=len(loss.rates) - 1,
        of_change=float(loss.viscosity / divisor / (step * np.sinc(frequency * step)) ** 2),
        rates=loss.rates[1:].copy(),
        gains=(loss.weights * loss.rates / divisor)[1:].copy(),
    )
