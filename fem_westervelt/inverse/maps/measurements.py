"""What the data say of the maps, as a few measurements with independent noise of unit size."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...arrays import Array
from ..experiment import Experiment
from ..statistics.noise import Whitening
from .jacobian import MapJacobian

_NEGLIGIBLE_INFORMATION = 3e-3  # This is the squared signal-to-noise ratio of one pixel at its stated deviation.
_ROUNDING = 1e-14


class _Shot(NamedTuple):
    """A shot's Q and R, and the Cholesky factor of the Gram matrix of Q once that is whitened."""

    of_data: slice
    basis: Array
    triangle: Array
    rows: Array


class Measurements:
    """The factorisation  whitening(J) = U rows,  where the matrix U has orthonormal columns.

    Attributes:
        whitening: The map that takes the noise of the data to unit white noise.
        rows: The shape is (measurements, pixels). There are no more measurements than pixels.
    """

    def __init__(self, experiment: Experiment, jacobian: MapJacobian, whitening: Whitening) -> None:
        self.whitening, self._jacobian = whitening, jacobian
        self._shots: list[_Shot] = []
        for shot, basis in jacobian.bases.items():
            of_data = experiment.rows_of(shot)
            whitened = _within(whitening, of_data)(jacobian.levels[of_data, None] * basis)
            self._shots.append(_Shot(of_data, basis, linalg.cholesky(whitened.T @ whitened), jacobian.rows[shot]))
        self._pivots: Array | None = None
        if jacobian.rank <= experiment.parameters.pixel_count:
            self.rows = np.concatenate([shot.triangle @ shot.rows for shot in self._shots])
        else:
            stds = np.concatenate([np.full(each.size, each.stated.std) for each in experiment.parameters.maps])
            self.rows, self._pivots = _hessian_root(self._shots, stds)
            self._triangle = self.rows[:, self._pivots]

    def of(self, whitened: Array) -> Array:
        """Return Uᵀ @ whitened, for whitened data or a matrix of them."""
        weighted = (self._jacobian.levels * self.whitening(whitened).T).T
        combined = [shot.basis.T @ weighted[shot.of_data] for shot in self._shots]
        pairs = zip(self._shots, combined, strict=True)
        if self._pivots is None:
            return np.concatenate([linalg.solve_triangular(shot.triangle, part, "T") for shot, part in pairs])
        gradient = np.sum([shot.rows.T @ part for shot, part in pairs], axis=0)
        return linalg.solve_triangular(self._triangle, gradient[self._pivots], "T", check_finite=False)

    def as_data(self, measured: Array) -> Array:
        """Return the data, not whitened, that these measurements stand for. For `rows @ change` it is J @ change."""
        if self._pivots is None:
            parts = np.split(measured, np.cumsum([len(shot.rows) for shot in self._shots[:-1]], dtype=int))
            combined = [
                linalg.solve_triangular(shot.triangle, part) for shot, part in zip(self._shots, parts, strict=True)
            ]
        else:
            change = np.zeros((self.rows.shape[1], *measured.shape[1:]))
            change[self._pivots] = linalg.solve_triangular(self._triangle, measured, check_finite=False)
            combined = [shot.rows @ change for shot in self._shots]
        data = np.zeros((len(self._jacobian.levels), *measured.shape[1:]))
        for shot, part in zip(self._shots, combined, strict=True):
            data[shot.of_data] = shot.basis @ part
        return (self._jacobian.levels * data.T).T


def _within(whitening: Whitening, rows: slice) -> Whitening:
    """Return the whitening of some consecutive groups of the data by themselves."""
    chosen = [index for index, group in enumerate(whitening.groups) if rows.start <= group.start < rows.stop]
    groups = [whitening.groups[index] for index in chosen]
    groups = [slice(group.start - rows.start, group.stop - rows.start) for group in groups]
    colours = [whitening.colours[index] for index in chosen]
    return replace(whitening, groups=groups, colours=colours, levels=whitening.levels[chosen])


def _hessian_root(shots: list[_Shot], stds: Array) -> tuple[Array, Array]:
    """Return few rows R for which RᵀR is the Gauss–Newton Hessian, and the pivots at which R is a triangle."""
    hessian = np.zeros((len(stds), len(stds)), order="F")
    for shot in (shot for shot in shots if len(shot.rows)):
        hessian = linalg.blas.dsyrk(1, (shot.triangle @ shot.rows * stds).T, 1, hessian, overwrite_c=True)
    tolerance = max(_NEGLIGIBLE_INFORMATION, _ROUNDING * hessian.max())
    factor, pivots, rank, _ = linalg.lapack.dpstrf(hessian, tolerance, overwrite_a=True)
    rows = np.triu(factor[:rank])[:, np.argsort(pivots)]
    rows /= stds
    return rows, pivots[:rank] - 1
