"""How a medium that varies in space enters the march, and the derivatives of that with respect to c and B/A.

Within a reference layer, write p = a w, where a² is ρc over the reference's ρc. This factor is the amplitude that
conserves the flux of energy. To first order in the contrast, w obeys the layer's equation with F replaced by

    G = (c₀/c) F(x, a w) / a - (2 δκ/κ + V/κ²) w.

δκ is the change of the propagation constant, and V = √ρ Δ(1/√ρ) scatters at changes of density.
Along the axis that gives the exact phase and loss at any contrast. At an angle it gives Born's approximation for
every forward direction, and the march sums the multiple scattering.

The medium is read on a fixed lattice. Each stage has a *screen*, which holds the coefficients of G at the collocation
points. They are averaged along the beam with the weights of Simpson's rule, so that a step misses no thin feature.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ...errors import ComputationError
from ...physics.damping import exact_wavenumber
from ...physics.nonlinearity import pieces_of
from .geometry import BeamGeometry
from .layers import sampled
from .modes import Modes
from .parts import Layer
from .steps import BOUND_WAVE, Segment
from .window import TimeWindow

MAP_KEYS = ("sound_speed", "b_over_a")
GAIN, STRENGTH, DELAY = range(3)  # the first rows of a screen: a - 1, the factor of F, and the change of slowness
_MOST_PHASE = 3.5  # radians in a step at the highest frequency; with the low-pass filter the march is then still stable
_SPARE_PERIODS = 0.5  # of the window must precede the earliest wave
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)

type Map = tuple[int, str]  # the index of a medium, and one of `MAP_KEYS`


class Lattice:
    """The points at which the media are read: evenly spaced depths from 0, times laterals between the walls.

    Args:
        samples: The number of points in each metre.

    Attributes:
        across: It takes values at the laterals to the collocation points, and drops what the modes cannot hold.
    """

    def __init__(self, depth: float, walls: tuple[float, float], modes: Modes, samples: float, is_1d: bool) -> None:
        self.depths = np.linspace(0, depth, math.ceil(depth * samples) + 1)
        count = 1 if is_1d else max(len(modes), math.ceil((walls[1] - walls[0]) * samples))
        self.spacing = (walls[1] - walls[0]) / count
        self.laterals = walls[0] + self.spacing * (np.arange(count) + 0.5)
        self.across = modes.at(modes.points) @ (modes.at(self.laterals) * (self.spacing / modes.norms)).T

    def points(self, geometry: BeamGeometry, medium: int) -> Array:
        """Return where a medium is read, with the shape (depths, laterals, dimension).

        A point beyond the mesh, or beyond the medium's layers, is moved to the nearest place within them.
        """
        depths, spans = self.depths, [(layer.start, layer.end) for layer in geometry.layers if layer.index == medium]
        if spans:
            candidates = np.array([np.clip(depths, *span) for span in spans])
            depths = np.choose(np.abs(candidates - depths).argmin(axis=0)[None], candidates[:, None])[0]
        return np.clip(geometry.frame.points(depths[:, None], self.laterals), *geometry.problem.mesh.corners)

    def interpolation(self, depths: Array) -> Sparse:
        """Return the matrix that interpolates linearly from the lattice's depths to others."""
        position = depths / self.depths[1]
        below = np.minimum(position.astype(int), len(self.depths) - 2)
        weights, columns = np.c_[below + 1 - position, position - below], np.c_[below, below + 1]
        shape = len(depths), len(self.depths)
        return sparse.csr_array((weights.ravel(), columns.ravel(), 2 * np.arange(len(depths) + 1)), shape)

    def averages(self, planes: Array) -> Sparse:
        """Return the matrix that averages with each plane's quadratic Lagrange polynomial as the weight.

        The planes are the ends and the middles of some steps.
        """
        ends = planes[::2]
        breaks = np.union1d(ends, self.depths[(ends[0] < self.depths) & (self.depths < ends[-1])])
        depths = (breaks[:-1, None] + np.outer(np.diff(breaks), _GAUSS_POINTS)).ravel()
        step = np.repeat(np.searchsorted(ends, breaks[:-1], side="right") - 1, 2)
        part = (depths - ends[step]) / np.diff(ends)[step]
        polynomials = np.c_[(1 - part) * (1 - 2 * part), 4 * part * (1 - part), part * (2 * part - 1)]
        weights = polynomials * np.repeat(np.diff(breaks) / 2, 2)[:, None]
        columns, shape = 2 * step[:, None] + np.arange(3), (len(depths), len(planes))
        moments = sparse.csr_array((weights.ravel(), columns.ravel(), 3 * np.arange(len(depths) + 1)), shape).T
        lengths = simpson_weights(planes)
        inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        return sparse.csr_array(sparse.diags_array(inverse) @ moments @ self.interpolation(depths))


def simpson_weights(planes: Array) -> Array:
    """Return the weights of Simpson's rule, in metres, for the ends and the middles of some steps."""
    weights, lengths = np.zeros(len(planes)), np.diff(planes[::2])
    for first, share in enumerate([1 / 6, 2 / 3, 1 / 6]):
        weights[first::2][: len(lengths)] += share * lengths
    return weights


@dataclass(frozen=True, eq=False)
class Screen:
    """The coefficients of G at one stage.

    Attributes:
        rows: Shape (terms, points). From `DELAY` on, each row times its spectrum is a part of the factor of w.
        spectra: Shape (terms - `DELAY`, frequencies).
        slab, slot: Where `Screens` keeps these rows.
    """

    rows: Array
    spectra: Array
    slab: int
    slot: int

    @property
    def gain(self) -> Array:
        return 1 + self.rows[GAIN, :, None]

    @property
    def strength(self) -> Array:
        return self.rows[STRENGTH, :, None]

    def factor(self, rows: Array | None = None) -> Array:
        """Return the factor of w, with the shape (..., points, frequencies). `rows` stand in for the screen's."""
        linear = (self.rows if rows is None else rows)[..., DELAY:, :].swapaxes(-1, -2)
        return (linear @ self.spectra.view(linear.dtype)).view(self.spectra.dtype)

    def in_single_precision(self) -> "Screen":
        return replace(self, rows=self.rows.astype(np.float32), spectra=self.spectra.astype(np.complex64))


class _Term(NamedTuple):
    """A row of a slab's screens: its values and derivatives on the lattice, and the matrix from depths to slots."""

    along: Sparse
    values: Array
    derivatives: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Slab:
    """The screens of one segment. Its first slots are its `planes`. The others give the bound wave at some of those.

    Attributes:
        depths: The part of the lattice on which they depend.
        stage_slots: The slot of each stage in turn.
    """

    medium: int
    slowness: float
    planes: Array
    depths: slice
    terms: list[_Term]
    spectra: Array
    stage_slots: list[int]

    @property
    def slot_count(self) -> int:
        return self.terms[0].along.shape[0]


class Screens:
    """The screens of all stages of a march in a time window.

    Attributes:
        of_stages: The screen of each stage in turn.
    """

    def __init__(
        self, geometry: BeamGeometry, lattice: Lattice, segments: Sequence[Segment], window: TimeWindow
    ) -> None:
        if segments[-1].steps[-1].end > lattice.depths[-1]:
            raise ComputationError("the fit left the physical range: a hydrophone has moved too far from the source.")
        self.lattice, self._geometry = lattice, geometry
        self._s = window.laplace_variable(segments[0].coupling.shape[1])
        properties = {index: self._properties(index) for index in {segment.medium for segment in segments}}
        pairs = zip(geometry.layers, segments, strict=False)
        self.slabs = [self._slab(layer, segment, properties[layer.index]) for layer, segment in pairs]
        self.of_stages: list[Screen] = []
        leads = np.zeros((1, len(lattice.across)))
        for place, slab in enumerate(self.slabs):
            rows = np.stack([term.along @ term.values @ lattice.across.T for term in slab.terms], axis=1)
            self.of_stages += [Screen(rows[slot], slab.spectra, place, slot) for slot in slab.stage_slots]
            slowness = rows[: len(slab.planes), DELAY]
            leads = leads[-1] - np.cumsum(simpson_weights(slab.planes)[:, None] * slowness, axis=0)
            phases = np.diff(slab.planes[::2]) * np.abs(slowness[1::2]).max(axis=1) * abs(self._s[-1])
            if phases.max() > _MOST_PHASE or leads.max() > window.lead - _SPARE_PERIODS * window.period:
                raise ComputationError("the sound speed has left the range for which the one-way model was planned.")

    def tangent(self, directions: Mapping[Map, Array]) -> Iterator[Array]:
        """Yield the change of each stage's rows, shape (columns, terms, points), for changes (lattice, columns)."""
        lattice, columns = self.lattice, next(iter(directions.values())).shape[1]
        for slab in self.slabs:
            rows = np.zeros((slab.slot_count, columns, len(slab.terms), len(lattice.across)))
            for (medium, key), direction in directions.items():
                change = direction.reshape(len(lattice.depths), -1, columns)[slab.depths]
                for row, term in enumerate(slab.terms):
                    if medium == slab.medium and key in term.derivatives:
                        at_slots = term.along @ (change * term.derivatives[key][..., None]).reshape(len(change), -1)
                        rows[:, :, row] += (lattice.across @ at_slots.reshape(len(rows), -1, columns)).swapaxes(1, 2)
            yield from (rows[slot] for slot in slab.stage_slots)

    def adjoint(self, maps: Sequence[Map], of_stages: Sequence[Array]) -> list[Array]:
        """Return the transpose of `tangent` for each map, applied to an array (terms, points) for each stage."""
        lattice = self.lattice
        totals = [np.zeros((slab.slot_count, len(slab.terms), len(lattice.across))) for slab in self.slabs]
        for screen, rows in zip(self.of_stages, of_stages, strict=True):
            totals[screen.slab][screen.slot] += rows
        gradients = np.zeros((len(maps), len(lattice.depths), len(lattice.laterals)))
        for gradient, (medium, key) in zip(gradients, maps, strict=True):
            for slab, total in zip(self.slabs, totals, strict=True):
                for row, term in enumerate(slab.terms):
                    if medium == slab.medium and key in term.derivatives:
                        gradient[slab.depths] += term.along.T @ (total[:, row] @ lattice.across) * term.derivatives[key]
        return list(gradients.reshape(len(maps), -1))

    def _properties(self, index: int) -> dict[str, Array]:
        """Return the keys of a medium on the lattice, and its `f_scale`, also for each unit of B/A if that varies."""
        problem, points = self._geometry.problem, self.lattice.points(self._geometry, index)
        medium = problem.media[index]
        keys = {"sound_speed", "density", "b_over_a", *medium.varying_keys}
        values = {key: sampled(problem, index, key, points) for key in keys}
        values["f_scale"] = np.ones(points.shape[:-1])
        if medium.f_varies:
            modulus = values["density"] * values["sound_speed"] ** 2
            values["f_scale_per_b_over_a"] = 1 / (modulus * pieces_of(medium.f_shape)(np.zeros(1), derivative=2)[0, 0])
            values["f_scale"] = (2 + values["b_over_a"]) * values["f_scale_per_b_over_a"]
        return values

    def _slab(self, layer: Layer, segment: Segment, properties: Mapping[str, Array]) -> Slab:
        geometry, lattice, s, reference = self._geometry, self.lattice, self._s, layer.medium
        planes, is_first = segment.planes, segment.transmission is None
        # The stages are those of `Marcher`: at the source, at the start, and four or five for each step.
        bound_depths, stage_slots = [0.0] * is_first, [len(planes)] * is_first + [0]
        for place, step in enumerate(segment.steps):
            stage_slots += [2 * place + 1] * 2 + [2 * place + 2] * 2
            if len(step.receivers):
                stage_slots.append(len(planes) + len(bound_depths))
                bound_depths.append(step.end)
        local = lattice.interpolation(np.r_[planes, bound_depths])
        depths = slice(local.indices.min(), local.indices.max() + 1)
        local, averages = local[:, depths], lattice.averages(planes)[:, depths]
        is_bound = np.arange(local.shape[0]) >= len(planes)
        averaged = sparse.vstack([averages, sparse.csr_array((len(bound_depths), local.shape[1]))], format="csr")

        values = {key: each[depths] for key, each in properties.items()}
        speed, density = values["sound_speed"], values["density"]
        gain = np.sqrt(speed * density / (reference.sound_speed * reference.rho))
        of_gain = gain - 1, {"sound_speed": gain / (2 * speed)}
        weight = reference.sound_speed / (speed * gain)
        strength, scales_f = weight * values["f_scale"], "f_scale_per_b_over_a" in values
        # The weight of F goes as c^(-3/2), and a slope that comes from B/A as 1/c².
        of_strength = {"sound_speed": -(1.5 + 2 * scales_f) * strength / speed}
        if scales_f:
            of_strength["b_over_a"] = weight * values["f_scale_per_b_over_a"]
        # At a hydrophone the bound wave adds (a - 1) w. At the source it turns the drive of the reference into w. That
        # is a factor of a for a velocity, and of 1/a for a pressure, whose sign a driven side already has.
        bound_signs = 1.0 * is_bound
        if is_first and geometry.source and geometry.source.is_in_pascals:
            bound_signs[len(planes)] = -1
        kappa, stiffness = layer.propagation_constant(s), 1 - layer.f_at_rest
        # This turns a change of κ, without the factor that f(0) gives it, into the factor of w.
        per_change = -2 * stiffness**1.5 / kappa
        terms = [
            _Term(local, *of_gain),
            _Term(averaged + sparse.diags_array(1.0 * is_bound) @ local, strength, of_strength),
            _Term(averaged, 1 / speed - 1 / reference.sound_speed, {"sound_speed": -1 / speed**2}),
            _Term(sparse.diags_array(bound_signs) @ local, *of_gain),
        ]
        spectra = [per_change * s, np.full_like(s, 1 / BOUND_WAVE)]

        medium = geometry.problem.media[layer.index]
        if "attenuation" in values:
            unit = exact_wavenumber(reference.model_copy(update={"attenuation": 1.0}), -1j * s)
            terms.append(_Term(averaged, values["attenuation"] - reference.attenuation, {}))
            spectra.append(per_change * (1j * unit - s / reference.sound_speed))
        elif medium.diffusivity:  # To first order in b, κ = s/c - b s^(1+α) / (2c³).
            loss = values.get("diffusivity", reference.diffusivity) / speed**3
            of_reference = (reference.diffusivity or 0.0) / reference.sound_speed**3
            terms.append(_Term(averaged, loss - of_reference, {"sound_speed": -3 * loss / speed}))
            spectra.append(per_change * -(s ** (1 + medium.fractional_order)) / 2)
        if "density" in medium.varying_keys and len(lattice.laterals) > 1:
            root = properties["density"] ** -0.5
            across = np.diff(np.pad(root, [(0, 0), (1, 1)], mode="edge"), 2) / lattice.spacing**2
            along = np.pad(np.diff(root, 2, axis=0), [(1, 1), (0, 0)]) / lattice.depths[1] ** 2
            terms.append(_Term(averaged, ((across + along) / root)[depths], {}))
            spectra.append(-stiffness / kappa**2)
        if is_first and geometry.source and not geometry.is_transparent:
            # On a rigid face -∂p/∂x is (κ - a'/a) p, which raises the pressure by the part a'/(aκ).
            slope = [-1 / lattice.depths[1], 1 / lattice.depths[1]], ([len(planes)] * 2, [0, 1])
            terms.append(_Term(sparse.csr_array(slope, local.shape), *of_gain))
            spectra.append(1 / (BOUND_WAVE * kappa))
        return Slab(layer.index, layer.slowness, planes, depths, terms, np.array(spectra), stage_slots)
