"""The forward map, for those who bring their own method."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError, require_type
from ..parallel import WORLD, Communicator
from ..physics.nonlinearity import Nonlinearity, as_nonlinearity
from ..physics.problem import Problem
from ..quantities.real import require_real
from ..simulation.steady_end import with_settled_ends
from . import derivatives
from .maps.derivatives import map_adjoint, map_tangent
from .methods.newton import Newton
from .parameters.map import map_parameters
from .setup import requested_model, set_up

_TOLERANCE = 1e-13  # Iterative solves are this tight, so that a user's Taylor and dot-product tests hold.


class ForwardMap:
    """The map from the coefficients of f to what the sensors with data would measure, with its exact derivatives.

    The basis vanishes at p = 0 and is orthonormal over the pressures that the data cover. Every method is
    collective and gives the same result on all ranks. An uncertain quantity is taken at its value. It uses finite
    elements, unless `solver.forward_model` is "one_way".

    If the problem has unknown maps, f stays as it is stated. The coefficients are then the maps' values at their fitted
    points, in SI units, one map after another.

    Where the wave cannot be solved with some coefficients, as when f reaches 1, a method raises `ComputationError` on
    all ranks. The map stays usable, so an optimiser can catch the error and try a shorter step.

    Args:
        basis: "spline", "piecewise_linear" or "sine".
        basis_size: The number of coefficients.
        region: The region whose f is free. By default it is the background medium.

    Attributes:
        data: All measurements: the traces, the values of scans and then the curves, shot after shot.
        rows: Each sensor's slice of `data`.
        start: The coefficients of the medium's own f, or the means of the maps' priors.
        maps, points: Each unknown map's slice of the coefficients, and the coordinates of those, by its path.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        basis: str = "spline",
        basis_size: int = 20,
        region: str | int | None = None,
        comm: Communicator = WORLD,
    ) -> None:
        require_type(problem, "problem", Problem)
        settings = Newton(basis=basis, basis_size=basis_size, region=region)
        if map_parameters(problem):
            if (basis, basis_size, region) != ("spline", 20, None):
                raise InputError(
                    "basis, basis_size and region: apply to f, and the problem has unknown maps; remove them."
                )
            settings = Newton(model="stated")
        requested = requested_model(problem)
        forward_model = "finite_element" if requested == "auto" else requested
        self._experiment, _ = set_up(with_settled_ends(problem, comm), settings, forward_model, comm, only_f=True)
        parameters = self._experiment.parameters
        self._f, self.start = parameters.nonlinearity, parameters.start.copy()
        self.basis_size, self.data = len(self.start), self._experiment.data
        self.maps = {each.name: part for each, part in parameters.maps.items()}
        self.points = {each.name: each.grid.points[each.grid.is_fitted.ravel()] for each in parameters.maps}
        self.rows = {observation.name: observation.rows for observation in self._experiment.observations}

    def coefficients(self, f: Nonlinearity | str | Callable[[Array], Array]) -> Array:
        """Return the coefficients of the member of the basis that is nearest to a function."""
        self._refuse_maps()
        return self._f.basis.fit(as_nonlinearity(f)(self._f.basis.grid) - self._f.medium.f(0.0))

    def nonlinearity(self, coefficients: ArrayLike) -> Nonlinearity:
        """Return the f that has these coefficients."""
        self._refuse_maps()
        return self._f.function(self._checked(coefficients))

    def value(self, coefficients: ArrayLike) -> Array:
        """Return the predicted data, with the shape of `data`."""
        return self._experiment.predict(self._checked(coefficients)).prediction

    def tangent(self, coefficients: ArrayLike, directions: ArrayLike) -> Array:
        """Return J @ directions, for one direction or a matrix of them. The identity gives the Jacobian."""
        directions = _sized(directions, self.basis_size, "directions")
        experiment, values = self._experiment, self._checked(coefficients)
        if self.maps:
            is_linear = all(observation.is_linear for observation in experiment.observations)
            solution = None if is_linear else experiment.predict(values)
            columns = map_tangent(experiment, values, solution, directions.reshape(len(directions), -1), _TOLERANCE)
        else:
            columns = derivatives.tangent(experiment, values, self._f.basis.pieces.combined(directions), _TOLERANCE)
        return columns.reshape(-1, *directions.shape[1:])

    def adjoint(self, coefficients: ArrayLike, weights: ArrayLike) -> Array:
        """Return Jᵀ @ weights, at a cost that does not depend on the size of the basis."""
        weights = _sized(weights, len(self.data), "weights")
        return self._adjoint(coefficients, weights)[0]

    def misfit_and_gradient(self, coefficients: ArrayLike) -> tuple[float, Array]:
        """Return ½‖(value - data) / noise‖² and its gradient, with noise 1 where a sensor states none."""
        observations = self._experiment.observations
        noise = np.concatenate(
            [np.full(len(observation.data), observation.noise or 1.0) for observation in observations]
        )

        def weights(rows: slice, prediction: Array) -> Array:
            return (prediction - self.data[rows]) / noise[rows] ** 2

        gradient, weighted = self._adjoint(coefficients, weights)
        return float(np.sum((weighted * noise) ** 2) / 2), gradient

    def _adjoint(self, coefficients: ArrayLike, weights: derivatives.Weights) -> tuple[Array, Array]:
        if self.maps:
            shares, weights = map_adjoint(self._experiment, self._checked(coefficients), weights, _TOLERANCE)
            return np.sum(list(shares.values()), axis=0), weights
        return derivatives.adjoint(
            self._experiment, self._checked(coefficients), self._f.basis.pieces, weights, _TOLERANCE
        )

    def _refuse_maps(self) -> None:
        if self.maps:
            raise InputError("the coefficients are those of the unknown maps, and not of f; see maps and points.")

    def _checked(self, coefficients: ArrayLike) -> Array:
        return _sized(coefficients, self.basis_size, "coefficients")


def _sized(values: ArrayLike, size: int, name: str) -> Array:
    array = np.asarray(require_real(values, f"{name}:"), dtype=float)
    if array.shape[:1] != (size,) or not np.isfinite(array).all():
        raise InputError(f"{name}: give {size} finite values, not an array of shape {array.shape}.")
    return array
