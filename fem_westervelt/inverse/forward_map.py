"""The forward map, for those who bring their own method."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..parallel import WORLD, Communicator
from ..physics.nonlinearity import Nonlinearity, as_nonlinearity
from ..physics.problem import Problem
from .methods.newton import Newton
from .setup import set_up

_TOLERANCE = 1e-13


class ForwardMap:
    """From the coefficients of f to what the sensors with data would measure, with the exact discrete derivatives.

    The basis vanishes at p = 0 and is orthonormal over the pressures that the data cover. Every method is
    collective and gives the same result on all ranks. An uncertain quantity is taken at its value.

    Args:
        basis: "spline", "piecewise_linear" or "sine".
        region: Whose f is free; by default the background medium's.

    Attributes:
        data: All measurements: the hydrophones in their order, then the curves, shot after shot.
        rows: Each sensor's slice of `data`.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        basis: str = "spline",
        basis_size: int = 20,
        region: str | None = None,
        comm: Communicator = WORLD,
    ) -> None:
        settings = Newton(basis=basis, basis_size=basis_size)
        self._experiment = set_up(problem, region, comm, averages=False)
        self._basis = settings.make_basis(*self._experiment.covered)
        self._at_zero = float(self._experiment.medium.f(0.0))
        self.basis_size, self.data = basis_size, self._experiment.data
        self.rows = {series.name: series.rows for series in self._experiment.series}

    def coefficients(self, f: Nonlinearity | str | Callable[[Array], Array]) -> Array:
        """The nearest coefficients to a function."""
        return self._basis.fit(as_nonlinearity(f)(self._basis.grid) - self._at_zero)

    def nonlinearity(self, coefficients: ArrayLike) -> Nonlinearity:
        return self._basis.nonlinearity(_sized(coefficients, self.basis_size, "coefficients"), self._at_zero)

    def value(self, coefficients: ArrayLike) -> Array:
        """Shape (len(data),)."""
        return self._experiment.forward(self.nonlinearity(coefficients), {}).prediction

    def tangent(self, coefficients: ArrayLike, directions: ArrayLike) -> Array:
        """J @ directions, for one direction or a matrix of them. The identity gives the Jacobian."""
        directions = _sized(directions, self.basis_size, "directions")
        changes = self._basis.pieces.combined(directions)
        columns = self._experiment.tangent(self.nonlinearity(coefficients), {}, changes, _TOLERANCE)
        return columns.reshape(-1, *directions.shape[1:])

    def adjoint(self, coefficients: ArrayLike, weights: ArrayLike) -> Array:
        """Jᵀ @ weights, at a cost that does not depend on the size of the basis."""
        weights = _sized(weights, len(self.data), "weights")
        return self._experiment.adjoint(self.nonlinearity(coefficients), {}, self._basis.pieces, weights, _TOLERANCE)[0]

    def misfit_and_gradient(self, coefficients: ArrayLike) -> tuple[float, Array]:
        """½‖(value - data) / noise‖² and its gradient, with noise 1 where a sensor states none."""
        noise = np.concatenate([np.full(len(s.data), s.noise or 1.0) for s in self._experiment.series])

        def weights(rows: slice, prediction: Array) -> Array:
            return (prediction - self.data[rows]) / noise[rows] ** 2

        f, pieces = self.nonlinearity(coefficients), self._basis.pieces
        gradient, weighted = self._experiment.adjoint(f, {}, pieces, weights, _TOLERANCE)
        return float(np.sum((weighted * noise) ** 2) / 2), gradient


def _sized(values: ArrayLike, size: int, name: str) -> Array:
    array = np.asarray(values, dtype=float)
    if array.shape[:1] != (size,) or not np.isfinite(array).all():
        raise InputError(f"{name}: give {size} finite values, not an array of shape {array.shape}.")
    return array
