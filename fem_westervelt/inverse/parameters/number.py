"""An uncertain number, like "12.7 ± 0.3 mm", as a `Parameter`."""

import math

import numpy as np

from ...arrays import Array
from ...models.protocol import Variation
from ...physics.paths import value_at
from ...physics.problem import Problem
from ...physics.symmetry import mirror_plane
from ...physics.uncertain_numbers import UncertainNumber
from .protocol import GaussianPrior, Parameter

_SHRINK = 10  # a positive number falls by at most this factor in a step
_NEAR_THE_AXIS = 3  # standard deviations
_FIRST_STEP = 1e-2  # of the prior of a squared distance; the elements' own error would swamp a smaller step from 0


class NumberParameter(Parameter):
    """Attributes:
    delays: It moves a burst in time, so a fit may start a whole cycle off.
    """

    size = 1

    def __init__(self, unknown: UncertainNumber, problem: Problem) -> None:
        self.unknown, self.name, self.shots, self.acts = unknown, unknown.path, unknown.places, unknown.kind.acts
        self.delays, self.start = unknown.kind.delays, np.array([unknown.start])
        self.prior = GaussianPrior(self.start, np.eye(1), np.array([unknown.std]))
        self._stated = {
            shot: {path: value_at(problem.shots[shot], path) for path in paths}
            for shot, paths in unknown.places.items()
        }

    def quantity(self, value: float) -> float:
        """Return the physical quantity that a value of the parameter stands for."""
        return float(value)

    def quantity_std(self, value: float, std: float) -> float:
        return float(std)

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        """A word of `also_fit` stands for several paths, and moves each from its own stated value."""
        quantity, start, changes = self.quantity(values[0]), self.unknown.start, {}
        for path, stated in self._stated[shot].items():
            if quantity != start or path in variation.changes:
                moved = stated + quantity if start == 0 else stated * (quantity / start)
                changes[path] = float(quantity if stated == start else moved)
        return variation.with_changes(changes)

    def difference_step(self, values: Array) -> float:
        return max(super().difference_step(values), 1e-8 * abs(self.start[0]))

    def stepped(self, values: Array, target: Array) -> Array:
        return np.maximum(target, values / _SHRINK) if self.unknown.positive else target


class SquaredDistanceParameter(NumberParameter):
    """A hydrophone's coordinate near the axis of a beam, fitted as the square of its distance from that axis.

    The record is even in the distance, so it has no slope on the axis and a fit could never leave it. In the square it
    has one. The prior of the square puts two standard deviations where the stated prior does.

    Args:
        side: 1 or -1, for the side of the axis on which the hydrophone is placed.
    """

    def __init__(self, unknown: UncertainNumber, problem: Problem, axis: float, side: int) -> None:
        super().__init__(unknown, problem)
        self._axis, self._side, distance = axis, side, abs(unknown.start - axis)
        self.delays, self.start = False, np.array([distance**2])
        self.prior = GaussianPrior(self.start, np.eye(1), np.array([2 * unknown.std * (distance + unknown.std)]))

    def quantity(self, value: float) -> float:
        return self._axis + self._side * math.sqrt(max(value, 0))

    def quantity_std(self, value: float, std: float) -> float:
        return abs(self.quantity(value + std) - self.quantity(value))

    def difference_step(self, values: Array) -> float:
        first = _FIRST_STEP * self.prior.std[0]
        return first if values[0] < first else super().difference_step(values)

    def stepped(self, values: Array, target: Array) -> Array:
        return np.maximum(target, 0)

    def inequalities(self) -> tuple[Array, Array]:
        return -np.eye(1), np.zeros(1)


def number_parameter(unknown: UncertainNumber, problem: Problem) -> NumberParameter:
    mirrors = {mirror_plane(problem.shots[shot], paths[0]) for shot, paths in unknown.places.items()}
    if len(mirrors) == 1 and (mirror := mirrors.pop()) is not None:
        axis, side = mirror
        if abs(unknown.start - axis) < _NEAR_THE_AXIS * unknown.std:
            return SquaredDistanceParameter(unknown, problem, axis, side)
    return NumberParameter(unknown, problem)
