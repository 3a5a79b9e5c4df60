"""Dispersion analysis of spectral elements on a line of equal cells. `phase` is kh, the phase across one cell."""

import functools
import math

import basix
import numpy as np
from scipy import special

from ..arrays import Array

_PHASES_PER_NODE = np.geomspace(1e-3, math.pi, 400)  # The error of approximating a sine is tabulated at these.


@functools.cache
def lobatto(degree: int) -> tuple[Array, Array, Array]:
    """Return the increasing Gauss–Lobatto points on [0, 1], their weights, and their differentiation matrix."""
    interval = basix.CellType.interval
    points, weights = basix.make_quadrature(interval, 2 * degree - 1, basix.QuadratureType.gll)
    order = np.argsort(points[:, 0])
    element = basix.create_element(basix.ElementFamily.P, interval, degree, basix.LagrangeVariant.gll_warped)
    derivative = element.tabulate(1, points[order])[1, :, :, 0][:, np.argsort(element.points[:, 0])]
    return points[order, 0], weights[order], derivative


def condensed_stiffness(degree: int, phase: Array, stretch: Array) -> Array:
    """Return each cell's dynamic stiffness K - (kh)² M with its inner nodes eliminated, shape (..., 2, 2).

    The last axis of `stretch` holds the complex stretch of the coordinate at each node of the cell.
    """
    _, weights, derivative = lobatto(degree)
    matrix = (derivative.T * (weights / stretch)[..., None, :]) @ derivative
    matrix = matrix - (phase[..., None] ** 2 * weights * stretch)[..., None] * np.eye(degree + 1)
    ends, inner = matrix[..., ::degree, :], matrix[..., 1:-1, :]
    return ends[..., ::degree] - ends[..., 1:-1] @ np.linalg.solve(inner[..., 1:-1], inner[..., ::degree])


@functools.cache
def fastest_mode(degree: int) -> float:
    """Return the highest eigenfrequency of a cell, as ωh/c."""
    _, weights, derivative = lobatto(degree)
    return float(np.linalg.norm(np.sqrt(weights)[:, None] * derivative / np.sqrt(weights), 2))


def _dispersion_constant(degree: int) -> float:
    """Return C in the leading term C (kh)^(2 degree) of the wavenumber's relative error."""
    return (math.factorial(degree) / math.factorial(2 * degree)) ** 2 / (2 * degree * (2 * degree + 1))


def phase_per_cell(degree: int, error: float) -> float:
    """Return the phase at which the wavenumber has this relative error, but keep at least four nodes a wavelength."""
    return min((error / _dispersion_constant(degree)) ** (1 / (2 * degree)), 2 * np.pi * degree / 4)


def wavenumber_error(degree: int, phase: Array) -> Array:
    """Return the wavenumber's relative error: its leading term, with the first correction from its Bessel functions."""
    phase = np.minimum(phase, np.pi * degree)
    return _dispersion_constant(degree) * phase ** (2 * degree) * np.exp(-(phase**2) / (4 * (2 * degree + 3)))


def shape_error(degree: int, phase: Array) -> Array:
    """Return the relative L2 error of the best approximation of a wave by a polynomial in each cell."""
    return np.interp(phase / degree, _PHASES_PER_NODE, _legendre_tails(degree), left=0, right=1)


@functools.cache
def _legendre_tails(degree: int) -> Array:
    """Return the norm of the terms beyond `degree` in the Legendre series of exp(ikx), at the tabulated phases."""
    orders = degree + np.arange(1, 20)[:, None]
    return np.sqrt(((2 * orders + 1) * special.spherical_jn(orders, _PHASES_PER_NODE * degree / 2) ** 2).sum(axis=0))
