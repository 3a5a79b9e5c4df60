"""The positions and signals of a problem's sources, and the points of its sensors, found without a mesh."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..physics.averaging import fundamental_frequency
from ..physics.beam_quantities import harmonic_number
from ..physics.faces import enclosing_boxes, placement_of
from ..physics.local import local_medium, speed_range
from ..physics.mesh import Mesh, side_of
from ..physics.nonlinearity import slope_of
from ..physics.problem import Problem
from ..physics.radiation import with_velocity
from ..physics.receivers import hydrophone_name, point_name
from ..physics.sensors import Hydrophone
from ..physics.transducer import Transducer
from ..quantities.trace import Trace
from ..quantities.uncertain import Uncertain

# The following are heuristics. A source formula is sampled at the centre of the unit box and at two arbitrary points.
_SAMPLE_POINTS = np.array([[0.5] * 3, [0.11, 0.37, 0.73], [0.83, 0.64, 0.29]])
SAMPLES_PER_RUN = 2**15  # of a source's signal
_ENERGY_FRACTION = 0.99  # of a signal lies below its driving frequency
_MIN_CYCLES = 4  # in the run, for a signal to count as oscillating
_POINT_KEYS = ("volume_velocity", "power", "pressure", "distance", "frequency", "cycles", "ramp", "drive")

_RADIAL_POINTS, _ANGULAR_POINTS = 6, 20  # of the quadrature on a hydrophone: enough for three wavelengths across it
_RADIAL_NODES, _RADIAL_WEIGHTS = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
_ON_SIDE_TOLERANCE = 1e-6  # in diameters; a hydrophone's centre this close to a side lies on it


@dataclass(frozen=True, eq=False)
class Face:
    """The radiating part of a side of the domain, or a source within it.

    Attributes:
        axis: The coordinate axis nearest to the face's normal.
        rim: The corners of a box around the face, which may be tilted, shape (corners, dimension).
        radius: Half of the greatest width. It is infinite if the face is a whole side or plane. For a point it is a
            fraction of the wavelength.
        focal_length: It is infinite if the face is not focused.
        normal: The unit vector along the beam. It is None for points, and for elements that look in opposite ways.
    """

    axis: int
    centre: Array
    rim: Array
    radius: float
    focal_length: float
    normal: Array | None

    @property
    def is_aligned(self) -> bool:
        """Whether the beam runs along `axis`."""
        return self.normal is not None and np.count_nonzero(self.normal) == 1

    def depth(self, point: Array) -> float:
        """Return how far a point is from the face along the beam, or from the centre if there is no beam."""
        offset = point - self.centre
        return float(np.linalg.norm(offset) if self.normal is None else abs(offset @ self.normal))


def side_box(mesh: Mesh, name: str) -> Array:
    """Return the lower and upper corner of a box around a side; for a mesh file, around the cells on that side."""
    if mesh.geometry is None:
        axis, end = side_of(name)
        box = mesh.corners.copy()
        box[:, axis] = box[end, axis]
        return box
    points = mesh.geometry.points[mesh.geometry.cells[mesh.geometry.boundaries[name][:, 0]]]
    return np.array([points.min(axis=(0, 1)), points.max(axis=(0, 1))]) if len(points) else mesh.corners


def normal_axis(mesh: Mesh, box: Array) -> int:
    """Return the axis along which a side's box is thinnest, relative to the domain."""
    return int((np.ptp(box, axis=0) / np.ptp(mesh.corners, axis=0)).argmin())


def radiating_faces(problem: Problem) -> list[Face]:
    """Return the faces of the transducers, followed by those of the sides with a prescribed pressure."""
    of_transducers = [
        _transparent_face(problem, source) if source.is_transparent else _face(problem.mesh, source.side, source)
        for source in problem.transducer.values()
    ]
    of_sides = [_face(problem.mesh, name) for name, side in problem.boundary.items() if side.pressure is not None]
    return of_transducers + of_sides


def _face(mesh: Mesh, side: str, source: Transducer | None = None) -> Face:
    box = side_box(mesh, side)
    axis, centre = normal_axis(mesh, box), box.mean(axis=0)
    radius = focal_length = np.inf
    if source is not None and source.centre is not None:
        centre, radius = np.array(source.centre), source.half_width
        box = np.clip(centre + np.outer([-1, 1], np.full(len(centre), radius)), *box)
        focal_length = source.radius_of_curvature or np.inf
        if source.focus is not None:
            focal_length = float(np.linalg.norm(centre - source.focus)) or np.inf
    normal = np.eye(mesh.dimension)[axis] * (1 if centre[axis] <= mesh.corners[:, axis].mean() else -1)
    return Face(axis, centre, _corners_of(box), radius, focal_length, normal)


def _transparent_face(problem: Problem, source: Transducer) -> Face:
    corners, placement = problem.mesh.corners, placement_of(source)
    centre, normal = placement.centres.mean(axis=0), placement.beam_direction
    rim, radius = placement.centres, _point_radius(problem, source) if source.is_point else source.half_width
    if not source.is_point:
        rim = enclosing_boxes(source, corners)
    if source.array is not None:
        rim = _corners_of(np.array([rim.min(axis=0), rim.max(axis=0)]))
        radius += float(np.linalg.norm(placement.centres - centre, axis=1).max())
    focal_length = np.inf if source.array else source.radius_of_curvature or np.inf
    if source.focus is not None:
        # The focus of a ring of elements is at its centre, and yet far from them.
        focal_length = float(np.linalg.norm(placement.centres - source.focus, axis=1).mean()) or np.inf
    axis = 0 if normal is None else int(np.abs(normal).argmax())
    return Face(axis, centre, np.clip(rim, *corners), radius, focal_length, normal)


def _corners_of(box: Array) -> Array:
    return np.array(list(itertools.product(*box.T)))


def _point_radius(problem: Problem, source: Transducer) -> float:
    """Return the radius 1/k of the small piston that stands for a point source in the planner's estimates."""
    frequency = source.frequency or 1 / problem.time.end
    if isinstance(source.drive, Trace):
        frequency = _bandwidth(source.drive.values[:, None], float(np.ptp(source.drive.time))) or frequency
    return speed_range(problem)[0] / (2 * np.pi * frequency)


def _face_pressure(problem: Problem, source: Transducer, face: Face, times: Array) -> Array:
    """Return ρc times the velocity of a face. For a point or a `power` that is an estimate, which needs no integral."""
    mesh, medium = problem.mesh, local_medium(problem, face.centre)
    impedance, is_round = medium.rho * medium.sound_speed, mesh.dimension == 3 or mesh.axisymmetric
    if source.is_point:
        radius = _point_radius(problem, source)
        alone = Transducer(
            **{key: value for key, value in source.stated().items() if key in _POINT_KEYS}, centre=face.centre
        )
        alone = alone.replace(power=source.power / source.parts) if source.power else alone
        alone = with_velocity(alone, "transducer", mesh, medium, placement_of(alone), 0.0)
        return impedance * alone.face_velocity(times, impedance) / (2 * np.pi * radius**2 if is_round else 4 * radius)
    if source.power is not None:
        area = _rough_area(mesh, source, face)
        source = source.model_copy(update={"power": None, "velocity": np.sqrt(2 * source.power / (impedance * area))})
    return impedance * source.face_velocity(times, impedance)


def _rough_area(mesh: Mesh, source: Transducer, face: Face) -> float:
    """Return about the area of a face. In a planar mesh that is for each metre along z, and in 1D it is 1."""
    is_round = mesh.dimension == 3 or mesh.axisymmetric
    sizes = np.delete(np.ptp(mesh.corners, axis=0), face.axis)
    if source.half_width == np.inf:
        return float(np.pi * sizes[0] ** 2 if mesh.axisymmetric else sizes.prod())
    half_width, count = source.half_width, source.parts if source.array else 1
    if is_round and (source.diameter or source.scan or mesh.axisymmetric):
        return count * np.pi * half_width**2
    length = source.width if source.width and not source.elements else 2 * half_width
    return count * length * ((source.height or sizes[1]) if is_round else 1)


def source_signals(problem: Problem, times: Array) -> dict[str, Array]:
    """Return the signal of each source by its key, shape (times, sample points). All but a forcing are in pascals."""
    by_key = {
        f"transducer.{name}": _face_pressure(problem, source, face, times)[:, None]
        for (name, source), face in zip(problem.transducer.items(), radiating_faces(problem), strict=False)
    }
    low, high = problem.mesh.corners
    for key, function in problem.functions.items():
        if "t" in function.names:
            values = function.unchecked(low + (high - low) * _SAMPLE_POINTS[:, : len(low)], times, key)
            by_key[key] = np.nan_to_num(values, posinf=0, neginf=0)
    return by_key


def driving_frequency(problem: Problem) -> float | None:
    """Return the highest frequency in Hz of any source, or None if none oscillates.

    For a formula or a recorded drive, that is the frequency below which it has 99 % of its energy.
    """
    stated = {
        f"transducer.{name}": source.frequency
        for name, source in problem.transducer.items()
        if not isinstance(source.drive, Trace)
    }
    sampled = source_signals(problem, np.linspace(0, problem.time.end, SAMPLES_PER_RUN))
    frequencies = [stated.get(key) or _bandwidth(signal, problem.time.end) for key, signal in sampled.items()]
    return max(filter(None, frequencies), default=None)


def _bandwidth(signal: Array, duration: float) -> float | None:
    if not signal.any():
        return None
    # The cosine transform mirrors the ends, so a signal that is cut off by the end of the run gains no frequencies.
    energy = np.cumsum(np.square(fft.dct(signal / np.abs(signal).max(), axis=0)).sum(axis=1))
    cycles = np.searchsorted(energy, _ENERGY_FRACTION * energy[-1]) / 2
    return float(cycles / duration) if cycles >= _MIN_CYCLES else None


def receiver_columns(problem: Problem) -> dict[str, int | slice]:
    """Return the place of each hydrophone among the problem's receivers: an index, or a slice for a scan."""
    columns: dict[str, int | slice] = {}
    first = 0
    for name, sensor in problem.hydrophone.items():
        count = len(sensor.scan.points) if sensor.scan else 1
        columns[name] = slice(first, first + count) if sensor.scan else first
        first += count
    return columns


def scan_positions(problem: Problem, name: str) -> Array:
    """Return the positions of a hydrophone in the mesh, shape (points, dimension). Without a scan there is one."""
    return np.array([point.position for key, point in problem.receivers.items() if hydrophone_name(key) == name])


def highest_scanned_frequency(problem: Problem, measured: bool) -> float:
    """Return the frequency in Hz of the highest harmonic that scans have `measured`, or that a simulation writes."""
    scans = [sensor.scan for sensor in problem.hydrophone.values() if sensor.scan]
    if measured:
        harmonics = [harmonic_number(quantity) or 0 for scan in scans for quantity in scan.values]
    else:
        is_linear = all(slope_of(medium.f_shape) == 0 for medium in problem.media)
        harmonics = [1 if is_linear else problem.output.harmonics for _ in scans]
    return (fundamental_frequency(problem) or 0) * max(harmonics, default=0)


def sensor_points(problem: Problem, deadlines: dict[str, float]) -> tuple[Array, Array]:
    """Return the points of the sensors named in `deadlines`, shape (points, dimension), and each point's deadline."""
    by_name: dict[str, Array] = {}
    for name, sensor in problem.hydrophone.items():
        names = [point_name(name, index) for index in range(len(sensor.scan.points))] if sensor.scan else [name]
        discs, _ = _disc_quadrature(problem, [problem.receivers[receiver] for receiver in names])
        by_name |= dict(zip(names, discs, strict=True))
    by_name |= {name: curve.coordinates for name, curve in problem.curve.items()}
    chosen = [by_name[name] for name in deadlines]
    points = np.concatenate([np.zeros((0, problem.mesh.dimension)), *chosen])
    return points, np.repeat(list(deadlines.values()), list(map(len, chosen)))


def hydrophone_quadrature(problem: Problem, sensor: Hydrophone) -> tuple[Array, Array]:
    """Return the points and weights of the mean over a hydrophone's disc, which faces the first source."""
    points, weights = _disc_quadrature(problem, [sensor])
    return points[0], weights


def _disc_quadrature(problem: Problem, sensors: list[Hydrophone]) -> tuple[Array, Array]:
    """Return the points of discs of one diameter, shape (sensors, points, dimension), and the weights they share."""
    mesh, diameter, centres = problem.mesh, sensors[0].diameter, np.array([sensor.position for sensor in sensors])
    if mesh.axisymmetric and isinstance(sensors[0].position[mesh.radial], Uncertain):
        centres[:, mesh.radial] = abs(centres[:, mesh.radial])  # A fit may move the hydrophone across the axis.
    if diameter is None or mesh.dimension == 1:
        return centres[:, None], np.ones(1)

    # The rule is Gauss–Legendre in the squared radius, and the midpoint rule in the angle. The disc is complex.
    # In 2D its two halves see the same field, and on an axis of revolution all its angles do.
    tangents = _across_beam(problem, centres)
    is_centred = mesh.axisymmetric and not (tangents[:, 0, 1 - mesh.radial].any() or centres[:, mesh.radial].any())
    angles = 1 if is_centred else _ANGULAR_POINTS // 2 if mesh.dimension == 2 else _ANGULAR_POINTS
    directions = np.exp(2j * np.pi * (np.arange(angles) + 0.5) / _ANGULAR_POINTS)
    disc = np.outer(diameter / 2 * np.sqrt((_RADIAL_NODES + 1) / 2), directions).ravel()
    points = centres[:, None] + np.column_stack([disc.real, disc.imag])[:, : mesh.dimension - 1] @ tangents
    if mesh.axisymmetric:
        points[..., mesh.radial] = np.hypot(points[..., mesh.radial], disc.imag)

    # A side through the centre is a plane of symmetry, so the points beyond it are mirrored into the domain.
    for corner, inward in zip(mesh.corners, (1, -1), strict=True):
        on_side = np.abs(centres[:, None] - corner) < _ON_SIDE_TOLERANCE * diameter
        points = np.where(on_side, corner + inward * np.abs(points - corner), points)
    return points, np.repeat(_RADIAL_WEIGHTS / 2 / angles, angles)


def _across_beam(problem: Problem, centres: Array) -> Array:
    """Return unit vectors across the first source's beam at some points, shape (points or 1, dimension - 1, dimension).

    A source that has no beam, such as a point, is seen from each of them.
    """
    mesh, face = problem.mesh, next(iter(radiating_faces(problem)), None)
    axes = np.eye(mesh.dimension)
    if face is None or face.is_aligned:
        return np.delete(axes, 1 - mesh.radial if face is None else face.axis, axis=0)[None]
    normals = centres - face.centre if face.normal is None else face.normal[None]
    normals = np.where(normals.any(axis=1, keepdims=True), normals, axes[1 - mesh.radial])
    return next(iter(problem.transducer.values())).frame(normals)[1]
