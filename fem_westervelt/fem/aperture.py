"""The load that a transducer's elements put on the nodes of its boundary.

An element's edge may cut through facets, where no polynomial rule is accurate. So each facet gets a fine composite
rule, and a quadrature point near the edge is weighted by the fraction of its area that the element covers.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator, make_interp_spline

from ..arrays import Array, Sparse
from ..errors import InputError
from ..parallel import global_sum
from ..physics.paths import find_uncertain
from ..physics.problem import Problem
from ..physics.transducer import Transducer
from ..planning.sources import driving_frequency
from . import reference
from .meshing.collectives import bounding_box
from .space import Space

_SUBDIVISIONS = {1: 1, 2: 200, 3: 16}  # By the mesh's dimension, the composite rule's intervals along a facet's edge.
_CELLS_PER_CHUNK = 100  # This bounds the temporary arrays.
# A delay that varies over the face is interpolated between signals with fixed delays. So many for each period, with
# quintic splines, leave an error of 1e-4 at the second harmonic.
_DELAYS_PER_PERIOD, _DELAY_SPLINE_DEGREE = 16, 5
_SPARE_DELAYS = 3  # The delays reach this many beyond those that are needed, at each end.
_INSIDE_EDGE = 1 - 1e-9
_CENTRE_TOLERANCE = 0.02  # The stated centre may miss the boundary by this fraction of the pitch or the width.


class Aperture:
    """One transducer, discretised on its boundary. Construction is collective.

    Attributes:
        loads: ∫ a v ds for the relative velocity a of each signal, shape (signals, nodes). Each element has a signal,
            or one for each of several delays if its apodisation has delays. A scanned face has two, for the real and
            the imaginary part of its velocity.
        centre: The middle of the face.
        normal: The mean unit normal, which points into the medium.
        medium: The index of the medium that takes most of the load.
    """

    def __init__(self, space: Space, problem: Problem, name: str) -> None:
        self._space, self._name = space, name
        self._key = f"transducer.{name}"
        source = problem.transducer[name]
        facets = space.facets(source.side)
        facets = facets[~space.in_layer[facets[:, 0]]]
        self.centre, self.normal = self._centre_and_normal(problem, source, facets)
        self._tangents = _tangents(self.normal)
        self._check_placement(problem, source)
        self._scan = self._scanned_velocity(problem, source, facets) if source.scan else None
        self._face_delays = _face_delays(problem, source)

        signals = 2 if source.scan else source.parts * len(self._face_delays)
        self.loads: Sparse = sparse.csr_array((signals, space.nodes))
        for facet in np.unique(facets[:, 1]):
            cells = facets[facets[:, 1] == facet, 0]
            for chunk in np.array_split(cells, 1 + len(cells) // _CELLS_PER_CHUNK):
                self.loads = self.loads + self._loads_on(source, chunk, facet)
        self.loads.sort_indices()
        load_by_medium = global_sum(
            space.comm, np.array([abs(self.loads[:, nodes]).sum() for nodes in space.medium_slices], float)
        )
        if load_by_medium.max() <= 0:
            hint = " If that side is the axis, check mesh.axis." if space.domain.axisymmetric else ""
            raise InputError(f"{self._key}.centre: the face misses the boundary '{source.side}'; move it there.{hint}")
        self.medium = int(load_by_medium.argmax())

    def velocities(self, problem: Problem, times: Array) -> Array:
        """Return the velocity of each signal in m/s, shape (signals, times). The problem may differ in its drive."""
        source, medium = problem.transducer[self._name], problem.media[self.medium]
        tangent = self._tangents[0] if len(self._tangents) else self.normal
        firing_delays = source.firing_delays(self._key, self.normal, tangent, medium.sound_speed)
        delays = np.add.outer(firing_delays, self._face_delays).reshape(-1, 1)

        def by_signal(by_element: tuple[float, ...]) -> Array:
            return np.repeat(by_element, len(self._face_delays))[:, None]

        phases = by_signal((0, np.pi / 2) if source.scan else source.phases or (0.0,) * source.parts)
        velocities = source.face_velocity(times - delays, medium.rho * medium.sound_speed, phases)
        return velocities if source.amplitudes is None else by_signal(source.amplitudes) * velocities

    def _scanned_velocity(self, problem: Problem, source: Transducer, facets: Array) -> RegularGridInterpolator:
        """Return the complex velocity across the face, divided by the amplitude that will multiply it."""
        assert source.scan and source.frequency
        facets_by_medium = np.bincount(self._space.medium[facets[:, 0]], minlength=len(problem.media))
        medium = problem.media[global_sum(self._space.comm, facets_by_medium).argmax()]
        impedance = medium.rho * medium.sound_speed
        try:
            grid, velocity = source.scan.on_face(2 * np.pi * source.frequency / medium.sound_speed, impedance)
        except InputError as error:
            raise InputError(f"{self._key}.scan: {error}") from None
        states_amplitude = source.velocity is not None or source.pressure is not None
        velocity = velocity / (np.abs(velocity).max() if states_amplitude else source.scan.peak_velocity(impedance))
        return RegularGridInterpolator(grid, velocity, bounds_error=False, fill_value=0)

    def _centre_and_normal(self, problem: Problem, source: Transducer, facets: Array) -> tuple[Array, Array]:
        space, mesh = self._space, problem.mesh
        integrals = np.zeros((3, space.dimension))  # The rows are ∫ n ds, ∫ x ds and ∫ ds.
        for facet in np.unique(facets[:, 1]):
            cells = facets[facets[:, 1] == facet, 0]
            points, weights, inward = _facet_rule(space.cell_type, facet, 1)
            inverse, volume = reference.inverse_and_volume(space.jacobians(cells, points))
            vector_area = (inward @ inverse * (volume * weights)[..., None]).reshape(-1, space.dimension)
            area = np.linalg.norm(vector_area, axis=1)
            position = space.positions(cells, points).reshape(-1, space.dimension)
            integrals += [vector_area.sum(axis=0), area @ position, np.full(space.dimension, area.sum())]
        direction, moment, area = global_sum(space.comm, integrals)
        axes = np.eye(space.dimension)
        length = np.linalg.norm(direction)
        normal = direction / length if length > 1e-6 * area[0] else axes[0]  # A closed surface has no mean normal.
        centre = np.array(source.centre) if source.centre else moment / area
        main_axis = np.abs(normal).argmax()
        if source.radius_of_curvature or (mesh.axisymmetric and main_axis != mesh.radial):
            normal = np.sign(normal[main_axis]) * axes[main_axis]
            if mesh.axisymmetric and source.centre is None:
                centre[mesh.radial] = 0
        return centre, normal

    def _check_placement(self, problem: Problem, source: Transducer) -> None:
        space, mesh = self._space, problem.mesh
        if source.centre is None:
            return
        if space.dimension == 1:
            raise InputError(f"{self._key}.centre: in 1D the whole end moves; remove centre and the sizes.")
        for key in ("height", "scan"):
            if space.dimension == 2 and getattr(source, key):
                raise InputError(f"{self._key}.{key}: applies only in 3D; remove it.")
        is_axisymmetric_bowl = mesh.axisymmetric and source.radius_of_curvature
        if is_axisymmetric_bowl and (source.centre[mesh.radial] or self.normal[mesh.radial]):
            raise InputError(f"{self._key}.centre: an axisymmetric bowl sits on the axis, and faces along it.")
        on_side = space.points[space.nodes_on(source.side)]
        heights = bounding_box(space.comm, (on_side - self.centre) @ self.normal[:, None])
        tolerance = _CENTRE_TOLERANCE * (source.pitch or 2 * source.half_width)
        if heights.min() > tolerance or heights.max() < -tolerance:
            raise InputError(f"{self._key}.centre: does not lie on the boundary '{source.side}'; move it there.")

    def _loads_on(self, source: Transducer, cells: Array, facet: int) -> Sparse:
        """Return the part of `loads` that comes from the same facet of each of some cells."""
        space = self._space
        points, weights, inward = _facet_rule(space.cell_type, facet, _SUBDIVISIONS[space.dimension])
        inverse, volume = reference.inverse_and_volume(space.jacobians(cells, points))
        area = np.linalg.norm(inward @ inverse, axis=-1) * volume * weights
        position = space.positions(cells, points)
        lateral = (position - self.centre) @ self._tangents.T
        edge_width = area.mean(axis=1, keepdims=True) ** (1 / max(space.dimension - 1, 1))
        if any(find_uncertain(source)):
            # Smoothed over a whole pair of Gauss points, the covered area grows evenly with a fitted size.
            edge_width = 2 * edge_width
        if space.domain.axisymmetric:
            area = area * position[..., space.domain.radial]
        if source.radius_of_curvature and space.dimension == 3 and space.domain.fits_bowl:
            # The cells round the rim off, so the area is taken from their projection and the sphere's true slope.
            sines = np.minimum(np.linalg.norm(lateral, axis=-1) / source.radius_of_curvature, 0.9)
            area = np.abs(inward @ inverse @ self.normal) * volume * weights / np.sqrt(1 - sines**2)

        basis = reference.tabulate(space.element, points)[0]
        rows = []
        for weight in self._apodised(source, area, lateral, position, edge_width):
            is_loaded = weight.any(axis=1)
            by_cell = space.point_matrix(cells[is_loaded], weight[is_loaded] @ basis)
            rows.append(sparse.csr_array(np.ones((1, is_loaded.sum()))) @ by_cell)
        return sparse.vstack(rows, format="csr")

    def _apodised(
        self, source: Transducer, area: Array, lateral: Array, position: Array, edge_width: Array
    ) -> Iterator[Array]:
        """Yield the quadrature weights of each signal: the area times the relative velocity."""
        for profile in self._profiles(source, lateral, edge_width):
            weight = area * profile
            if source.apodisation is None:
                yield weight
                continue
            on_face = weight != 0
            offsets = lateral[..., 0] if lateral.shape[-1] == 1 else np.linalg.norm(lateral, axis=-1)
            # The points of the edge's ramp lie just beyond the face, where a formula need not be defined.
            offsets = np.clip(offsets[on_face], *np.multiply([-1, 1], _INSIDE_EDGE * _largest_offset(source)))
            amplitudes, delays = source.apodisation.at(offsets, position[on_face], self._key)
            for share in self._shares(source.apodisation.tap_delays, amplitudes, delays):
                weighted = np.zeros_like(weight)
                weighted[on_face] = weight[on_face] * share
                yield weighted

    def _shares(self, tap_delays: tuple[float, ...], amplitudes: Array, delays: Array) -> Array:
        """Return the amplitude of each of the fixed delays at some points, shape (delays, points)."""
        if len(self._face_delays) == 1:
            return amplitudes
        cardinal = make_interp_spline(self._face_delays, np.eye(len(self._face_delays)), _DELAY_SPLINE_DEGREE)
        return np.sum([cardinal(delays + tap).T * row for tap, row in zip(tap_delays, amplitudes, strict=True)], axis=0)

    def _profiles(self, source: Transducer, lateral: Array, edge_width: Array) -> Iterator[Array | float]:
        """Yield each element's relative velocity at points of the face. At an edge it ramps from 1 to 0."""

        def covered(distance: Array, size: float) -> Array:
            return np.clip((size / 2 - np.abs(distance)) / edge_width + 0.5, 0, 1)

        if self._scan is not None:
            velocity = self._scan(lateral)
            yield from (velocity.real, velocity.imag)
        elif source.diameter:
            radii = np.linalg.norm(lateral, axis=-1)
            for inner, outer in source.rings or [(0, source.diameter)]:
                yield covered(radii, outer) - (covered(radii, inner) if inner else 0)
        elif width := source.width or source.pitch:
            in_elevation = covered(lateral[..., 1], source.height) if source.height else 1
            yield from (in_elevation * covered(lateral[..., 0] - offset, width) for offset in source.offsets)
        else:
            yield 1.0


def apertures(space: Space, problem: Problem) -> list[Aperture]:
    return [Aperture(space, problem, name) for name in problem.transducer]


def _largest_offset(source: Transducer) -> float:
    return float(np.hypot(source.half_width, source.height / 2)) if source.height else source.half_width


def _face_delays(problem: Problem, source: Transducer) -> Array:
    """Return evenly spaced delays in seconds that cover those of the apodisation, or a single 0 if it has none."""
    apodisation = source.apodisation
    if apodisation is None or apodisation.delay is None or not (apodisation.delay.any() or any(apodisation.tap_delays)):
        return np.zeros(1)
    frequency = source.frequency or driving_frequency(problem) or _DELAYS_PER_PERIOD / problem.time.end
    spacing = 1 / (_DELAYS_PER_PERIOD * frequency)
    lowest, highest = apodisation.delay.min(), apodisation.delay.max() + max(apodisation.tap_delays)
    if highest - lowest > problem.time.end:
        raise InputError("apodisation.delay: spans more than time.end; check its unit.")
    # Rounding to the nearest keeps the grid fixed under a small change of delays that are 0.
    return spacing * np.arange(round(lowest / spacing) - _SPARE_DELAYS, round(highest / spacing) + _SPARE_DELAYS + 1)


def _tangents(normal: Array) -> Array:
    """Return orthonormal vectors across the normal, as near as possible to the remaining axes in their order."""
    axes = np.delete(np.eye(len(normal)), np.abs(normal).argmax(), axis=0)
    q, r = np.linalg.qr(np.c_[normal, axes.T])
    return (q * np.sign(np.diag(r))).T[1:]


def _facet_rule(cell_type: str, facet: int, subdivisions: int) -> tuple[Array, Array, Array]:
    """Return the points and weights of a composite two-point Gauss rule on a reference facet, and its inward normal."""
    vertices = reference.vertices(cell_type)
    corners = vertices[reference.facet_vertices(cell_type)[facet]]
    dimension = vertices.shape[1] - 1
    edges = corners[1 : dimension + 1] - corners[0]
    line = ((np.arange(subdivisions)[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12)) / subdivisions).ravel()
    coordinates = np.array(list(itertools.product(line, repeat=dimension)))
    weights = np.full(len(coordinates), np.sqrt(np.linalg.det(edges @ edges.T)) / len(coordinates))
    if cell_type == "tetrahedron":  # Duffy's transformation collapses the square on to the triangle.
        weights *= 1 - coordinates[:, 0]
        coordinates[:, 1] *= 1 - coordinates[:, 0]
    return corners[0] + coordinates @ edges, weights, reference.inward_normal(cell_type, facet)
