"""The derivatives of all traces with respect to all pixels of a map, for the price of a few solves.

A change of B/A or of c at a point is a source there, which is proportional to F or to the field. By reciprocity its
effect on a hydrophone is that source times the hydrophone's Green's function, frequency by frequency. The Green's
functions of all hydrophones are marched backwards together, through the screens but without F, in single precision and
only at the frequencies that carry a source.

What a source emits near the axis rides on the beam, and is distorted with it. In a plane wave that equals distorting
the source beforehand, which is therefore done here.

The result is approximate, so it suits a Gauss–Newton Hessian. The gradient should come from the adjoint.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, sparse

from ...arrays import Array, Sparse
from ..records import SensorRecord
from .marching import Marcher, Stage, real_product
from .screens import DELAY, STRENGTH, Lattice, Map, Slab, simpson_weights
from .window import PASS_BAND, TimeWindow, low_pass

_ROWS = {"b_over_a": STRENGTH, "sound_speed": DELAY}  # the row of a screen through which each map mainly acts
_CHUNK_BYTES = 6e7  # of the sensitivities on the lattice, for the hydrophones that are treated together
_OVERSAMPLING = 4  # of a source, so that it can be interpolated linearly in time
_FAINT_PHASE = 0.02  # radians; a line on which the screens do less than this is taken to have none
_SPARE_POINTS = 4  # beyond those that lie on pixels, since the modes blur a pixel


class TraceJacobian(NamedTuple):
    """The derivative of the trace in column h of a record is `waveforms.traces[:, h] @ weights[h]`.

    Attributes:
        waveforms: Like a tangent, with a column for each term.
        weights: Shape (hydrophones, terms, pixels), in single precision. The pixels of the maps follow one another.
    """

    waveforms: SensorRecord
    weights: Array


def born_weights(
    marcher: Marcher, window: TimeWindow, stages: Sequence[Stage], pixels: Mapping[Map, Sparse], tolerance: float
) -> tuple[Array, Array]:
    """Return the spectra of the terms, shape (terms, frequencies), and `TraceJacobian.weights`."""
    assert marcher.screens
    slabs, lattice = marcher.screens.slabs, marcher.screens.lattice
    # The last stage at each plane has the most accurate field.
    by_slot = {(stage.screen.slab, stage.screen.slot): stage for stage in stages if stage.screen}
    planes = [[by_slot[place, slot] for slot in range(len(slab.planes))] for place, slab in enumerate(slabs)]
    points = _points_that_matter(marcher, planes, pixels)
    advances = _advances(marcher, planes, points)
    sources = {
        key: [
            _advanced(_source(marcher, slab, of_slab, key, points), advance, window)
            for slab, of_slab, advance in zip(slabs, planes, advances, strict=True)
        ]
        for _, key in pixels
    }
    count = max(_band(each, tolerance) for each in sources.values())
    starts = np.cumsum([0, *(matrix.shape[1] for matrix in pixels.values())])
    projections = [
        [
            (_Projection(slab, lattice, points, key, matrix), sources[key][place][:, :, None, :count], start)
            for ((medium, key), matrix), start in zip(pixels.items(), starts, strict=False)
            if medium == slab.medium
        ]
        for place, slab in enumerate(slabs)
    ]

    weights = np.zeros((marcher.receiver_count, 2 * count, starts[-1]), dtype=np.float32)
    size = max(1, int(_CHUNK_BYTES / (8 * count * len(lattice.depths) * len(lattice.laterals))))
    greens = _Greens(marcher, planes, points, count)
    for first in range(0, len(weights), size):
        chunk = weights[first : first + size]
        for place, functions in greens.of(np.arange(first, first + len(chunk))):
            for projection, source, start in projections[place]:
                products = np.multiply(functions, source, order="C").view(np.float32)
                part = projection(products.reshape(*products.shape[:2], 2 * count * len(chunk)))
                chunk[..., start : start + len(part)] += part.T.reshape(len(chunk), 2 * count, len(part))
    # A term is the real or the imaginary part at one frequency. A sharp end of the band would ring.
    spectra = np.kron(np.diag(low_pass(count) if count < marcher.frequency_count else np.ones(count)), [[1], [1j]])
    return spectra, weights


def _exponents(marcher: Marcher, planes: list[list[Stage]]) -> Iterator[tuple[Array, Array]]:
    """Yield for each slab the factors of w in G, and the logarithms of what they do to a wave along the axis.

    Both have the shape (planes, points, frequencies).
    """
    for segment, stages in zip(marcher.segments, planes, strict=True):
        factors = np.array([stage.screen.factor() for stage in stages if stage.screen], dtype=np.complex64)
        rates = np.outer(simpson_weights(segment.planes), segment.coupling[0]).astype(np.complex64)
        yield factors, rates[:, None] * factors


def _points_that_matter(marcher: Marcher, planes: list[list[Stage]], pixels: Mapping[Map, Sparse]) -> Array:
    """Return a mask of the collocation points that lie on a pixel or on a screen."""
    assert marcher.screens
    lattice = marcher.screens.lattice
    used = abs(sparse.hstack(list(pixels.values()), format="csr")).sum(axis=1)
    used = np.asarray(used).reshape(len(lattice.depths), -1).any(axis=0)
    on_pixels = np.zeros(len(lattice.across), dtype=bool)
    on_pixels[lattice.across[:, used].argmax(axis=0)] = True
    phases = np.sum([np.abs(each).sum(axis=0) for _, each in _exponents(marcher, planes)], axis=0).max(axis=1)
    return ndimage.binary_dilation(on_pixels, iterations=_SPARE_POINTS) | (phases > _FAINT_PHASE)


def _advances(marcher: Marcher, planes: list[list[Stage]], points: Array) -> list[Array]:
    """Return the seconds by which f advances each part of the wave from each plane to the hydrophones beyond it.

    That is ∫ f / 2c dx, as a mean over those hydrophones. Each slab has the shape (planes, points, times).
    """
    assert marcher.screens
    advances, total, receivers = [], 0.0, 0.0
    for segment, slab, stages in reversed(list(zip(marcher.segments, marcher.screens.slabs, planes, strict=True))):
        rates = np.array([stage.f[points] for stage in stages], dtype=np.float32) * (slab.slowness / 2)
        of_slab = np.zeros_like(rates)
        for slot in reversed(range(len(stages))):
            step = segment.steps[(slot - 1) // 2]
            receivers += len(step.receivers) * (slot > 0 and slot % 2 == 0)
            of_slab[slot] = total / max(receivers, 1)
            if slot:
                total += receivers * float(step.end - step.start) / 4 * (rates[slot] + rates[slot - 1])
        advances.append(of_slab)
    return advances[::-1]


def _source(marcher: Marcher, slab: Slab, stages: list[Stage], key: str, points: Array) -> Array:
    """Return the derivative of G with respect to a map's row, with the shape (planes, points, frequencies)."""
    if key == "b_over_a":
        return marcher.to_spectrum(np.array([stage.integral[points] for stage in stages]) * marcher.decay)
    return np.array([stage.field[points] for stage in stages]) * slab.spectra[0]


def _advanced(spectra: Array, advances: Array, window: TimeWindow) -> Array:
    """Return the spectra of the signals g(t + advance(t)), in single precision."""
    count = _OVERSAMPLING * advances.shape[-1]
    signals = fft.irfft(spectra.astype(np.complex64), count, norm="forward")
    shifts = advances * np.float32(count / window.duration)
    whole = np.floor(shifts)
    indices = whole.astype(int) + np.arange(0, count, _OVERSAMPLING)
    before, after = (np.take_along_axis(signals, (indices + offset) % count, axis=-1) for offset in (0, 1))
    values = (before + (shifts - whole) * (after - before)) * np.exp(np.float32(window.damping) * advances)
    return fft.rfft(values, norm="forward")[..., : spectra.shape[-1]]


def _band(sources: list[Array], tolerance: float) -> int:
    """Return how many frequencies hold all but a part of the effect of some sources, which grows with the frequency."""
    power = np.sum([np.square(np.abs(each), dtype=float).sum(axis=(0, 1)) for each in sources], axis=0)
    power *= np.arange(len(power)) ** 2
    needed = np.count_nonzero(np.cumsum(power[::-1]) > tolerance**2 * power.sum())
    return int(np.clip(math.ceil(needed / ((1 + PASS_BAND) / 2)), 1, len(power)))


class _Greens:
    """The linear maps from G at some points of each plane to the spectra at the hydrophones, by split steps."""

    def __init__(self, marcher: Marcher, planes: list[list[Stage]], points: Array, count: int) -> None:
        single = marcher.in_single_precision()
        self._segments, self._count = single.segments, count
        self._to_points, self._to_modes = single.analysis.T[points], single.synthesis[points].T
        self._screens = []
        for of_slab in _exponents(marcher, planes):
            factors, exponents = (each[:, points, None, :count] for each in of_slab)
            # A screen multiplies by eᶻ. The mean of that over its thickness is (eᶻ - 1)/z, to the order z³.
            self._screens.append((factors, np.exp(exponents / 2) * (1 + exponents**2 / 24)))

    def of(self, receivers: Array) -> Iterator[tuple[int, Array]]:
        """Yield each slab's index from the last, and its functions, shape (planes, points, receivers, frequencies)."""
        band = slice(self._count)
        state = np.zeros((len(self._to_modes), len(receivers), self._count), dtype=np.complex64)

        def product(matrix: Array, field: Array) -> Array:
            columns = np.ascontiguousarray(field).reshape(len(field), state[0].size)
            return real_product(matrix, columns).reshape(len(matrix), *state.shape[1:])

        for place, segment in reversed(list(enumerate(self._segments))):
            (factors, means), lengths = self._screens[place], simpson_weights(segment.planes).tolist()
            functions = np.empty((len(lengths), len(self._to_points), *state.shape[1:]), dtype=np.complex64)
            for slot in reversed(range(len(lengths))):
                step = segment.steps[(slot - 1) // 2]
                if slot and slot % 2 == 0 and len(step.receivers):
                    state += (step.mode_weights.T @ (step.receivers[:, None] == receivers))[..., None]
                fed = state * (lengths[slot] * segment.coupling[:, None, band])
                np.multiply(product(self._to_points, fed), means[slot], out=functions[slot])
                state += product(self._to_modes, functions[slot] * factors[slot])
                if slot:
                    state *= step.half_propagator[:, None, band]
            yield place, functions
            if segment.transmission is not None:
                state *= segment.transmission[:, None, band]


class _Projection:
    """The transpose of the map from pixels to one row of a slab's screens, through the lattice points on pixels."""

    def __init__(self, slab: Slab, lattice: Lattice, points: Array, key: str, pixels: Sparse) -> None:
        term, laterals = slab.terms[_ROWS[key]], len(lattice.laterals)
        derivative = term.derivatives.get(key, np.zeros_like(term.values))
        within = sparse.csr_array(pixels)[slab.depths.start * laterals : slab.depths.stop * laterals]
        is_used = (abs(within).sum(axis=1) > 0).reshape(derivative.shape)
        rows, columns = np.flatnonzero(is_used.any(axis=1)), np.flatnonzero(is_used.any(axis=0))
        used = (rows[:, None] * laterals + columns).ravel()
        self._along = term.along[: len(slab.planes)][:, rows].T.toarray().astype(np.float32)
        self._across = lattice.across[points][:, columns].T.astype(np.float32)
        self._matrix = sparse.csr_array(within[used].multiply(derivative.reshape(-1, 1)[used]).T, dtype=np.float32)

    def __call__(self, values: Array) -> Array:
        """Take shape (planes, points, columns) to shape (pixels, columns)."""
        on_lattice = self._along @ (self._across @ values).reshape(len(values), -1)
        return self._matrix @ on_lattice.reshape(-1, values.shape[-1])
