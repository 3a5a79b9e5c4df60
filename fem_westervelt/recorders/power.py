"""Record the intensity and the absorbed power at every node, as a thermal code needs them.

The intensity p² / ρc takes the wave as locally plane. The absorbed power does not: it is the work that the pressure
does on the complex compressibility.
"""

from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..fem.compiling.structs import Pointer, struct, struct_array
from ..models.finite_element.discrete import DiscreteModel
from ..physics.averaging import fundamental_frequency, power_weights
from ..physics.damping import Relaxation
from ..physics.problem import Problem
from .maps import Maps, node_block_structs, recorder_library


class Power:
    """A `Recorder` of the time-averaged intensity, in W/m², and absorbed power, in W/m³.

    Attributes:
        arrays: Rows over the nodes: the mean of p², and ρc² times the absorbed power. With loss there follow the
            pressure one level ago, and each decaying memory variable half a step ahead.
        weights: The weight of each time level in the mean.
    """

    name = "power"
    units: ClassVar = {"intensity": "W/m²", "absorbed_power": "W/m³"}

    def __init__(self, model: DiscreteModel) -> None:
        self._model = model
        frequency, pressure = fundamental_frequency(model.problem), model.stepper.pressure
        self.weights = power_weights(model.problem, model.times)
        self._first_level = int(np.argmax(self.weights > 0)) - 1
        varying = model.stepper.system.varying_loss
        losses = model.stepper.system.relaxations if varying is None else varying.parts
        loss_rows = max(len(loss.rates) for loss in losses) if any(loss.is_lossy for loss in losses) else 0
        self.arrays = np.zeros((2 + loss_rows, model.space.nodes), pressure.dtype)
        blocks = node_block_structs(model)
        # A loss that varies has another modulus at each node, so `at_nodes` divides by that.
        exponent = 0 if varying is not None else 2 if model.plan.real_density else 1
        loss_structs = [_loss_struct(loss, model.step, frequency or 0, exponent) for loss in losses]
        self._struct = struct(
            "Power",
            pressure.dtype.type,
            nodes=len(pressure),
            block_count=len(blocks),
            blocks=blocks,
            losses=struct_array("Loss", loss_structs),
            parts=0 if varying is None else len(losses),
            fields=None if varying is None else np.ascontiguousarray(varying.fields, pressure.dtype),
            dt=model.step,
            p=pressure,
            rows=self.arrays,
        )
        self._library = recorder_library(model, "power.c")
        if (front_heat := model.stepper.front_heat) is not None:
            front_heat.weights = self.weights / model.step

    @staticmethod
    def wanted(problem: Problem) -> bool:
        return Maps.wanted(problem) and problem.medium.density is not None

    def record(self, level: int) -> None:
        if level >= self._first_level:
            self._library.update_power(self._struct, level, self.weights[level] if level > 0 else 0.0)

    def at_nodes(self) -> dict[str, Array]:
        model, system = self._model, self._model.stepper.system
        speed = system.coefficients["sound_speed"]
        impedance = system.coefficients["density"] * speed
        squares, absorbed = (np.maximum(model.operators.with_axis(row.astype(float)), 0) for row in self.arrays[:2])
        if system.varying_loss is not None and (frequency := fundamental_frequency(model.problem)):
            absorbed /= np.abs(system.varying_loss.modulus(2 * np.pi * frequency)) ** 2
        front_heat = model.stepper.front_heat
        at_fronts = 0 if front_heat is None else front_heat.densities()[1]
        return {"intensity": squares / impedance, "absorbed_power": absorbed / (impedance * speed) + at_fronts}


def _loss_struct(loss: Relaxation, step: float, frequency: float, exponent: int) -> Pointer:
    """Return the `Loss` of power.c, without the first memory variable, which does not decay and absorbs nothing.

    The finite difference over a step and the magnitude of the complex modulus are corrected at the given frequency.
    The power is divided by that magnitude to the `exponent`.
    """
    modulus = float(abs(loss.modulus(np.array([2 * np.pi * frequency]))[0])) if frequency else 1.0
    divisor = modulus**exponent
    return struct(
        "Loss",
        terms=len(loss.rates) - 1,
        viscous_gain=loss.viscosity / divisor / (step * np.sinc(frequency * step)) ** 2,
        rates=loss.rates[1:].copy(),
        gains=(loss.weights * loss.rates / divisor)[1:].copy(),
    )
