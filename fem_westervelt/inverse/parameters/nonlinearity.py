"""The nonlinearity f as a `Parameter`."""

from collections.abc import Collection

import numpy as np

from ...arrays import Array
from ...models.protocol import Variation
from ...physics.local import medium_indices
from ...physics.medium import Medium
from ...physics.nonlinearity import Nonlinearity, pieces_of
from ...physics.problem import Problem
from ...physics.uncertain_numbers import ActsOn, UncertainNumber
from ..basis import Basis
from ..projection import AdmissibleSet
from .protocol import GaussianPrior, Parameter

# The prior deviation of the straight line, as f at the highest pressure. It is so wide that it never biases B/A.
_WIDE = 1.0
_SAMPLES_ACROSS = 15


def central_medium(problem: Problem, index: int) -> Medium:
    """Return one of the problem's media. If it varies, return the uniform one that it is at its most central point."""
    medium, (low, high) = problem.media[index], problem.mesh.corners
    if not medium.varying_keys:
        return medium
    fractions = (np.argwhere(np.ones([_SAMPLES_ACROSS] * len(low))) + 0.5) / _SAMPLES_ACROSS
    points = low + fractions[np.argsort(np.linalg.norm(fractions - 0.5, axis=1))] * (high - low)
    inside = points[medium_indices(problem, points) == index]
    return medium.local(inside[0]) if len(inside) else medium.extremes(problem.mesh.corners)[0]


class NonlinearityParameter(Parameter):
    """The coefficients of f - f(0) in a basis, where f(0) is that of the first guess.

    `prior` is that of its straight line. Newton's method adds a `MaternPrior` for the rest. With an empty
    basis, f stays as the medium states it.

    Attributes:
        path: The dotted path of the medium whose f is sought.
        medium: That medium as it was stated, or its `central_medium`.
        has_b_over_a: Whether ρc² is known and uniform, so that a slope of f stands for one B/A.
        stated_b_over_a: The medium's B/A, if it was given with a ±. It is then the prior of the line.
    """

    acts_on = ActsOn.SYSTEM

    def __init__(
        self,
        path: str,
        shot: Problem,
        index: int,
        shots: Collection[str],
        basis: Basis,
        bounds: tuple[float, float] | None,
        max_slope: float | None,
        stated_b_over_a: UncertainNumber | None,
    ) -> None:
        medium = central_medium(shot, index)
        self.has_b_over_a = medium.density is not None and not {"density", "sound_speed"} & {
            *shot.media[index].varying_keys
        }
        self.path, self.medium, self.basis, self.stated_b_over_a = path, medium, basis, stated_b_over_a
        self.name, self.size, self.shots = f"{path}.nonlinearity", basis.size, shots
        self.bounds = bounds
        self._at_zero = 0.0 if basis.kind == "line" else float(medium.f(0.0))
        self.admissible = AdmissibleSet(bounds, max_slope, basis, self._at_zero)
        first_guess = pieces_of(medium.f)(basis.grid)[:, 0] - self._at_zero
        self.start = self.admissible.project(basis.fit(np.nan_to_num(first_guess)))

        highest = np.abs(basis.grid).max()
        line, mean, std = basis.fit(basis.grid / highest), 0.0, _WIDE
        if stated_b_over_a is not None:
            scale = highest / (medium.rho * medium.sound_speed**2)
            mean, std = (2 + stated_b_over_a.start) * scale, stated_b_over_a.std * scale
        self.prior = GaussianPrior(mean * line, line[:, None][:, : self.size], np.array([std])[: self.size])

    @property
    def mean_slope(self) -> Array:
        """The row that takes the coefficients to the slope of the straight line nearest to f."""
        grid = self.basis.grid
        return grid @ self.basis.values / (grid @ grid)

    def function(self, values: Array) -> Nonlinearity:
        return self.basis.nonlinearity(values, self._at_zero) if self.size else self.medium.f

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        return Variation(self.function(values), variation.changes) if self.size else variation

    def inequalities(self) -> tuple[Array, Array]:
        return self.admissible.rows, self.admissible.limits
