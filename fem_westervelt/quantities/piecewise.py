"""Piecewise cubic functions of pressure with their exact antiderivatives.

Every f takes this form before it is stepped, so compiled code needs to know no other.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, Sparse
from ..errors import InputError

TERMS = 5  # coefficients of the quartic antiderivative
OCTAVES = (-30, 36)  # |p| from 1e-9 to 7e10

_NODES = (1 - np.cos((np.arange(4) + 0.5) * np.pi / 4)) / 2  # Chebyshev points in (0, 1)
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_CHECKS = np.array([0.002, 0.5, 0.998])
_TOLERANCE = 1e-9
_MOST_PIECES_PER_OCTAVE = 4096


@dataclass(frozen=True, eq=False)
class Piecewise:
    """F(p) = ∫₀ᵖ f on pieces between `edges`, and on one more piece beyond each end.

    Attributes:
        edges: Increasing pressures, among them 0.
        coefficients: Shape (pieces, TERMS, columns): powers of p minus the piece's origin.
    """

    edges: Array
    coefficients: Array

    @property
    def origins(self) -> Array:
        """The end of each piece that is nearer 0, which keeps F(0) exactly 0."""
        return np.insert(self.edges, np.searchsorted(self.edges, 0.0), 0.0)

    def powers(self, pressure: Array, derivative: int) -> Sparse:
        """The matrix that takes the flattened coefficients to F (0), f (1) or f' (2) at `pressure`."""
        piece = np.searchsorted(self.edges, pressure, side="right")
        exponent = np.arange(TERMS)
        factor = np.prod([exponent - lowered for lowered in range(derivative)], axis=0)
        values, offset = np.ones((len(pressure), TERMS)), pressure - self.origins[piece]
        for term in range(derivative + 1, TERMS):  # several times as fast as **
            values[:, term] = values[:, term - 1] * offset
        columns = TERMS * piece[:, None] + exponent
        return sparse.csr_array(
            ((factor * values).ravel(), columns.ravel(), TERMS * np.arange(len(pressure) + 1)),
            shape=(len(pressure), TERMS * len(self.coefficients)),
        )

    @property
    def flat(self) -> Array:
        return self.coefficients.reshape(-1, self.coefficients.shape[2])

    def __call__(self, pressure: Array, derivative: int = 1) -> Array:
        """F (0), f (1) or f' (2), of shape (pressures, columns)."""
        return self.powers(pressure, derivative) @ self.flat

    def combined(self, weights: Array) -> "Piecewise":
        """Linear combinations of the columns; `weights` has shape (columns,) or (columns, new columns)."""
        return Piecewise(self.edges, (self.flat @ weights).reshape(len(self.coefficients), TERMS, -1))


def from_cubics(function: Callable[[Array], Array], knots: Array, extend: bool = True) -> Piecewise:
    """Represent a function that is cubic between `knots`; beyond them it is straight, or undefined."""
    edges = np.union1d(knots, [0.0])
    if extend:  # drop a knot that misses 0 only by rounding
        edges = edges[(edges == 0) | (np.abs(edges) > 1e-12 * np.ptp(edges))]
    negative = edges[1:] <= 0
    origin = np.where(negative, edges[1:], edges[:-1])
    reach = np.diff(edges) * np.where(negative, -1, 1)
    samples = function((origin[:, None] + reach[:, None] * _NODES).ravel()).reshape(len(origin), 4, -1)
    order = np.arange(4)[:, None]
    with np.errstate(all="ignore"):
        unit = _FIT @ samples  # f in powers of (p - origin) / reach
        gained = (unit / (order + 1)).sum(axis=1) * reach[:, None]
        below = np.cumsum(gained[negative][::-1], axis=0)[::-1]
        above = np.cumsum(gained[~negative], axis=0)
        at_edges = np.concatenate([below, np.zeros_like(gained[:1]), above])

        coefficients = np.zeros((len(edges) + 1, TERMS, samples.shape[2]))
        coefficients[:, 0] = np.insert(at_edges, negative.sum(), 0.0, axis=0)
        coefficients[1:-1, 1:] = unit / (order + 1) / reach[:, None, None] ** order
        for end in (0, -1):
            at_origin = edges[end] == 0  # else the edge is the far end of its piece
            value = unit[end, 0] if at_origin else unit[end].sum(axis=0)
            slope = (unit[end, 1] if at_origin else (order * unit[end]).sum(axis=0)) / reach[end]
            coefficients[end, 1:3] = (value, slope / 2) if extend else np.nan
    return Piecewise(edges, coefficients)


def tabulated(function: Callable[[Array], Array]) -> Piecewise:
    """Approximate any function by cubics, halving pieces until they match it to 1e-9.

    The pressures that a run will reach are not known beforehand, so the pieces cover every
    octave in which the function can be evaluated and resolved.
    """
    with np.errstate(all="ignore"):
        function = _on_arrays(function)
        edges = np.union1d(_octaves(function, -1.0), _octaves(function, 1.0))
        if len(edges) == 1:
            raise InputError("the nonlinearity is not finite near p = 0; check its formula.")
        left, width, octave = edges[:-1], np.diff(edges), np.arange(len(edges) - 1)
        resolved = np.ones(len(left), dtype=bool)
        knots, scale = [edges], None
        for _ in range(24):
            samples = function((left[:, None] + width[:, None] * np.r_[_NODES, _CHECKS]).ravel()).reshape(-1, 7)
            scale = np.abs(samples).max(axis=1) if scale is None else scale
            fitted = samples[:, :4] @ (np.vander(_CHECKS, 4, increasing=True) @ _FIT).T
            error = np.abs(fitted - samples[:, 4:]).max(axis=1) / (scale[octave] + 1e-5)
            rough = error > _TOLERANCE
            crowded = np.bincount(octave[rough], minlength=len(resolved)) > _MOST_PIECES_PER_OCTAVE / 2
            resolved[octave[crowded[octave] & (error > 1e-5)]] = False
            rough &= ~crowded[octave]
            if not rough.any():
                break
            middle = left[rough] + width[rough] / 2
            knots.append(middle)
            left, width, octave = (
                np.r_[left[rough], middle],
                np.tile(width[rough] / 2, 2),
                np.tile(octave[rough], 2),
            )
        low = edges[1:][~resolved & (edges[1:] <= 0)].max(initial=edges[0])
        high = edges[:-1][~resolved & (edges[1:] > 0)].min(initial=edges[-1])
        kept = np.unique(np.concatenate(knots))
        return from_cubics(function, kept[(kept >= low) & (kept <= high)], extend=False)


def _on_arrays(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The function on arrays, also where it was written for one number."""
    try:
        function(np.array([0.0, 1e-12]))
    except (TypeError, ValueError):
        return np.vectorize(function, otypes=[float])
    return lambda pressure: np.broadcast_to(np.asarray(function(pressure), dtype=float), pressure.shape)


def _octaves(function: Callable[[Array], Array], sign: float) -> list[float]:
    """0 and powers of two, out to where the function stops being defined."""

    def defined(pressure: float) -> bool:
        try:
            return bool(np.abs(function(np.array([pressure]))) < 1e100)
        except (ArithmeticError, ValueError):
            return False

    edges = [0.0, *itertools.takewhile(defined, sign * 2.0 ** np.arange(OCTAVES[0], OCTAVES[1] + 1))]
    good, bad = edges[-1], 2 * edges[-1]
    if good and not defined(bad):
        for _ in range(30):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if defined(middle) else (good, middle)
    return [*edges, good]
