"""Projection on to the admissible set: bounds on f and on its slope."""

import numpy as np

from ..arrays import Array
from ..errors import ComputationError, InputError
from .basis import Basis


def nearest_feasible(point: Array, root: Array, rows: Array, limits: Array) -> Array:
    """Return the x = point + root @ z of least ‖z‖ that satisfies rows @ x ≤ limits.

    This least-distance problem is reduced to non-negative least squares, as Lawson and Hanson describe.
    """
    excess = rows @ point - limits
    if not (excess > 0).any():
        return point
    from scipy.optimize import nnls

    normals = rows @ root
    lengths = np.linalg.norm(normals, axis=1)
    movable = lengths > 1e-14 * lengths.max()
    normals, excess = normals[movable] / lengths[movable, None], excess[movable] / lengths[movable]
    scale = max(excess.max(), 1e-300)
    excess = np.maximum(excess, -1e100 * scale)  # A very distant limit must not overflow.
    system, right_side = np.c_[-normals, excess / scale].T, np.r_[np.zeros(root.shape[1]), 1.0]
    residual = system @ nnls(system, right_side, maxiter=30 * len(excess))[0] - right_side
    if residual[-1] > -1e-15:
        raise ComputationError("no function in the basis meets the constraints; widen the bounds or enlarge the basis.")
    return point - root @ residual[:-1] * (scale / residual[-1])


class AdmissibleSet:
    """The constraints `rows` @ coefficients ≤ `limits` that the settings ask for."""

    def __init__(
        self, bounds: tuple[float, float] | None, max_slope: float | None, basis: Basis, at_zero: float
    ) -> None:
        rows, limits = [np.zeros((0, basis.size))], [np.zeros(0)]
        if bounds is not None:
            low, high = bounds
            if not low <= at_zero <= high:
                raise InputError(f"reconstruction.bounds: must include f(0) = {at_zero:g}; widen them.")
            values = basis.pieces(np.union1d(basis.grid, basis.pieces.edges))
            rows += [values, -values]
            limits += [np.full(len(values), high - at_zero), np.full(len(values), at_zero - low)]
        if max_slope is not None:
            rows += [basis.slopes, -basis.slopes]
            limits.append(np.full(2 * len(basis.slopes), max_slope))
        self.rows, self.limits = np.concatenate(rows), np.concatenate(limits)

    def project(self, coefficients: Array) -> Array:
        """Return the coefficients of the admissible f that is nearest in the mean square."""
        return nearest_feasible(coefficients, np.eye(len(coefficients)), self.rows, self.limits)
