"""The derivatives of all traces with respect to all pixels of a map, for the price of a few solves.

A change of B/A or of c at a point is a source there, which is proportional to F or to the field. By reciprocity its
effect on a hydrophone is that source times the hydrophone's Green's function, frequency by frequency. The Green's
functions of all hydrophones are marched backwards together, through the screens but without F, in single precision and
only at the frequencies that carry a source.

The result is approximate, so it suits a Gauss–Newton Hessian. The gradient should come from the adjoint.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ..records import SensorRecord
from .marching import Marcher, Stage, real_product
from .screens import DELAY, STRENGTH, Map, Slab, simpson_weights
from .window import PASS_BAND, low_pass

_ROWS = {"b_over_a": STRENGTH, "sound_speed": DELAY}  # the row of a screen through which each map mainly acts
_CHUNK_BYTES = 4e7  # of the sensitivities on the lattice, for the hydrophones that are treated together


class TraceJacobian(NamedTuple):
    """The derivative of the trace in column h of a record is `waveforms.traces[:, h] @ weights[h]`.

    Attributes:
        waveforms: Like a tangent, with a column for each term.
        weights: Shape (hydrophones, terms, pixels), in single precision. The pixels of the maps follow one another.
    """

    waveforms: SensorRecord
    weights: Array


def born_weights(
    marcher: Marcher, stages: Sequence[Stage], pixels: Mapping[Map, Sparse], tolerance: float
) -> tuple[Array, Array]:
    """Return the spectra of the terms, shape (terms, frequencies), and `TraceJacobian.weights`."""
    assert marcher.screens
    slabs, lattice = marcher.screens.slabs, marcher.screens.lattice
    # The last stage at each plane has the most accurate field.
    by_slot = {(stage.screen.slab, stage.screen.slot): stage for stage in stages if stage.screen}
    planes = [[by_slot[place, slot] for slot in range(len(slab.planes))] for place, slab in enumerate(slabs)]
    sources = {key: _sources(marcher, planes, key) for _, key in pixels}
    count = max(_band(each, tolerance) for each in sources.values())
    sources = {key: [part[..., :count].astype(np.complex64) for part in each] for key, each in sources.items()}
    starts = np.cumsum([0, *(matrix.shape[1] for matrix in pixels.values())])
    projections = [
        [_Projection(slab, lattice.across, key, matrix) if medium == slab.medium else None for slab in slabs]
        for (medium, key), matrix in pixels.items()
    ]

    weights = np.zeros((marcher.receiver_count, 2 * count, starts[-1]), dtype=np.float32)
    size = max(1, int(_CHUNK_BYTES / (8 * count * len(lattice.depths) * len(lattice.laterals))))
    greens = _Greens(marcher, planes, count)
    for first in range(0, len(weights), size):
        chunk = weights[first : first + size]
        for place, functions in greens.of(np.arange(first, first + len(chunk))):
            for (_, key), of_slabs, start in zip(pixels, projections, starts, strict=False):
                if (projection := of_slabs[place]) is not None and projection.matrix.nnz:
                    products = (functions * sources[key][place][:, :, None]).view(np.float32)
                    part = projection(products.reshape(*products.shape[:2], -1))
                    chunk[..., start : start + len(part)] += part.T.reshape(len(chunk), 2 * count, -1)
    # A term is the real or the imaginary part at one frequency. A sharp end of the band would ring.
    spectra = np.kron(np.diag(low_pass(count) if count < marcher.frequency_count else np.ones(count)), [[1], [1j]])
    return spectra, weights


def _sources(marcher: Marcher, planes: list[list[Stage]], key: str) -> list[Array]:
    """Return the derivative of G with respect to a map's row, for each slab, shape (planes, points, frequencies)."""
    assert marcher.screens
    if key == "b_over_a":
        return [marcher.to_spectrum(np.array([stage.integral for stage in each]) * marcher.decay) for each in planes]
    pairs = zip(planes, marcher.screens.slabs, strict=True)
    return [np.array([stage.field for stage in each]) * slab.spectra[0] for each, slab in pairs]


def _band(sources: list[Array], tolerance: float) -> int:
    """Return how many frequencies hold all but a part of the effect of some sources, which grows with the frequency."""
    power = sum(np.square(np.abs(each)).sum(axis=(0, 1)) for each in sources) * np.arange(sources[0].shape[-1]) ** 2
    needed = np.count_nonzero(np.cumsum(power[::-1]) > tolerance**2 * power.sum())
    return int(np.clip(math.ceil(needed / ((1 + PASS_BAND) / 2)), 1, len(power)))


class _Greens:
    """The linear maps from G at each plane to the spectra at the hydrophones, by the split-step method."""

    def __init__(self, marcher: Marcher, planes: list[list[Stage]], count: int) -> None:
        assert marcher.screens
        self._marcher, self._count = marcher.in_single_precision(), count
        self._lengths = [simpson_weights(slab.planes).astype(np.float32) for slab in marcher.screens.slabs]
        self._screens = []
        for segment, lengths, stages in zip(marcher.segments, self._lengths, planes, strict=True):
            factors = np.array([stage.screen.factor()[:, :count] for stage in stages if stage.screen])
            # Along the axis a screen multiplies by the exponential of this. Its mean over the screen is (eᶻ - 1)/z.
            exponents = (lengths[:, None, None] * segment.coupling[0, :count] * factors).astype(np.complex64)
            means = np.exp(exponents / 2) * (1 + exponents**2 / 24)
            self._screens.append((means[:, :, None], factors.astype(np.complex64)[:, :, None]))

    def of(self, receivers: Array) -> Iterator[tuple[int, Array]]:
        """Yield each slab's index from the last, and its functions, shape (planes, points, receivers, frequencies)."""
        marcher, band = self._marcher, slice(self._count)
        state = np.zeros((len(marcher.analysis), len(receivers), self._count), dtype=np.complex64)

        def product(matrix: Array, field: Array) -> Array:
            return real_product(matrix, field.reshape(len(field), -1)).reshape(field.shape)

        for place, segment in reversed(list(enumerate(marcher.segments))):
            (means, factors), lengths = self._screens[place], self._lengths[place]
            functions = np.empty((len(lengths), *state.shape), dtype=np.complex64)
            for slot in reversed(range(len(lengths))):
                step = segment.steps[(slot - 1) // 2]
                if slot and slot % 2 == 0:
                    state += (step.mode_weights.T @ (step.receivers[:, None] == receivers))[..., None]
                fed = state * (lengths[slot] * segment.coupling[:, None, band])
                np.multiply(product(marcher.analysis.T, fed), means[slot], out=functions[slot])
                state += product(marcher.synthesis.T, functions[slot] * factors[slot])
                if slot:
                    state *= step.half_propagator[:, None, band]
            yield place, functions
            if segment.transmission is not None:
                state *= segment.transmission[:, None, band]


class _Projection:
    """The transpose of the map from pixels to one row of a slab's screens, on the part of the lattice that has pixels."""

    def __init__(self, slab: Slab, across: Array, key: str, pixels: Sparse) -> None:
        term, laterals = slab.terms[_ROWS[key]], across.shape[1]
        derivative = term.derivatives.get(key, np.zeros_like(term.values))
        within = sparse.csr_array(pixels)[slab.depths.start * laterals : slab.depths.stop * laterals]
        is_used = (np.diff(within.indptr) > 0).reshape(derivative.shape)
        rows, columns = np.flatnonzero(is_used.any(axis=1)), np.flatnonzero(is_used.any(axis=0))
        used = (rows[:, None] * laterals + columns).ravel()
        self._along = term.along[: len(slab.planes)][:, rows].T.toarray().astype(np.float32)
        self._across = across[:, columns].T.astype(np.float32)
        self.matrix = sparse.csr_array(
            (sparse.diags_array(derivative.ravel()[used]) @ within[used]).T, dtype=np.float32
        )

    def __call__(self, values: Array) -> Array:
        """Take shape (planes, points, columns) to shape (pixels, columns)."""
        on_lattice = self._along @ (self._across @ values).reshape(len(values), -1)
        return self.matrix @ on_lattice.reshape(-1, values.shape[-1])
