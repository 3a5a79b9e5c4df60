"""The positions and signals of a problem's sources, and the points of its sensors, found without a mesh."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..physics.averaging import fundamental_frequency
from ..physics.beam_quantities import harmonic_number
from ..physics.mesh import Mesh, side_of
from ..physics.nonlinearity import slope_of
from ..physics.problem import Problem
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

_RADIAL_POINTS, _ANGULAR_POINTS = 6, 20  # of the quadrature on a hydrophone: enough for three wavelengths across it
_RADIAL_NODES, _RADIAL_WEIGHTS = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
_ON_SIDE_TOLERANCE = 1e-6  # in diameters; a hydrophone's centre this close to a side lies on it


@dataclass(frozen=True, eq=False)
class Face:
    """The radiating part of a side of the domain.

    Attributes:
        axis: The coordinate axis nearest to the face's normal.
        rim: The corners of a box around the face, shape (corners, dimension).
        radius: Half of the greatest width. It is infinite if the face is the whole side.
        focal_length: It is infinite if the face is not focused.
    """

    axis: int
    centre: Array
    rim: Array
    radius: float
    focal_length: float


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
    of_transducers = [_face(problem.mesh, source.side, source) for source in problem.transducer.values()]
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
    return Face(axis, centre, np.array(list(itertools.product(*box.T))), radius, focal_length)


def source_signals(problem: Problem, times: Array) -> dict[str, Array]:
    """Return the signal of each source by its key, shape (times, sample points). All but a forcing are in pascals."""
    impedance = problem.medium.rho * problem.medium.sound_speed
    by_key = {
        f"transducer.{name}": impedance * source.face_velocity(times, impedance)[:, None]
        for name, source in problem.transducer.items()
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
        is_linear = all(slope_of(medium.f) == 0 for medium in problem.media)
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
    beam_axis = next((face.axis for face in radiating_faces(problem)), 1 - mesh.radial)
    is_centred = mesh.axisymmetric and beam_axis != mesh.radial and not centres[:, mesh.radial].any()
    angles = 1 if is_centred else _ANGULAR_POINTS // 2 if mesh.dimension == 2 else _ANGULAR_POINTS
    directions = np.exp(2j * np.pi * (np.arange(angles) + 0.5) / _ANGULAR_POINTS)
    disc = np.outer(diameter / 2 * np.sqrt((_RADIAL_NODES + 1) / 2), directions).ravel()
    across = [axis for axis in range(mesh.dimension) if axis != beam_axis]
    points = np.repeat(centres[:, None], len(disc), axis=1)
    points[..., across] += np.column_stack([disc.real, disc.imag])[:, : len(across)]
    if mesh.axisymmetric:
        points[..., mesh.radial] = np.hypot(points[..., mesh.radial], disc.imag)

    # A side through the centre is a plane of symmetry, so the points beyond it are mirrored into the domain.
    for corner, inward in zip(mesh.corners, (1, -1), strict=True):
        on_side = np.abs(centres[:, None] - corner) < _ON_SIDE_TOLERANCE * diameter
        points = np.where(on_side, corner + inward * np.abs(points - corner), points)
    return points, np.repeat(_RADIAL_WEIGHTS / 2 / angles, angles)
