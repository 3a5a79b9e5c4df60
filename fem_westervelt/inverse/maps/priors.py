"""The Gaussian priors of a map about its mean. Each applies its covariance K without forming it."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import fft, linalg, ndimage, sparse

from ...arrays import Array, Sparse
from ..parameters.map import PixelGrid

_PADDING = 0.5  # Across this part of a map's extent, the longest prior that the data may choose decays to 1 or 2 %.
_VALUES_AT_ONCE = 2**19  # This bounds the temporary arrays.
_BORDER_LAYERS = 2  # Fixed points farther from the fitted ones would add next to nothing to the conditioning.
_NUGGET = 1e-9  # This part of the variance keeps the kriging regular, however long the correlation is.
_MOST_KRIGING_WEIGHTS = 2**23  # A border that would need more is thinned.


class MapPrior(Protocol):
    """A Gaussian with the mean 0 on the fitted points of a grid."""

    @property
    def variance(self) -> Array:
        """The diagonal of K."""

    def times(self, vectors: Array) -> Array:
        """Return K @ vectors, for a matrix of the shape (pixels, columns)."""

    def draws(self, generator: np.random.Generator, count: int) -> Array:
        """Return independent samples as the columns of a matrix."""


class SmoothPrior:
    """A stationary Matérn process, whose covariance is a convolution on a larger, periodic grid.

    Its order is ν = 2 - dimension / 2, so that its power spectrum is proportional to 1 / (2ν + k² length²)².

    If it `is_continuous`, it is conditioned to vanish at the fixed points that border the fitted ones, so that the map
    joins its surroundings without a jump. It is then the stationary process less its kriging from those points.

    Attributes:
        length: The correlation length in metres.
        strength: The standard deviation of the stationary process.
        spectrum: The variance of each Fourier mode, for half of the wavenumbers along the last axis.
    """

    def __init__(self, grid: PixelGrid, length: float, strength: float, is_continuous: bool = False) -> None:
        self.length, self.strength = length, strength
        padding = int(_PADDING * np.clip(round(8 * length / grid.extent), 1, 6) * grid.extent / grid.spacing)
        self._shape = [fft.next_fast_len(count + padding, real=True) for count in grid.is_fitted.shape]
        self._axes, self._size = tuple(range(1, 1 + len(self._shape))), int(np.prod(self._shape))
        self._fitted = np.ravel_multi_index(np.nonzero(grid.is_fitted), self._shape)
        is_near = ndimage.maximum_filter(grid.is_fitted, 1 + 2 * _BORDER_LAYERS, mode="constant")
        border = np.asarray(np.ravel_multi_index(np.nonzero(is_near & ~grid.is_fitted & is_continuous), self._shape))
        self._border = border[:: 1 + len(border) * len(self._fitted) // _MOST_KRIGING_WEIGHTS]
        wavenumbers = np.ix_(*(2 * np.pi * fft.fftfreq(count, grid.spacing) for count in self._shape))
        spectrum = (4 - len(self._shape) + sum((length * k) ** 2 for k in wavenumbers)) ** -2.0
        self.spectrum = (strength**2 * spectrum / np.mean(spectrum))[..., : self._shape[-1] // 2 + 1]

    @property
    def variance(self) -> Array:
        removed = np.sum(self._kriging_weights * self._covariance_with_border(self._fitted), axis=1)
        return np.maximum(self.strength**2 - removed, _NUGGET * self.strength**2)

    def times(self, vectors: Array) -> Array:
        products = np.empty(vectors.shape[::-1])
        for batch in _batches(vectors.shape[1], self._size):
            products[batch] = self._images(self._transformed(vectors.T[batch]) * self.spectrum)[:, self._fitted]
        return products.T

    def power(self, rows: Array) -> Array:
        """Return the power of some rows in each mode, such that the trace of rows K rowsᵀ is Σ spectrum · power."""
        power = np.zeros(self.spectrum.shape)
        for batch in _batches(len(rows), self._size):
            power += np.sum(np.abs(self._transformed(rows[batch].astype(np.float32))) ** 2, axis=0)
        power[..., 1 : (self._shape[-1] + 1) // 2] *= 2  # These modes stand for their mirror images too.
        return power

    def draws(self, generator: np.random.Generator, count: int) -> Array:
        draws = np.empty((count, len(self._fitted)))
        for batch in _batches(count, self._size):
            white = generator.standard_normal((len(draws[batch]), *self._shape))
            images = self._images(fft.rfftn(white, axes=self._axes, norm="ortho") * np.sqrt(self.spectrum))
            draws[batch] = images[:, self._fitted] - images[:, self._border] @ self._kriging_weights.T
        return draws.T

    @cached_property
    def _kriging_weights(self) -> Array:
        """The matrix from the values on the border to their best estimate of the pixels, shape (pixels, border)."""
        within, across = self._covariance_with_border(self._border), self._covariance_with_border(self._fitted)
        within += _NUGGET * self.strength**2 * np.eye(len(within))
        return linalg.cho_solve(linalg.cho_factor(within), across.T).T if len(within) else across

    def _covariance_with_border(self, points: Array) -> Array:
        pairs = zip(np.unravel_index(points, self._shape), np.unravel_index(self._border, self._shape), strict=True)
        # A negative lag counts from the end of its axis, as the periodic grid requires.
        return fft.irfftn(self.spectrum, self._shape)[*(np.subtract.outer(*pair, dtype=np.int32) for pair in pairs)]

    def _transformed(self, rows: Array) -> Array:
        images = np.zeros((len(rows), self._size), rows.dtype)
        images[:, self._fitted], images[:, self._border] = rows, -rows @ self._kriging_weights
        return fft.rfftn(images.reshape(-1, *self._shape), axes=self._axes, norm="ortho")

    def _images(self, spectra: Array) -> Array:
        return fft.irfftn(spectra, self._shape, self._axes, "ortho").reshape(-1, self._size)


class EdgePrior:
    """A Markov random field whose differences between neighbours are small, except across the edges that it knows.

    Its precision is K⁻¹ = I / pixel_std² + Dᵀ diag(1 / step_variances) D, for the matrix D of `PixelDifferences`.
    """

    def __init__(self, differences: Sparse, step_variances: Array, pixel_std: float) -> None:
        from scipy.sparse.linalg import splu  # It is slow to load, and few fits need it.

        self._size = differences.shape[1]
        weighted = sparse.diags_array(step_variances**-0.5) @ differences
        self._root = sparse.vstack([sparse.eye_array(self._size) / pixel_std, weighted], format="csr")
        precision = sparse.csc_matrix(self._root.T @ self._root)
        self._factor = splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @cached_property
    def variance(self) -> Array:
        variance = np.empty(self._size)
        for batch in _batches(self._size, self._size):
            variance[batch] = np.diag(self.times(np.eye(self._size, len(variance[batch]), -batch.start))[batch])
        return variance

    def times(self, vectors: Array) -> Array:
        return self._factor.solve(np.asarray(vectors, dtype=float))

    def draws(self, generator: np.random.Generator, count: int) -> Array:
        return self.times(self._root.T @ generator.standard_normal((self._root.shape[0], count)))


class PixelDifferences:
    """The steps of a map between neighbouring points of its grid, including those to the fixed points around it.

    Attributes:
        differences: The matrix from a map's departure from its mean to the steps, with the shape (steps, pixels).
    """

    def __init__(self, grid: PixelGrid) -> None:
        is_fitted = grid.is_fitted.ravel()
        numbers, identity = np.arange(is_fitted.size).reshape(grid.is_fitted.shape), sparse.eye_array(is_fitted.size)
        along_axes = []
        for axis in range(numbers.ndim):
            before, after = (np.delete(numbers, end, axis).ravel() for end in (-1, 0))
            kept = is_fitted[before] | is_fitted[after]
            along_axes.append(identity.tocsr()[after[kept]] - identity.tocsr()[before[kept]])
        on_grid = sparse.vstack(along_axes, format="csr")
        self.differences, self._midpoints = on_grid[:, np.flatnonzero(is_fitted)], abs(on_grid) / 2
        axes = np.repeat(np.arange(numbers.ndim), [matrix.shape[0] for matrix in along_axes])
        self._is_along = axes[:, None] == np.arange(numbers.ndim)

    def gradient_norms(self, departure: Array) -> Array:
        """Return the norm of the gradient at each step, per pixel. Its other components are those of nearby steps."""
        squares = (self.differences @ departure) ** 2
        nearby = self._midpoints @ (self._midpoints.T @ (squares[:, None] * self._is_along))
        return np.sqrt(squares + np.sum(nearby * ~self._is_along, axis=1))


def _batches(count: int, size_of_each: int) -> list[slice]:
    step = max(1, _VALUES_AT_ONCE // size_of_each)
    return [slice(first, first + step) for first in range(0, count, step)]
