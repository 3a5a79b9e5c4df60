"""What the data say of the maps, as a few measurements with independent noise of unit size."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ...arrays import Array
from ..experiment import Experiment
from ..statistics.noise import Whitening
from .jacobian import MapJacobian

_NEGLIGIBLE_INFORMATION = 3e-3  # This is the squared signal-to-noise ratio of one pixel at its stated deviation.
_ROUNDING = 1e-14


class Measurements:
    """The factorisation  whitening(J) = U rows,  where the matrix U has orthonormal columns.

    Attributes:
        whitening: The map that takes the noise of the data to unit white noise.
        rows: The shape is (measurements, pixels). There are no more measurements than pixels.
    """

    def __init__(self, experiment: Experiment, jacobian: MapJacobian, whitening: Whitening) -> None:
        self.whitening, self._jacobian = whitening, jacobian
        self._shots: list[tuple[slice, slice, Array, Array]] = []
        rows = np.empty((sum(map(len, jacobian.rows.values())), experiment.parameters.pixel_count))
        for shot, basis in jacobian.bases.items():
            of_data, first = experiment.rows_of(shot), self._shots[-1][1].stop if self._shots else 0
            whitened = _within(whitening, of_data)(jacobian.levels[of_data, None] * basis)
            triangle, of_rank = linalg.cholesky(whitened.T @ whitened), slice(first, first + basis.shape[1])
            rows[of_rank] = triangle @ jacobian.rows[shot]
            self._shots.append((of_data, of_rank, basis, triangle))
        self._rank, self._reduction = len(rows), None
        if len(rows) > rows.shape[1]:
            stds = np.concatenate([np.full(each.size, each.stated.std) for each in experiment.parameters.maps])
            rows, self._reduction = _reduced(rows, stds)
        self.rows = rows

    def of(self, whitened: Array) -> Array:
        """Return Uᵀ @ whitened, for whitened data or a matrix of them."""
        weighted = (self._jacobian.levels * self.whitening(whitened).T).T
        measured = np.empty((self._rank, *whitened.shape[1:]))
        for of_data, of_rank, basis, triangle in self._shots:
            measured[of_rank] = linalg.solve_triangular(triangle, basis.T @ weighted[of_data], trans="T")
        return measured if self._reduction is None else self._reduction @ measured

    def as_data(self, measured: Array) -> Array:
        """Return the data, not whitened, that these measurements stand for. For `rows @ change`, that is J @ change."""
        measured = measured if self._reduction is None else self._reduction.T @ measured
        data = np.zeros((len(self._jacobian.levels), *measured.shape[1:]))
        for of_data, of_rank, basis, triangle in self._shots:
            data[of_data] = basis @ linalg.solve_triangular(triangle, measured[of_rank])
        return (self._jacobian.levels * data.T).T


def _within(whitening: Whitening, rows: slice) -> Whitening:
    """Return the whitening of some consecutive groups of the data by themselves."""
    chosen = [index for index, group in enumerate(whitening.groups) if rows.start <= group.start < rows.stop]
    groups = [whitening.groups[index] for index in chosen]
    groups = [slice(group.start - rows.start, group.stop - rows.start) for group in groups]
    colours = [whitening.colours[index] for index in chosen]
    return replace(whitening, groups=groups, colours=colours, levels=whitening.levels[chosen])


def _reduced(rows: Array, stds: Array) -> tuple[Array, Array]:
    """Return V @ rows and V, whose few orthonormal rows keep all information, by a pivoted Cholesky factorisation."""
    hessian = rows.T @ rows * np.outer(stds, stds)
    tolerance = max(_NEGLIGIBLE_INFORMATION, _ROUNDING * hessian.max())
    factor, pivots, rank, _ = linalg.lapack.dpstrf(hessian, tolerance, overwrite_a=True)
    factor, pivots = np.triu(factor[:rank]), pivots - 1
    reduction = linalg.solve_triangular(factor[:, :rank], (rows[:, pivots[:rank]] * stds[pivots[:rank]]).T, trans="T")
    return factor[:, np.argsort(pivots)] / stds, reduction
