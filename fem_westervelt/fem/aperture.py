"""The load of a transducer's elements on the nodes of its boundary.

An element's edge may cut through facets, where no polynomial rule is accurate. So each facet is divided
finely, and a small piece on the edge counts by the part of it that is covered.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator

from ..arrays import Array, Sparse
from ..errors import InputError
from ..parallel import summed
from ..physics.paths import uncertain_within
from ..physics.problem import Problem
from ..physics.transducer import Transducer
from . import reference
from .meshing.collectives import bounds_of
from .space import Space

_PIECES = {1: 1, 2: 200, 3: 16}  # along an edge of a facet


class Aperture:
    """One transducer on its boundary. Collective.

    Attributes:
        loads: ∫ v ds over each element, shape (elements, nodes).
        phases: Of each element, in radians. A scan is two: its real and its imaginary part.
        centre: The middle of the face.
        normal: The mean direction into the medium.
    """

    def __init__(self, space: Space, problem: Problem, name: str) -> None:
        self._space, self._name, self._key = space, name, f"transducer.{name}"
        source = problem.transducer[name]
        facets = space.facets(source.boundary)
        facets = facets[~space.in_layer[facets[:, 0]]]
        self.centre, self.normal = self._orientation(problem, source, facets)
        self._tangents = _tangents(self.normal)
        count = 2 if source.scan else source.parts
        self._check_shape(problem, source)
        self._scan = self._scanned(problem, source, facets) if source.scan else None

        self.loads: Sparse = sparse.csr_array((count, space.nodes))
        for facet in np.unique(facets[:, 1]):
            cells = facets[facets[:, 1] == facet, 0]
            for chunk in np.array_split(cells, 1 + len(cells) // 100):
                self.loads = self.loads + self._load(source, chunk, facet)
        areas = summed(space.comm, np.array([abs(self.loads).sum(axis=1)], dtype=float))[0]
        if areas.max() <= 0:
            hint = " If that side is the axis, check mesh.axis." * space.domain.axisymmetric
            raise InputError(
                f"{self._key}.centre: the face misses the boundary '{source.boundary}'; move it there.{hint}"
            )
        self.medium = int(
            np.argmax(summed(space.comm, np.array([abs(self.loads[:, run]).sum() for run in space.runs])))
        )
        self.phases = np.arange(count) * np.pi / 2 * bool(source.scan)

    def delays(self, problem: Problem) -> Array:
        """Return the delay of each element in seconds. A focus makes them depend on the problem's sound speed."""
        source, speed = problem.transducer[self._name], problem.media[self.medium].sound_speed
        tangent = self._tangents[0] if len(self._tangents) else self.normal
        return np.resize(source.firing_delays(self._key, self.normal, tangent, speed), len(self.phases))

    def _scanned(self, problem: Problem, source: Transducer, facets: Array) -> RegularGridInterpolator:
        """The complex velocity across the face, over the amplitude that multiplies it."""
        assert source.scan and source.frequency
        counts = np.bincount(self._space.medium[facets[:, 0]], minlength=len(problem.media))
        medium = problem.media[summed(self._space.comm, counts).argmax()]
        impedance = medium.rho * medium.sound_speed
        try:
            lines, velocity = source.scan.on_face(2 * np.pi * source.frequency / medium.sound_speed, impedance)
        except InputError as error:
            raise InputError(f"{self._key}.scan: {error}") from None
        scaled = source.velocity is not None or source.pressure is not None
        velocity = velocity / (np.abs(velocity).max() if scaled else source.scan.peak_velocity(impedance))
        return RegularGridInterpolator(lines, velocity, bounds_error=False, fill_value=0)

    def _orientation(self, problem: Problem, source: Transducer, facets: Array) -> tuple[Array, Array]:
        space = self._space
        sums = np.zeros((3, space.dimension))
        for facet in np.unique(facets[:, 1]):
            cells = facets[facets[:, 1] == facet, 0]
            points, weights, inward = _facet_rule(space.cell_type, facet, 1)
            inverse, volume = reference.inverse_and_size(space.jacobians(cells, points))
            vector_area = (inward @ inverse * (volume * weights)[..., None]).reshape(-1, space.dimension)
            area = np.linalg.norm(vector_area, axis=1)
            position = space.positions(cells, points).reshape(-1, space.dimension)
            sums += [vector_area.sum(axis=0), area @ position, np.full(space.dimension, area.sum())]
        direction, moment, area = summed(space.comm, sums)
        along_x = np.eye(space.dimension)[0]
        normal = direction / np.linalg.norm(direction) if np.linalg.norm(direction) > 1e-6 * area[0] else along_x
        centre = np.array(source.centre) if source.centre else moment / area
        largest = np.abs(normal).argmax()
        if source.radius_of_curvature or (problem.mesh.axisymmetric and largest != problem.mesh.radial):
            normal = np.sign(normal[largest]) * np.eye(space.dimension)[largest]
            centre[problem.mesh.radial] *= not (problem.mesh.axisymmetric and source.centre is None)
        return centre, normal

    def _check_shape(self, problem: Problem, source: Transducer) -> None:
        space = self._space
        if source.centre is None:
            return
        if space.dimension == 1:
            raise InputError(f"{self._key}.centre: in 1D the whole end moves; remove centre and the sizes.")
        for key in ("height", "scan"):
            if space.dimension == 2 and getattr(source, key):
                raise InputError(f"{self._key}.{key}: applies only in 3D; remove it.")
        if (
            problem.mesh.axisymmetric
            and source.radius_of_curvature
            and (source.centre[problem.mesh.radial] or self.normal[problem.mesh.radial])
        ):
            raise InputError(f"{self._key}.centre: an axisymmetric bowl sits on the axis, and faces along it.")
        on_side = space.points[space.nodes_on(source.boundary)]
        heights = bounds_of(space.comm, (on_side - self.centre) @ self.normal[:, None])
        slack = 0.02 * (source.pitch or 2 * source.half_width)
        if heights.min() > slack or heights.max() < -slack:
            raise InputError(f"{self._key}.centre: does not lie on the boundary '{source.boundary}'; move it there.")

    def _load(self, source: Transducer, cells: Array, facet: int) -> Sparse:
        space = self._space
        points, weights, inward = _facet_rule(space.cell_type, facet, _PIECES[space.dimension])
        inverse, volume = reference.inverse_and_size(space.jacobians(cells, points))
        area = np.linalg.norm(inward @ inverse, axis=-1) * volume * weights
        position = space.positions(cells, points)
        across = (position - self.centre) @ self._tangents.T
        piece = area.mean(axis=1, keepdims=True) ** (1 / max(space.dimension - 1, 1))
        if any(uncertain_within(source)):  # over a whole pair of points, the area grows evenly with the size
            piece = 2 * piece
        if space.domain.axisymmetric:
            area = area * position[..., space.domain.radial]
        basis, radii = reference.tabulate(space.element, points)[0], np.linalg.norm(across, axis=-1)
        if source.radius_of_curvature and space.dimension == 3 and not space.domain.version_1:
            # The cells round the rim off, so take the true slope.
            slopes = np.sqrt(1 - np.minimum(radii / source.radius_of_curvature, 0.9) ** 2)
            area = np.abs(inward @ inverse @ self.normal) * volume * weights / slopes

        def covered(distance: Array, size: float) -> Array:
            return np.clip((size / 2 - np.abs(distance)) / piece + 0.5, 0, 1)

        def shapes() -> Iterator[Array | float]:
            if self._scan is not None:
                velocity = self._scan(across)
                yield from (velocity.real, velocity.imag)
            elif source.diameter:
                for inner, outer in source.rings or [(0, source.diameter)]:
                    yield covered(radii, outer) - (covered(radii, inner) if inner else 0)
            elif width := source.width or source.pitch:
                upright = covered(across[..., 1], source.height) if source.height else 1
                yield from (upright * covered(across[..., 0] - offset, width) for offset in source.offsets)
            else:
                yield 1.0

        rows = []
        for weight in (area * shape for shape in shapes()):
            hit = weight.any(axis=1)
            rows.append(sparse.csr_array(np.ones((1, hit.sum()))) @ space.rows(cells[hit], weight[hit] @ basis))
        return sparse.vstack(rows, format="csr")


def apertures(space: Space, problem: Problem) -> list[Aperture]:
    return [Aperture(space, problem, name) for name in problem.transducer]


def _tangents(normal: Array) -> Array:
    """Unit vectors across the normal, as near as they can be to the remaining axes in their order."""
    axes = np.delete(np.eye(len(normal)), np.abs(normal).argmax(), axis=0)
    vectors, triangle = np.linalg.qr(np.c_[normal, axes.T])
    return (vectors * np.sign(np.diag(triangle))).T[1:]


def _facet_rule(cell_type: str, facet: int, pieces: int) -> tuple[Array, Array, Array]:
    """Points in the reference cell and weights of a composite Gauss rule on one facet, and its inward normal."""
    cell = reference.vertices(cell_type)
    corners = cell[reference.facet_vertices(cell_type)[facet]]
    dimension = cell.shape[1] - 1
    edges = corners[1 : dimension + 1] - corners[0]
    line = ((np.arange(pieces)[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12)) / pieces).ravel()
    along = np.array(list(itertools.product(line, repeat=dimension)))
    weights = np.full(len(along), np.sqrt(np.linalg.det(edges @ edges.T)) / len(along))
    if cell_type == "tetrahedron":  # collapse the square on to the triangle
        weights *= 1 - along[:, 0]
        along[:, 1] *= 1 - along[:, 0]
    return corners[0] + along @ edges, weights, reference.inward_normal(cell_type, facet)
