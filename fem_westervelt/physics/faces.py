"""The shape of a transducer's face in space, and quadrature over it, without a mesh."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .medium import Medium
from .mesh import Mesh
from .transducer import Transducer

POINTS_PER_PANEL = 4
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(POINTS_PER_PANEL)
_MAX_POINTS = 2e7
_RIM_POINTS = 32
_INSIDE_EDGE = 1 - 1e-9
_MIN_MEAN_NORMAL = 0.3  # Elements whose mean normal is shorter than this, like those of a ring, have no common beam.


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a face lies: one row, or one for each element of an `array`.

    Attributes:
        centres: Shape (rows, dimension).
        normals: Unit vectors in the same shape. Those of points are 0.
        tangents: Unit vectors along the width and the height, shape (rows, dimension - 1, dimension).
    """

    centres: Array
    normals: Array
    tangents: Array

    @property
    def beam_direction(self) -> Array | None:
        """The unit vector along the mean normal, or None if the source has no such direction."""
        mean = self.normals.mean(axis=0)
        length = np.linalg.norm(mean)
        return mean / length if length > _MIN_MEAN_NORMAL else None

    def positions(self, lateral: Array, depths: Array) -> Array:
        """Return the points at the same local coordinates in each row, shape (rows × points, dimension)."""
        points = self.centres[:, None] + lateral @ self.tangents + depths[:, None] * self.normals[:, None]
        return points.reshape(-1, points.shape[-1])


@dataclass(frozen=True, eq=False)
class FaceRule:
    """A quadrature rule over a face. Each attribute has a row for each point.

    Attributes:
        areas: The weights: areas in 3D, lengths in 2D, and 1 in 1D and for point sources.
        lateral: The coordinates along the tangents, from the centre of the face or of the element of an `array`.
        parts: The index of the element or ring.
    """

    positions: Array
    areas: Array
    lateral: Array
    parts: Array

    def subset(self, chosen: Array) -> "FaceRule":
        return FaceRule(self.positions[chosen], self.areas[chosen], self.lateral[chosen], self.parts[chosen])


def placement_of(source: Transducer) -> Placement:
    """Return the placement of a transparent source."""
    array = source.array
    centres = np.array([source.centre]) if array is None else array.positions + (source.centre or 0.0)
    rows, dimension = centres.shape
    if source.is_point:
        return Placement(centres, np.zeros_like(centres), np.zeros((rows, dimension - 1, dimension)))
    directions = np.tile(source.direction, (rows, 1)) if source.direction else getattr(array, "directions", None)
    return Placement(centres, *source.frame(directions))


def check_fits_mesh(source: Transducer, mesh: Mesh) -> None:
    """Refuse a transparent source that has no meaning in a mesh of this kind. The message starts with ".key: "."""
    if mesh.dimension == 1:
        if source.is_point:
            raise InputError(".direction: is missing. In 1D a source within the medium is a plane; add direction = 1.")
        if source.array is not None or source.half_width < np.inf:
            raise InputError(".direction: in 1D the face is a whole plane; remove its sizes and any array.")
    for key in ("height", "height_direction", "scan"):
        if mesh.dimension < 3 and getattr(source, key):
            raise InputError(f".{key}: applies only in 3D; remove it.")
    if mesh.dimension == 3 and source.array is not None and source.width and not source.height:
        raise InputError(".height: is missing, and the rectangular elements of an array need it.")
    placement = placement_of(source)
    if mesh.axisymmetric:
        key = "centre" if source.array is None else "array"
        radii, is_tilted = placement.centres[:, mesh.radial], placement.normals[:, mesh.radial] != 0
        if (source.is_point or source.diameter) and radii.any():
            raise InputError(
                f".{key}: in an axisymmetric mesh a point, a disc or a bowl lies on the axis. Move it there, use a 3D "
                "mesh, or give a width for the ring that a strip sweeps out."
            )
        if (is_tilted & (radii == 0)).any():
            raise InputError(".direction: a face on the axis of an axisymmetric mesh looks along it; use a 3D mesh.")


def face_rule(source: Transducer, key: str, placement: Placement, panel: float, corners: Array) -> FaceRule:
    """Return a composite Gauss rule over a face, with panels no longer than `panel`.

    The panels are counted off from the centre, so that the rule changes continuously with the sizes of the face. Where
    the face has no size, it reaches across the box with the given `corners`. `key` names the transducer in an error.
    """
    dimension, edges = corners.shape[1], lateral_edges(source, placement, corners)
    if len(placement.centres) * np.prod(POINTS_PER_PANEL * np.ptp(edges, axis=1) / panel) > _MAX_POINTS:
        raise InputError(f"{key}: the face is far too large for the mesh or the wavelength; check its sizes' units.")
    if source.is_point or dimension == 1:
        pieces = [(np.zeros((1, dimension - 1)), np.ones(1))]
    elif source.diameter:
        rings = np.array(source.rings or [(0, source.diameter)]) / 2
        pieces = [_ring_rule(inner, outer, panel, dimension) for inner, outer in rings]
    else:
        if source.elements:
            edges[0] = np.array([-0.5, 0.5]) * (source.width or source.pitch)
        lines, weights = zip(*(line_rule(low, high, panel) for low, high in edges), strict=True)
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dimension - 1)
        areas = math.prod(np.meshgrid(*weights, indexing="ij"), start=np.ones(1)).ravel()
        offsets = source.offsets if source.elements else [0.0]
        pieces = [(grid + offset * np.eye(dimension - 1)[0], areas) for offset in offsets]
    lateral, areas = (np.concatenate(column) for column in zip(*pieces, strict=True))
    parts = np.repeat(np.arange(len(pieces)), [len(piece[1]) for piece in pieces])
    depths = depth_at(source, np.linalg.norm(lateral, axis=1))
    if source.radius_of_curvature:
        areas = areas / (1 - depths / source.radius_of_curvature)
    rows = len(placement.centres)
    parts = np.add.outer(np.arange(rows), parts).ravel()  # The elements of an `array` have one part each.
    return FaceRule(placement.positions(lateral, depths), np.tile(areas, rows), np.tile(lateral, (rows, 1)), parts)


def depth_at(source: Transducer, radii: Array | float) -> Array:
    """Return how far a bowl lies in front of its apex at some distances from its axis. It is 0 for a flat face."""
    radius = source.radius_of_curvature
    return radius - np.sqrt(radius**2 - np.square(radii)) if radius else np.zeros_like(radii)


def lateral_edges(source: Transducer, placement: Placement, corners: Array) -> Array:
    """Return the least and the greatest coordinate of a face along each tangent, shape (dimension - 1, 2)."""
    if source.scan is not None:
        return np.array([line[[0, -1]] for line in source.scan.lines])
    box = np.array(list(itertools.product(*corners.T)))
    across_box = (box - placement.centres[0]) @ placement.tangents[0].T
    edges = np.column_stack([across_box.min(axis=0), across_box.max(axis=0)])
    length = np.ptp(source.offsets) + (source.width or source.pitch or 0) if source.elements else source.width
    diameter = source.rings[-1][1] if source.rings else source.diameter
    for row, size in zip(edges, (diameter or length, diameter or source.height), strict=False):
        if size:
            row[:] = -size / 2, size / 2
    return edges


def outline(source: Transducer, corners: Array) -> Array:
    """Return points on the edge of a transparent source, and its centres, shape (points, dimension)."""
    placement = placement_of(source)
    edges = lateral_edges(source, placement, corners)
    if source.diameter and len(edges) == 2:
        rim = edges[0, 1] * np.exp(2j * np.pi * np.arange(_RIM_POINTS) / _RIM_POINTS)
        lateral = np.column_stack([rim.real, rim.imag])
    else:
        lateral = np.array(list(itertools.product(*edges)))
    lateral = np.r_[lateral, np.zeros((1, len(edges)))]
    return placement.positions(lateral, depth_at(source, np.linalg.norm(lateral, axis=1)))


def enclosing_boxes(source: Transducer, corners: Array) -> Array:
    """Return the corners of a tilted box around a transparent face or each of its elements, as a row each."""
    placement = placement_of(source)
    edges = lateral_edges(source, placement, corners)
    local = np.array(list(itertools.product(*edges, {0.0, float(depth_at(source, source.half_width))})))
    return placement.positions(local[:, :-1], local[:, -1])


def apodisation_at(source: Transducer, lateral: Array, positions: Array, key: str) -> tuple[Array, Array]:
    """Return the amplitudes, shape (taps, points), and the delays of a face's apodisation at some of its points."""
    assert source.apodisation
    offsets = lateral[:, 0] if lateral.shape[1] == 1 else np.linalg.norm(lateral, axis=1)
    largest = np.hypot(source.half_width, source.height / 2) if source.height else source.half_width
    # The points of a smoothed edge lie just beyond the face, where a formula need not be defined.
    return source.apodisation.at(np.clip(offsets, -_INSIDE_EDGE * largest, _INSIDE_EDGE * largest), positions, key)


def scanned_velocity(source: Transducer, medium: Medium, key: str) -> Callable[[Array], Array]:
    """Return the complex velocity of a scanned face by lateral coordinates, over the amplitude that multiplies it."""
    from scipy.interpolate import RegularGridInterpolator  # It is slow to load.

    assert source.scan and source.frequency
    impedance = medium.rho * medium.sound_speed
    try:
        grid, velocity = source.scan.on_face(2 * np.pi * source.frequency / medium.sound_speed, impedance)
    except InputError as error:
        raise InputError(f"{key}.scan: {error}") from None
    states_amplitude = (source.velocity, source.pressure, source.power) != (None, None, None)
    velocity = velocity / (np.abs(velocity).max() if states_amplitude else source.scan.peak_velocity(impedance))
    return RegularGridInterpolator(grid, velocity, bounds_error=False, fill_value=0)


def line_rule(low: float, high: float, panel: float) -> tuple[Array, Array]:
    """Return the points and weights on an interval, whose panels end at the multiples of `panel`."""
    breaks = np.clip(panel * np.arange(math.floor(low / panel), math.ceil(high / panel) + 1), low, high)
    halves = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + halves * (1 + _GAUSS_POINTS)).ravel(), (halves * _GAUSS_WEIGHTS).ravel()


def _ring_rule(inner: float, outer: float, panel: float, dimension: int) -> tuple[Array, Array]:
    """Return the lateral coordinates and the weights on an annulus, or in 2D on its two cuts."""
    radii, weights = line_rule(inner, outer, panel)
    if dimension == 2:
        return np.r_[-radii, radii][:, None], np.r_[weights, weights]
    # Each quarter of a circle has a midpoint rule of its own, so a plane of symmetry cuts the rule exactly.
    counts = 4 * np.ceil(np.pi / 2 * POINTS_PER_PANEL * (radii // panel + 1)).astype(int)
    angles = np.concatenate([(np.arange(count) + 0.5) * 2 * np.pi / count for count in counts])
    lateral = np.repeat(radii, counts)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return lateral, np.repeat(2 * np.pi * radii * weights / counts, counts)
