"""Piecewise cubic functions of pressure with their exact antiderivatives.

Every nonlinearity f is brought into this form before a solve, so compiled code needs to know no other.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from ..errors import InputError

TERMS = 5  # The antiderivative of a cubic has five coefficients.
OCTAVES = (-30, 36)  # These powers of two cover |p| from 1e-9 to 7e10 Pa.

# On each piece, mapped to (0, 1), a cubic interpolates at the four Chebyshev points and is checked at three others.
_NODES = (1 - np.cos((np.arange(4) + 0.5) * np.pi / 4)) / 2
_VALUES_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True))
_CHECK_POINTS = np.array([0.002, 0.5, 0.998])

_TOLERANCE = 1e-9  # The error is relative to the largest |f| in the octave, plus `_SMALLEST_SCALE`.
_SMALLEST_SCALE = 1e-5
_MAX_BISECTIONS = 24
_MAX_PIECES_PER_OCTAVE = 4096  # An octave is refined no further once a bisection would give it more new pieces.
_FALLBACK_TOLERANCE = 1e-5  # Such an octave is still used if it meets this.


@dataclass(frozen=True, eq=False)
class Piecewise:
    """One or more piecewise cubic functions f, stored as their antiderivatives F(p) = ∫₀ᵖ f.

    There is a piece between each two edges, and one more beyond each end. Each function is a column.

    Attributes:
        edges: Increasing pressures, among them 0.
        coefficients: Those of F in powers of (p - the piece's origin), of shape (pieces, TERMS, columns).
    """

    edges: Array
    coefficients: Array

    @property
    def origins(self) -> Array:
        """The end of each piece that is nearer 0. Expanding about it keeps F(0) exactly 0."""
        return np.insert(self.edges, np.searchsorted(self.edges, 0.0), 0.0)

    def evaluation_matrix(self, pressure: Array, derivative: int) -> Sparse:
        """Return the matrix that maps `flat_coefficients` to F, f or f' at the pressures, for derivative 0, 1 or 2."""
        piece = np.searchsorted(self.edges, pressure, side="right")
        exponent = np.arange(TERMS)
        factor = np.prod([exponent - lowered for lowered in range(derivative)], axis=0)
        offset = pressure - self.origins[piece]
        values = np.ones((len(pressure), TERMS))
        for term in range(derivative + 1, TERMS):  # Repeated multiplication is several times as fast as **.
            values[:, term] = values[:, term - 1] * offset
        columns = TERMS * piece[:, None] + exponent
        return sparse.csr_array(
            ((factor * values).ravel(), columns.ravel(), TERMS * np.arange(len(pressure) + 1)),
            shape=(len(pressure), TERMS * len(self.coefficients)),
        )

    @property
    def flat_coefficients(self) -> Array:
        return self.coefficients.reshape(math.prod(self.coefficients.shape[:2]), self.coefficients.shape[2])

    def __call__(self, pressure: Array, derivative: int = 1) -> Array:
        """Return F, f or f', for derivative 0, 1 or 2, with shape (pressures, columns)."""
        return self.evaluation_matrix(pressure, derivative) @ self.flat_coefficients

    def combined(self, weights: Array) -> "Piecewise":
        """Return linear combinations of the columns. `weights` has shape (columns,) or (columns, new columns)."""
        return Piecewise(self.edges, (self.flat_coefficients @ weights).reshape(len(self.coefficients), TERMS, -1))


def from_cubics(function: Callable[[Array], Array], knots: Array, extend: bool = True) -> Piecewise:
    """Return the exact representation of a function that is cubic between `knots`.

    Beyond the knots it continues along its tangent if `extend` is true, and is NaN otherwise.
    """
    edges = np.union1d(knots, [0.0])
    if extend:  # A knot that misses 0 only by rounding is dropped.
        edges = edges[(edges == 0) | (np.abs(edges) > 1e-12 * np.ptp(edges))]
    negative = edges[1:] <= 0
    origin = np.where(negative, edges[1:], edges[:-1])
    signed_width = np.diff(edges) * np.where(negative, -1, 1)
    samples = function((origin[:, None] + signed_width[:, None] * _NODES).ravel()).reshape(len(origin), 4, -1)
    power = np.arange(4)[:, None]
    with np.errstate(all="ignore"):
        cubics = _VALUES_TO_COEFFICIENTS @ samples  # These give f in powers of (p - origin) / signed_width.
        integrals = (cubics / (power + 1)).sum(axis=1) * signed_width[:, None]
        below_zero = np.cumsum(integrals[negative][::-1], axis=0)[::-1]
        above_zero = np.cumsum(integrals[~negative], axis=0)
        antiderivative_at_edges = np.concatenate([below_zero, np.zeros_like(integrals[:1]), above_zero])

        coefficients = np.zeros((len(edges) + 1, TERMS, samples.shape[2]))
        coefficients[:, 0] = np.insert(antiderivative_at_edges, negative.sum(), 0.0, axis=0)
        coefficients[1:-1, 1:] = cubics / (power + 1) / signed_width[:, None, None] ** power
        for end in (0, -1):
            if edges[end] == 0:  # The outermost edge is the origin of its piece only if it is 0.
                value, slope = cubics[end, 0], cubics[end, 1]
            else:
                value, slope = cubics[end].sum(axis=0), (power * cubics[end]).sum(axis=0)
            coefficients[end, 1:3] = (value, slope / signed_width[end] / 2) if extend else np.nan
    return Piecewise(edges, coefficients)


def approximate_by_cubics(function: Callable[[Array], Array]) -> Piecewise:
    """Approximate any function of pressure by cubics, bisecting pieces until they match it to 1e-9.

    The pressures that a run will reach are not known beforehand, so the pieces cover every octave in which the
    function can be evaluated and resolved. Beyond those the result is NaN.
    """
    with np.errstate(all="ignore"):
        function = _vectorised(function)
        edges = np.union1d(_octave_edges(function, -1.0), _octave_edges(function, 1.0))
        if len(edges) == 1:
            raise InputError("the nonlinearity is not finite near p = 0; check its formula.")
        knots, resolved = _bisect_octaves(function, edges)
        # Keep what lies between the unresolved octaves that are nearest 0 on each side.
        low = edges[1:][~resolved & (edges[1:] <= 0)].max(initial=edges[0])
        high = edges[:-1][~resolved & (edges[1:] > 0)].min(initial=edges[-1])
        return from_cubics(function, knots[(knots >= low) & (knots <= high)], extend=False)


def _bisect_octaves(function: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """Return the knots of an adaptive refinement of the octaves between `edges`, and whether each was resolved."""
    # These three arrays describe the pieces that are still to be checked.
    left, width, octave = edges[:-1], np.diff(edges), np.arange(len(edges) - 1)
    resolved = np.ones(len(left), dtype=bool)
    knots = [edges]
    scale = None
    for _ in range(_MAX_BISECTIONS):
        samples = function((left[:, None] + width[:, None] * np.r_[_NODES, _CHECK_POINTS]).ravel()).reshape(-1, 7)
        if scale is None:
            scale = np.abs(samples).max(axis=1) + _SMALLEST_SCALE
        interpolated = samples[:, :4] @ (np.vander(_CHECK_POINTS, 4, increasing=True) @ _VALUES_TO_COEFFICIENTS).T
        error = np.abs(interpolated - samples[:, 4:]).max(axis=1) / scale[octave]
        refine = error > _TOLERANCE
        too_many_pieces = np.bincount(octave[refine], minlength=len(resolved)) > _MAX_PIECES_PER_OCTAVE / 2
        resolved[octave[too_many_pieces[octave] & (error > _FALLBACK_TOLERANCE)]] = False
        refine &= ~too_many_pieces[octave]
        if not refine.any():
            break
        middle = left[refine] + width[refine] / 2
        knots.append(middle)
        left = np.r_[left[refine], middle]
        width = np.tile(width[refine] / 2, 2)
        octave = np.tile(octave[refine], 2)
    return np.unique(np.concatenate(knots)), resolved


def _vectorised(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return a version of the function that takes arrays, even if it was written for one number."""
    try:
        function(np.array([0.0, 1e-12]))
    except (TypeError, ValueError):
        return np.vectorize(function, otypes=[float])
    return lambda pressure: np.broadcast_to(np.asarray(function(pressure), dtype=float), pressure.shape)


def _octave_edges(function: Callable[[Array], Array], sign: float) -> list[float]:
    """Return 0 and the powers of two of one sign. If the function's domain ends first, bisect for that end."""

    def is_defined(pressure: float) -> bool:
        try:
            return bool(np.abs(function(np.array([pressure]))) < 1e100)
        except (ArithmeticError, ValueError):
            return False

    edges = [0.0, *itertools.takewhile(is_defined, sign * 2.0 ** np.arange(OCTAVES[0], OCTAVES[1] + 1))]
    inside, outside = edges[-1], 2 * edges[-1]
    if inside and not is_defined(outside):
        for _ in range(30):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if is_defined(middle) else (inside, middle)
    return [*edges, inside]
