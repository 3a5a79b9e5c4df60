"""The load of a source within the medium, which echoes pass through.

A sheet that emits the volume 2v for each unit of area and of time sends to either side the wave of a baffled face of
velocity v. Its load is 2 ∫ v φ ds, for each basis function φ. The integral is taken over the face itself, by a rule
that knows nothing of the cells. By reciprocity the radiated wave is then as accurate as a hydrophone's record at those
points would be. Only within the cells that the face cuts can the elements not follow the kink in the pressure.
"""

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from ...arrays import Array, Sparse
from ...errors import InputError
from ...parallel import Communicator, global_max, global_sum, on_each_rank
from ...physics.faces import FaceRule, face_rule, line_rule, placement_of
from ...physics.mesh import Mesh
from ...physics.paths import find_uncertain
from ...physics.problem import Problem
from ...physics.radiation import check_power
from ...physics.transducer import Transducer
from ...physics.uncertain_numbers import influence_of
from .. import reference
from ..meshing.collectives import global_quantile
from ..sampling import locate
from ..space import Space
from .signals import Aperture, follows_local_impedance

# By the mesh's dimension, the length of a panel of four Gauss points in mean spacings of the nodes.
_PANEL_SPACINGS = {1: 1.0, 2: 0.25, 3: 2.5}
# A wall that ends a face cuts through its panels. They are then divided by up to this factor, for up to so many points.
_MAX_REFINEMENT, _MAX_REFINED_POINTS = 16, 1e5
_LOST_TOLERANCE = 0.01  # of a source may lie outside a drawn mesh without a warning.
_NUDGE = 1e-7  # of a cell; a face on an interface is moved by this much, so that it belongs to the medium in front.
_CELL_REACH = 1.3  # times a cell's radius leaves room for its curvature, and for a finite difference to move the face.
# A point on an axis of revolution is spread with this order m, this σ in spacings of the nodes, and up to so many σ.
_SPREAD_ORDER, _SPREAD_SPACINGS, _SPREAD_REACH = 8, 2.4, 8
_VALUES_PER_CHUNK = 2**21  # This bounds the temporary arrays of basis functions.


class TransparentAperture(Aperture):
    """A face or a point within the medium, or an array of them. Whatever lies outside the mesh is left out."""

    def __init__(self, space: Space, problem: Problem, name: str) -> None:
        super().__init__(space, problem, name)
        source, mesh = problem.transducer[name], problem.mesh
        self._placement = placement_of(source)
        check_power(source, self._key, mesh, self._placement)
        self.centre = self._placement.centres.mean(axis=0)
        self.normal = self._beam_direction(mesh)
        cell_size = _mean_cell_size(space)
        rule, cells, within_box = self._located_rule(source, mesh, cell_size)

        inside = float(global_sum(space.comm, np.array([rule.areas.sum()]))[0])
        if (source.is_point or source.half_width < np.inf) and inside < (1 - _LOST_TOLERANCE) * within_box:
            self.warnings.append(
                f"{self._key}: {1 - inside / within_box:.0%} of the source lies beyond a wall of the mesh, and does "
                "not radiate. Unless that wall is a plane of symmetry, check the source's size and place."
            )
        weights = rule.areas * (1 if source.is_point else 2)
        if mesh.axisymmetric:  # The weak form is integrated over one radian.
            weights = weights / (2 * np.pi) if source.is_point else weights * rule.positions[:, mesh.radial]
        total = float(global_sum(space.comm, np.array([weights.sum()]))[0])
        if not total > 0:
            low, high = mesh.corners.tolist()
            raise InputError(
                f"{self._key}.{'centre' if source.array is None else 'array'}: the source lies outside the mesh, which "
                f"spans {low} to {high} m. Move it inside, or check its unit."
            )
        self._area = total / 2 * (2 * np.pi if mesh.axisymmetric else 1)
        by_medium = np.bincount(space.medium[cells], weights, len(problem.media)).astype(float)
        self.medium = int(global_sum(space.comm, by_medium).argmax())
        self.loads = on_each_rank(space.comm, lambda: self._loads(problem, rule, weights, cells))
        if any(influence_of(problem, path).needs_reassembly for path, _ in find_uncertain(source, self._key)):
            physical = np.flatnonzero(~space.in_layer)
            is_near = cells_near_source(problem, name, space.comm, space.geometry_nodes(physical))
            self.spare_nodes = np.unique(space.cell_nodes[physical[is_near]])

    def _beam_direction(self, mesh: Mesh) -> Array:
        """Return the mean normal, or if there is none the way to the farthest corner of the mesh."""
        if (direction := self._placement.beam_direction) is not None:
            return direction
        offsets = mesh.corners - self.centre
        to_corner = offsets[np.abs(offsets).argmax(axis=0), np.arange(mesh.dimension)]
        return to_corner / np.linalg.norm(to_corner)

    def _located_rule(self, source: Transducer, mesh: Mesh, cell_size: float) -> tuple[FaceRule, Array, float]:
        """Return this rank's part of a rule over the face, the cell of each point, and the area in the mesh's box."""
        space = self._space

        def located(panel: float) -> tuple[FaceRule, Array, Array, bool]:
            whole = face_rule(source, self._key, self._placement, panel, mesh.corners)
            margins = np.array([[-1e-9], [1e-9]]) * np.ptp(mesh.corners, axis=0)
            rule = whole.subset((np.clip(whole.positions, *mesh.corners + margins) == whole.positions).all(axis=1))
            normals = self._placement.normals[rule.parts if source.array else 0]
            found, indices, cells, _ = locate(space, rule.positions + _NUDGE * cell_size * normals)
            is_cut_obliquely = len(rule.areas) < len(whole.areas) and source.aligned_axis is None
            return rule, indices, cells, is_cut_obliquely or not found.all()

        panel = _PANEL_SPACINGS[space.dimension] * cell_size / space.degree
        rule, indices, cells, is_cut = located(panel)
        if mesh.axisymmetric and source.is_point and not is_cut:
            rule, indices, cells = self._spread_over_radius(mesh, rule, indices, cells)
        if is_cut and space.dimension > 1 and not source.is_point:
            affordable = int((_MAX_REFINED_POINTS / max(len(rule.areas), 1)) ** (1 / (space.dimension - 1)))
            if affordable > 1 and len(rule.areas):
                rule, indices, cells, _ = located(panel / min(affordable, _MAX_REFINEMENT))
        order = np.argsort(cells, kind="stable")
        return rule.subset(indices[order]), cells[order], float(rule.areas.sum())

    def _spread_over_radius(
        self, mesh: Mesh, points: FaceRule, indices: Array, cells: Array
    ) -> tuple[FaceRule, Array, Array]:
        """Replace points on the axis by discs that radiate alike, if those fit in the mesh and in the points' media.

        The cells guide a spurious wave along the axis, two nodes in radial wavelength, which does not spread. A point
        would excite it so strongly that records on the axis were wrong by several per cent. The disc's profile is a
        Laguerre–Gauss function. Its Hankel transform is exp(-u) Σ uʲ/j! over j < m, with u = (kσ)²/2. That is 1 to
        order k²ᵐ for resolved waves, and 0 for the spurious one.
        """
        space = self._space
        size = global_max(space.comm, np.ptp(space.geometry_nodes(cells)[..., mesh.radial], axis=1).max(initial=0))
        if not size:
            return points, indices, cells
        width = _SPREAD_SPACINGS * size / space.degree
        radii, weights = line_rule(0.0, _SPREAD_REACH * width, width / 4)
        u = np.square(radii / width) / 2
        shares = weights * radii * np.exp(-u) * special.eval_genlaguerre(_SPREAD_ORDER - 1, 1, u)
        owners = np.repeat(np.arange(len(points.areas)), len(radii))
        positions = points.positions[owners]
        positions[:, mesh.radial] = np.tile(radii, len(points.areas))
        found, disc_indices, disc_cells, _ = locate(space, positions)
        media = global_sum(space.comm, np.bincount(disc_indices, space.medium[disc_cells], len(owners)).astype(float))
        if not found.all() or np.ptp(media.reshape(-1, len(radii)), axis=1).any():
            return points, indices, cells
        areas = np.tile(shares / shares.sum(), len(points.areas))
        return FaceRule(positions, areas, points.lateral[owners], points.parts[owners]), disc_indices, disc_cells

    def _loads(self, problem: Problem, rule: FaceRule, weights: Array, cells: Array) -> Sparse:
        space, source = self._space, problem.transducer[self._name]
        if follows_local_impedance(problem, source):
            weights = weights * self._admittance_ratios(problem, self.medium, cells, rule.positions)
        if source.scan is not None:
            velocity = self._scanned_velocity(problem, self.medium)(rule.lateral)
            shares = np.array([velocity.real, velocity.imag])
        else:
            shares = self._shares(source, rule.lateral, rule.positions) if source.apodisation else np.ones((1, 1))
        values = shares * weights
        signals = rule.parts * self._signals_per_part + np.arange(self._signals_per_part)[:, None]
        points = np.broadcast_to(np.arange(len(weights)), values.shape)
        shape = source.parts * self._signals_per_part, len(weights)
        by_point = sparse.csc_array((values.ravel(), (signals.ravel(), points.ravel())), shape)

        loads = sparse.csr_array((shape[0], space.nodes))
        size = _VALUES_PER_CHUNK // space.element.dim
        for first in range(0, len(weights), size):
            chunk = slice(first, first + size)
            shapes = space.geometry_nodes(cells[chunk])
            coordinates = reference.pull_back(space.cell_type, space.order, shapes, rule.positions[chunk])
            basis = reference.tabulate(space.element, coordinates, with_derivatives=False)[0]
            loads = loads + by_point[:, chunk].tocsr() @ space.point_matrix(cells[chunk], basis)
        loads.sort_indices()
        return loads


def cells_near_source(problem: Problem, name: str, comm: Communicator, cell_points: Array) -> Array:
    """Return a mask that holds every cell that a transparent source loads, even once it has moved a little. Collective.

    `cell_points` are those that define the shapes of the cells, shape (cells, points, dimension).
    """
    source, centres = problem.transducer[name], cell_points.mean(axis=1)
    radii = np.linalg.norm(cell_points - centres[:, None], axis=-1).max(axis=1)
    panel = global_quantile(comm, radii, 0.5)
    rule = face_rule(source, f"transducer.{name}", placement_of(source), panel, problem.mesh.corners)
    points = rule.positions
    if problem.mesh.axisymmetric and source.is_point:  # It is spread over the radius.
        line = np.arange(0, problem.mesh.corners[1, problem.mesh.radial], panel / 2)
        points = (points[:, None] + np.outer(line, np.eye(2)[problem.mesh.radial])).reshape(-1, 2)
    reach = _CELL_REACH * radii + panel / 4  # No part of the face is farther than that from a point of the rule.
    return KDTree(points).query(centres, distance_upper_bound=reach.max(initial=0))[0] <= reach


def _mean_cell_size(space: Space) -> float:
    """Return the mean over the physical cells of the geometric mean of their sizes along the axes. Collective."""
    extents = np.ptp(space.geometry_nodes(np.flatnonzero(~space.in_layer)), axis=1)
    sizes = extents.prod(axis=1) ** (1 / space.dimension)
    total, count = global_sum(space.comm, np.array([sizes.sum(), len(sizes)]))
    return float(total / count)
