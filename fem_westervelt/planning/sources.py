"""Where the sources lie and what they send, as far as the description tells."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..physics.mesh import Mesh, side_of
from ..physics.problem import Problem
from ..physics.sensors import Hydrophone
from ..quantities.trace import Trace
from ..quantities.uncertain import Uncertain

_PROBES = np.array([[0.5] * 3, [0.11, 0.37, 0.73], [0.83, 0.64, 0.29]])  # in the unit box
_RINGS, _SPOKES = 6, 20  # on a hydrophone's disc: enough for three wavelengths across it
_FEWEST_CYCLES = 4  # in the run, for a signal to count as a wave


@dataclass(frozen=True, eq=False)
class Face:
    """A radiating part of a side.

    Attributes:
        axis: The one nearest to its normal.
        rim: Some points of its edge.
        radius: Half its greatest width; infinite where it is the whole side.
        focal_length: Infinite where it is not focused.
    """

    axis: int
    centre: Array
    rim: Array
    radius: float
    focal_length: float


def side_box(mesh: Mesh, name: str) -> Array:
    """The lower and upper corner of a box around a named side; for a mesh file, around the cells on it."""
    if mesh.geometry is None:
        (axis, end), box = side_of(name), mesh.corners.copy()
        box[:, axis] = box[end, axis]
        return box
    points = mesh.geometry.points[mesh.geometry.cells[mesh.geometry.boundaries[name][:, 0]]]
    return np.array([points.min(axis=(0, 1)), points.max(axis=(0, 1))]) if len(points) else mesh.corners


def normal_axis(mesh: Mesh, box: Array) -> int:
    return int((np.ptp(box, axis=0) / np.ptp(mesh.corners, axis=0)).argmin())


def faces(problem: Problem) -> list[Face]:
    """Of the transducers, then of the driven sides."""
    mesh, found = problem.mesh, []
    driven = [name for name, side in problem.boundary.items() if side.pressure is not None]
    for name, source in [*((own.boundary, own) for own in problem.transducer.values()), *((n, None) for n in driven)]:
        box = side_box(mesh, name)
        axis, centre, radius, focal_length = normal_axis(mesh, box), box.mean(axis=0), np.inf, np.inf
        if source is not None and source.centre is not None:
            centre, radius = np.array(source.centre), source.half_width
            box = np.clip(centre + np.outer([-1, 1], np.full(len(centre), radius)), *box)
            focal_length = source.radius_of_curvature or np.inf
            if source.focus is not None:
                focal_length = float(np.linalg.norm(centre - source.focus)) or np.inf
        found.append(Face(axis, centre, np.array(list(itertools.product(*box.T))), radius, focal_length))
    return found


def signals(problem: Problem, times: Array) -> dict[str, Array]:
    """Each source by its key, with a column for each of a few places. All but a forcing are in pascals."""
    impedance = problem.medium.rho * problem.medium.sound_speed
    found = {
        f"transducer.{name}": impedance * source.face_velocity(times, impedance)[:, None]
        for name, source in problem.transducer.items()
    }
    low, high = problem.mesh.corners
    for key, function in problem.functions.items():
        if "t" in function.names:
            values = function.unchecked(low + (high - low) * _PROBES[:, : len(low)], times)
            found[key] = np.nan_to_num(values, posinf=0, neginf=0)
    return found


def driving_frequency(problem: Problem) -> float | None:
    """The frequency below which the sources have 99 % of their energy; None if none of them oscillates."""
    tones = {
        f"transducer.{name}": source.frequency
        for name, source in problem.transducer.items()
        if not isinstance(source.drive, Trace)
    }
    sampled = signals(problem, np.linspace(0, problem.time.end, 2**15))
    frequencies = [tones.get(key) or _bandwidth(signal, problem.time.end) for key, signal in sampled.items()]
    return max(filter(None, frequencies), default=None)


def _bandwidth(signal: Array, duration: float) -> float | None:
    if not signal.any():
        return None
    # The cosine transform mirrors the ends, so a signal that stops abruptly looks no faster than it is.
    energy = np.cumsum(np.square(fft.dct(signal / np.abs(signal).max(), axis=0)).sum(axis=1))
    cycles = np.searchsorted(energy, 0.99 * energy[-1]) / 2
    return float(cycles / duration) if cycles >= _FEWEST_CYCLES else None


def sensor_points(problem: Problem, names: dict[str, float]) -> tuple[Array, Array]:
    """The points of the named sensors, and each one's value from `names`."""
    points = {name: sensitive_points(problem, sensor)[0] for name, sensor in problem.hydrophone.items()}
    points |= {name: curve.coordinates for name, curve in problem.curve.items()}
    chosen = [np.zeros((0, problem.mesh.dimension)), *(points[name] for name in names)]
    return np.concatenate(chosen), np.repeat(list(names.values()), [len(own) for own in chosen[1:]])


def sensitive_points(problem: Problem, sensor: Hydrophone) -> tuple[Array, Array]:
    """Points and weights for the mean over a hydrophone's disc, which faces along the first source's beam."""
    mesh, centre = problem.mesh, np.array(sensor.position)
    if mesh.axisymmetric and isinstance(sensor.position[mesh.radial], Uncertain):  # a fit may cross the axis
        centre[mesh.radial] = abs(centre[mesh.radial])
    if sensor.diameter is None or mesh.dimension == 1:
        return centre[None], np.ones(1)
    squares, weights = np.polynomial.legendre.leggauss(_RINGS)
    turns = np.exp(2j * np.pi * (np.arange(_SPOKES) + 0.5) / _SPOKES)
    disc = np.outer(sensor.diameter / 2 * np.sqrt((squares + 1) / 2), turns).ravel()
    facing = next((face.axis for face in faces(problem)), 1 - mesh.radial)
    across = [axis for axis in range(mesh.dimension) if axis != facing]
    points = np.tile(centre, (len(disc), 1))
    points[:, across] += np.c_[disc.real, disc.imag][:, : len(across)]
    if mesh.axisymmetric:
        points[:, mesh.radial] = np.hypot(points[:, mesh.radial], disc.imag)
    for end, sign in zip(mesh.corners, (1, -1), strict=True):  # a side through its centre is a plane of symmetry
        points = np.where(np.abs(centre - end) < 1e-6 * sensor.diameter, end + sign * np.abs(points - end), points)
    return points, np.repeat(weights / 2 / _SPOKES, _SPOKES)
