"""The finite-dimensional spaces in which f is sought."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, CubicSpline

from ..arrays import Array
from ..physics.nonlinearity import Nonlinearity, from_pieces, straight_line
from ..quantities.piecewise import Piecewise, from_cubics

KINDS = ("spline", "piecewise_linear", "sine")


class Basis:
    """A set of `size` functions that vanish at 0, orthonormal in the mean square over [low, high], which holds 0.

    The kind "line" has the one function of a plain B/A, and the kind "stated" has none.

    Attributes:
        pieces: The functions, as the columns of a piecewise cubic.
        grid: Equally spaced pressures over the range.
        values: The functions at `grid`, shape (len(grid), size).
    """

    def __init__(self, kind: str, size: int, low: float, high: float) -> None:
        self.kind, self.size, self.low, self.high = kind, size, min(low, 0.0), max(high, 0.0)
        self.grid = np.linspace(self.low, self.high, max(4 * size, 240) + 1)
        functions, knots = self._sines() if kind == "sine" else self._splines(max(size, 1))
        pieces = from_cubics(functions, knots)
        triangle = np.linalg.qr(pieces(self.grid) / np.sqrt(len(self.grid)), mode="r")
        self.pieces = pieces.combined(linalg.solve_triangular(triangle, np.diag(np.sign(np.diag(triangle))))[:, :size])
        self.values = self.pieces(self.grid)

    @property
    def is_free(self) -> bool:
        """Whether f may be any function."""
        return self.kind in KINDS

    def _splines(self, size: int) -> tuple[Callable[[Array], Array], Array]:
        degree = min(3, size) if self.kind == "spline" else 1
        knots = np.linspace(self.low, self.high, size + 2 - degree)
        padded = np.r_[[self.low] * degree, knots, [self.high] * degree]
        at_zero = BSpline(padded, np.eye(size + 1), degree)(0.0)
        # The B-spline that is largest at 0 is eliminated, to make the others vanish there.
        pivot = int(at_zero.argmax())
        combinations = np.eye(size + 1) - np.outer(np.eye(size + 1)[pivot], at_zero / at_zero[pivot])
        return BSpline(padded, np.delete(combinations, pivot, axis=1), degree), knots

    def _sines(self) -> tuple[Callable[[Array], Array], Array]:
        knots = np.linspace(self.low, self.high, 8 * self.size + 65)
        wavenumbers = (np.arange(self.size) + 0.5) * np.pi / (self.high - self.low)
        waves = CubicSpline(knots, np.sin(np.outer(knots - self.low, wavenumbers)))
        return lambda pressure: waves(pressure) - waves(0.0), knots

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of the functions at `grid`, with the shape of `values`."""
        return self.pieces(self.grid, derivative=2)

    def fit(self, values: Array) -> Array:
        """Return the coefficients of the least-squares fit to values on `grid`."""
        return self.values.T @ values / len(self.grid)

    def nonlinearity(self, coefficients: Array, at_zero: float = 0.0) -> Nonlinearity:
        if self.kind == "line" and at_zero == 0:
            return straight_line(float(self.slopes[0] @ coefficients))
        pieces = self.pieces.combined(coefficients)
        constant = np.zeros_like(pieces.coefficients)
        constant[:, 0, 0], constant[:, 1, 0] = at_zero * pieces.origins, at_zero
        return from_pieces(Piecewise(pieces.edges, pieces.coefficients + constant))
