"""The load that a transducer's elements put on the nodes of its boundary.

An element's edge may cut through facets, where no polynomial rule is accurate. So each facet gets a fine composite
rule, and a quadrature point near the edge is weighted by the fraction of its area that the element covers.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from ...errors import InputError
from ...parallel import global_sum, on_each_rank
from ...physics.faces import Placement
from ...physics.paths import find_uncertain
from ...physics.problem import Problem
from ...physics.radiation import check_power
from ...physics.transducer import Transducer
from .. import reference
from ..meshing.collectives import bounding_box
from ..space import Space
from .signals import Aperture, follows_local_impedance

_SUBDIVISIONS = {1: 1, 2: 200, 3: 16}  # By the mesh's dimension, the composite rule's intervals along a facet's edge.
_CELLS_PER_CHUNK = 100  # This bounds the temporary arrays.
_CENTRE_TOLERANCE = 0.02  # The stated centre may miss the boundary by this fraction of the pitch or the width.
_FLATNESS = 1e-4  # A side is flat if its mean normal is shorter than 1 by no more than this.


class BaffledAperture(Aperture):
    """A face in a rigid boundary."""

    def __init__(self, space: Space, problem: Problem, name: str) -> None:
        super().__init__(space, problem, name)
        source = problem.transducer[name]
        facets = space.facets(source.side)
        facets = facets[~space.in_layer[facets[:, 0]]]
        self.centre, self.normal = self._centre_and_normal(problem, source, facets)
        self._tangents = _tangents(self.normal)
        self._check_placement(problem, source)
        self._placement = Placement(self.centre[None], self.normal[None], self._tangents[None])
        check_power(source, self._key, problem.mesh, self._placement)
        facets_by_medium = np.bincount(space.medium[facets[:, 0]], minlength=len(problem.media))
        self.medium = int(global_sum(space.comm, facets_by_medium).argmax())
        self._scan = self._scanned_velocity(problem, self.medium) if source.scan else None

        self.loads = on_each_rank(space.comm, lambda: self._loads(problem, facets, local_impedance=False))
        load_by_medium = global_sum(
            space.comm, np.array([abs(self.loads[:, nodes]).sum() for nodes in space.medium_slices], float)
        )
        if load_by_medium.max() <= 0:
            hint = " If that side is the axis, check mesh.axis." if space.domain.axisymmetric else ""
            raise InputError(f"{self._key}.centre: the face misses the boundary '{source.side}'; move it there.{hint}")
        self.medium = int(load_by_medium.argmax())
        total = global_sum(space.comm, np.array([self.loads.sum()], float))[0]
        self._area = float(total) * (2 * np.pi if space.domain.axisymmetric else 1)
        if follows_local_impedance(problem, source):  # This needs the medium, which only the loads have shown.
            self.loads = on_each_rank(space.comm, lambda: self._loads(problem, facets, local_impedance=True))

    def _loads(self, problem: Problem, facets: Array, local_impedance: bool) -> Sparse:
        signals = problem.transducer[self._name].parts * self._signals_per_part
        loads = sparse.csr_array((signals, self._space.nodes))
        for facet in np.unique(facets[:, 1]):
            cells = facets[facets[:, 1] == facet, 0]
            for chunk in np.array_split(cells, 1 + len(cells) // _CELLS_PER_CHUNK):
                loads = loads + self._loads_on(problem, chunk, facet, local_impedance)
        loads.sort_indices()
        return loads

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
        if source.power and source.centre and mesh.geometry is not None and length < (1 - _FLATNESS) * area[0]:
            raise InputError(
                f"{self._key}.power: the boundary '{source.side}' is curved, so the power of a part is not known. "
                "Make the face a boundary of its own and remove centre, or give velocity."
            )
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

    def _loads_on(self, problem: Problem, cells: Array, facet: int, local_impedance: bool) -> Sparse:
        """Return the part of `loads` that comes from the same facet of each of some cells."""
        space, source = self._space, problem.transducer[self._name]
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
        if local_impedance:
            flat = position.reshape(-1, space.dimension)
            ratios = self._admittance_ratios(problem, self.medium, np.repeat(cells, len(points)), flat)
            area = area * ratios.reshape(area.shape)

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
            for share in self._shares(source, lateral[on_face], position[on_face]):
                weighted = np.zeros_like(weight)
                weighted[on_face] = weight[on_face] * share
                yield weighted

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
