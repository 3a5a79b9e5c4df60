"""What spectral elements do to a wave along one line of equal cells. `phase` is kh, the phase across a cell."""

import functools
import math

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from ..arrays import Array

_TABLE = np.geomspace(1e-3, math.pi, 400)  # phase for each node


@functools.cache
def lobatto(degree: int) -> tuple[Array, Array, Array]:
    """The Gauss–Lobatto points on [0, 1], their weights, and the matrix that differentiates at them."""
    polynomial = legendre.Legendre.basis(degree)
    points = np.r_[-1, polynomial.deriv().roots().real, 1]
    values = polynomial(points)
    derivative = values[:, None] / values / (points[:, None] - points + np.eye(degree + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    return (points + 1) / 2, 1 / (degree * (degree + 1) * values**2), 2 * derivative


def condensed(degree: int, phase: Array, stretch: Array) -> Array:
    """Each cell's dynamic stiffness between its two ends, shape (..., 2, 2). `stretch` has an axis of nodes."""
    _, weights, derivative = lobatto(degree)
    matrix = (derivative.T * (weights / stretch)[..., None, :]) @ derivative
    matrix = matrix - (phase[..., None] ** 2 * weights * stretch)[..., None] * np.eye(degree + 1)
    outer, inner = matrix[..., ::degree, :], matrix[..., 1:-1, :]
    return outer[..., ::degree] - outer[..., 1:-1] @ np.linalg.solve(inner[..., 1:-1], inner[..., ::degree])


@functools.cache
def fastest_mode(degree: int) -> float:
    """The highest ωh/c that the line can hold."""
    _, weights, derivative = lobatto(degree)
    return float(np.linalg.norm(np.sqrt(weights)[:, None] * derivative / np.sqrt(weights), 2))


def _leading_term(degree: int) -> float:
    return (math.factorial(degree) / math.factorial(2 * degree)) ** 2 / (2 * degree * (2 * degree + 1))


def phase_per_cell(degree: int, error: float) -> float:
    """The phase at which the wavenumber has this relative error, to leading order."""
    return min((error / _leading_term(degree)) ** (1 / (2 * degree)), 2 * np.pi * degree / 4)


def wavenumber_error(degree: int, phase: Array) -> Array:
    """Relative. The leading term, with the first correction of the Bessel functions that it stands for."""
    phase = np.minimum(phase, np.pi * degree)
    return _leading_term(degree) * phase ** (2 * degree) * np.exp(-(phase**2) / (4 * (2 * degree + 3)))


def shape_error(degree: int, phase: Array) -> Array:
    """The part of a sine that no polynomial of this degree can follow."""
    return np.interp(phase / degree, _TABLE, _shape_errors(degree), left=0, right=1)


@functools.cache
def _shape_errors(degree: int) -> Array:
    orders = degree + np.arange(1, 20)[:, None]
    return np.sqrt(((2 * orders + 1) * special.spherical_jn(orders, _TABLE * degree / 2) ** 2).sum(axis=0))
