"""The directions of a tangent or an adjoint, as changes to the terms of the equation.

A direction changes F(p) and f(p) at the points where a stepper evaluates them. A map of the sound speed also changes
the mass and the loss, which acts as a source at the points of `inertia`. The tangent asks for these changes, with a
column for each direction. The adjoint adds their transposes to a gradient.
"""

import numpy as np

from ...arrays import Array
from ...fem.coefficients import Coefficients
from ...fem.system import System
from .maps import Map, MapDirections
from .tables.nodal import NodalDirections, NodalNonlinearity


class ChangesOfF:
    """Directions that perturb one medium's f, before it is scaled.

    Attributes:
        moments: The gradient so far, by the coefficients of the piecewise polynomial df.
    """

    def __init__(self, directions: NodalDirections, coefficients: Coefficients) -> None:
        self._directions, self._points = directions, coefficients.medium_slices[directions.medium]
        self._scale, self.count, self.moments = coefficients.f_scale, directions.count, directions.new_moments()

    def _scaled(self, values: Array) -> Array:
        return values if self._scale is None else np.ascontiguousarray((self._scale * values.T).T)

    def of_integral(self, pressure: Array) -> Array:
        """Return dF(p)."""
        return self._scaled(self._directions.integrals(self._points, pressure))

    def of_f(self, pressure: Array) -> Array:
        """Return df(p)."""
        result = np.zeros((len(pressure), self.count))
        result[self._points] = self._directions.pieces(pressure[self._points])
        return self._scaled(result)

    def of_source(self, taped: Array) -> Array | float:
        """Return the change of r̃, given what a step has taped for maps of the sound speed."""
        return 0.0

    def add_of_integral(self, pressure: Array, weights: Array) -> None:
        self._directions.add_moments(self._points, pressure, self._scaled(weights), self.moments)

    def add_of_f(self, pressure: Array, weights: Array) -> None:
        powers = self._directions.pieces.evaluation_matrix(pressure[self._points], 1)
        self.moments += powers.T @ self._scaled(weights)[self._points]

    def add_of_source(self, taped: Array, weights: Array) -> None:
        pass

    def gradient(self) -> Array:
        return self.moments @ self._directions.pieces.flat_coefficients


class ChangesOfMaps:
    """Directions that perturb maps, with the methods of `ChangesOfF`.

    Args:
        coefficients: The media at the points of F.
        at_mass: The media at the points of the mass. If those are others, a map of c is read at both in turn.
    """

    def __init__(
        self,
        directions: MapDirections,
        system: System,
        nonlinearity: NodalNonlinearity,
        coefficients: Coefficients,
        at_mass: Coefficients,
    ) -> None:
        self._maps, self._unscaled = directions.maps, nonlinearity.scaled(None)
        self._coefficients, self._at_mass = coefficients, at_mass
        self._scale_derivatives = [self._scale_derivative(system, changed) for changed in self._maps]
        # These have the shape (points, directions) in a tangent, and hold the gradient in an adjoint.
        self.count = directions.count if directions.columns else 1
        self._scale = np.zeros((coefficients.medium_slices[-1].stop, self.count))
        self._speed = np.zeros((at_mass.medium_slices[-1].stop, self.count))
        self._has_speed = directions.has_speed
        for changed, by, columns in zip(self._maps, self._scale_derivatives, directions.columns, strict=False):
            self._scale[coefficients.medium_slices[changed.medium]] += by[:, None] * columns[: len(by)]
            if changed.is_speed:
                speed = self._speed[at_mass.medium_slices[changed.medium]]
                speed += columns[len(columns) - len(speed) :]

    def _scale_derivative(self, system: System, changed: Map) -> Array:
        points = self._coefficients.medium_slices[changed.medium]

        def scale(change: float) -> Array:
            values = self._coefficients.shifted(changed.key, points, change).f_scale
            return np.ones(points.stop - points.start) if values is None else values[points]

        return changed.derivative(system, scale)

    def of_integral(self, pressure: Array) -> Array:
        return self._unscaled(pressure)[0, :, None] * self._scale

    def of_f(self, pressure: Array) -> Array:
        return self._unscaled(pressure)[1, :, None] * self._scale

    def of_source(self, taped: Array) -> Array | float:
        return taped[: len(self._speed), None] * self._speed if self._has_speed else 0.0

    def add_of_integral(self, pressure: Array, weights: Array) -> None:
        self._scale[:, 0] += self._unscaled(pressure)[0] * weights

    def add_of_f(self, pressure: Array, weights: Array) -> None:
        self._scale[:, 0] += self._unscaled(pressure)[1] * weights

    def add_of_source(self, taped: Array, weights: Array) -> None:
        if self._has_speed:
            self._speed[:, 0] += taped[: len(weights)] * weights

    def gradient(self) -> Array:
        parts = []
        for changed, by in zip(self._maps, self._scale_derivatives, strict=True):
            parts.append(by * self._scale[self._coefficients.medium_slices[changed.medium], 0])
            through_mass = self._speed[self._at_mass.medium_slices[changed.medium], 0]
            if changed.is_speed and self._at_mass is self._coefficients:
                parts[-1] += through_mass
            elif changed.is_speed:
                parts.append(through_mass)
        return np.concatenate(parts)


type Changes = ChangesOfF | ChangesOfMaps
