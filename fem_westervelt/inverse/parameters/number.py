"""An uncertain number, like "12.7 ± 0.3 mm", as a `Parameter`."""

import math
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...models.protocol import Variation
from ...physics.paths import value_at
from ...physics.problem import Problem
from ...physics.symmetry import mirror_plane
from ...physics.uncertain_numbers import UncertainNumber
from ...physics.valid_range import valid_range
from .protocol import GaussianPrior, Parameter

_MAX_SHRINK = 10  # A positive number falls by at most this factor in one step.
_NEAR_THE_AXIS = 3  # A hydrophone within this many standard deviations of the axis may lie on it.
# From 0, a squared distance is perturbed by this part of its prior. The elements' own error would swamp a smaller step.
_FIRST_STEP = 1e-2


class NumberParameter(Parameter):
    """A single number with a Gaussian prior.

    Attributes:
        shifts_arrival: It moves a burst in time, so a fit may start a whole cycle off.
    """

    size = 1

    def __init__(self, number: UncertainNumber, problem: Problem) -> None:
        self.number, self.name, self.shots, self.acts_on = (
            number,
            number.reported_name,
            number.paths_by_shot,
            number.influence.acts_on,
        )
        self.shifts_arrival, self.start = number.influence.shifts_arrival, np.array([number.start])
        self.prior = GaussianPrior(self.start, np.eye(1), np.array([number.std]))
        self._problem = problem
        self._stated = {
            shot: {path: value_at(problem.shots[shot], path) for path in paths}
            for shot, paths in number.paths_by_shot.items()
        }

    def quantity(self, value: float) -> float:
        """Return the physical quantity that a value of the parameter stands for."""
        return float(value)

    def quantity_std(self, value: float, std: float) -> float:
        """Return the standard deviation of `quantity`, given that of the value."""
        return float(std)

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        """Set the number. An entry of `also_fit` stands for several paths, and moves each from its stated value."""
        quantity, start, changes = self.quantity(values[0]), self.number.start, {}
        for path, stated in self._stated[shot].items():
            if quantity != start or path in variation.changes:
                moved = stated + quantity if start == 0 else stated * (quantity / start)
                changes[path] = float(quantity if stated == start else moved)
        return variation.with_changes(changes)

    def difference_step(self, values: Array) -> float:
        """Return the step, which is negative at the upper end of the number's range."""
        step = max(super().difference_step(values), 1e-8 * abs(self.start[0]))
        return step if values[0] + step <= self.limits[1] else -step

    def limit_step(self, values: Array, target: Array) -> Array:
        target = np.clip(target, *self.limits)
        return np.maximum(target, values / _MAX_SHRINK) if self.number.positive else target

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The ends of the range in which the problem accepts the number, such as 0.5 and 2 for a power of loss."""
        if self.number.from_also_fit or self.number.is_calibration:
            return -np.inf, np.inf
        shot, (path, *tied) = next(iter(self.number.paths_by_shot.items()))
        return (-np.inf, np.inf) if tied else valid_range(self._problem.shots[shot], path, self.number.std)

    def inequalities(self) -> tuple[Array, Array]:
        signs, is_finite = np.array([-1.0, 1.0]), np.isfinite(self.limits)
        return signs[is_finite, None], (signs * self.limits)[is_finite]


class SquaredDistanceParameter(NumberParameter):
    """A hydrophone's coordinate near the axis of a beam, fitted as the square of its distance from that axis.

    The record is even in the distance, so it has no slope on the axis and a fit could never leave it. In the square it
    has one. The prior of the square puts two standard deviations where the stated prior does.

    Args:
        side: 1 or -1, for the side of the axis on which the hydrophone is placed.
    """

    def __init__(self, number: UncertainNumber, problem: Problem, axis: float, side: int) -> None:
        super().__init__(number, problem)
        self._axis, self._side, distance = axis, side, abs(number.start - axis)
        self.limits = 0.0, np.inf
        self.shifts_arrival, self.start = False, np.array([distance**2])
        self.prior = GaussianPrior(self.start, np.eye(1), np.array([2 * number.std * (distance + number.std)]))

    def quantity(self, value: float) -> float:
        return self._axis + self._side * math.sqrt(max(value, 0))

    def quantity_std(self, value: float, std: float) -> float:
        return abs(self.quantity(value + std) - self.quantity(value))

    def difference_step(self, values: Array) -> float:
        first = _FIRST_STEP * self.prior.std[0]
        return first if values[0] < first else super().difference_step(values)

    def limit_step(self, values: Array, target: Array) -> Array:
        return np.maximum(target, 0)


def number_parameter(number: UncertainNumber, problem: Problem) -> NumberParameter:
    mirrors = {mirror_plane(problem.shots[shot], paths[0]) for shot, paths in number.paths_by_shot.items()}
    if len(mirrors) == 1 and (mirror := mirrors.pop()) is not None:
        axis, side = mirror
        if abs(number.start - axis) < _NEAR_THE_AXIS * number.std:
            return SquaredDistanceParameter(number, problem, axis, side)
    return NumberParameter(number, problem)
