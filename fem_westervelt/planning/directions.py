"""Which way the waves of a problem travel. Harmonics go along the beam; across it the mesh can be far coarser."""

import numpy as np

from ..arrays import Array
from ..physics.problem import Problem
from .plan import Requirements
from .sources import Face, driving_frequency, faces, normal_axis, sensor_points, side_box

_EDGE_SPREAD = 0.3  # added to the sine of the steepest ray that reaches a sensor
_ECHO_SPREAD = 0.1  # the same for a ray by way of a layer, which absorbs only what the mesh resolves
_HARMONIC_SPREAD = 0.12  # added to the sine of the steepest ray that converges
_PLANE = 0.01


def ray_sines(problem: Problem, requirements: Requirements) -> tuple[Array, Array]:
    """The greatest part of the wavenumber that lies along each axis: of the fundamental, and of the harmonics.

    All are 1 unless one transducer is the only source, and the media are layers across its beam.
    """
    mesh = problem.mesh
    fundamental, harmonics = np.ones((2, mesh.dimension))
    if len(problem.transducer) != 1 or problem.functions or not problem.is_layered:
        return fundamental, harmonics
    (face,), (source,) = faces(problem), problem.transducer.values()
    across = np.arange(mesh.dimension) != face.axis
    if problem.region and face.axis != 0:
        return fundamental, harmonics
    if np.isinf(face.radius):
        if mesh.geometry is None and not any(face.axis != _axis_of(problem, name) for name in problem.boundary):
            fundamental[across] = harmonics[across] = _PLANE
        return fundamental, harmonics
    converging = 0.0
    if source.radius_of_curvature and not source.rings:
        converging = face.radius / source.radius_of_curvature
    elif source.focus is not None and not source.radius_of_curvature:
        converging = _steepest(face.rim, np.array([source.focus]), face.axis)
    elif (
        source.delays or source.scan or source.radius_of_curvature or mesh.geometry is not None
    ):  # it may be steered, or drawn curved
        converging = 1.0
    harmonics[across] = min(1, converging + _HARMONIC_SPREAD)
    if not (requirements.whole_field or _has_walls(problem, face)):
        rim = (
            np.r_[face.rim, face.rim * np.where(np.arange(2) == mesh.radial, -1, 1)] if mesh.axisymmetric else face.rim
        )
        sensors = sensor_points(problem, requirements.deadlines)[0]
        direct = max(_steepest(rim, sensors, face.axis), converging)
        echoes = _steepest(_images(problem, face), sensors, face.axis)
        fundamental[across] = min(1, max(direct + _EDGE_SPREAD, echoes + _ECHO_SPREAD))
    return fundamental, harmonics


def limit_of_mesh(problem: Problem, requirements: Requirements, carried: Array) -> tuple[int, float]:
    """The axis that gives out first, and at what frequency, given the frequency that each can carry."""
    fundamental, harmonics = ray_sines(problem, Requirements(requirements.deadlines, whole_field=False))
    driven = driving_frequency(problem) or 0
    limits = carried / np.where(carried < driven * fundamental, fundamental, harmonics)
    return int(limits.argmin()), float(limits.min())


def _has_walls(problem: Problem, face: Face) -> bool:
    """Whether a side along the beam reflects, other than a plane of symmetry through its centre."""
    for name in problem.mesh.side_names:
        axis, kind = _axis_of(problem, name), getattr(problem.boundary.get(name), "type", "neumann")
        low, high = side_box(problem.mesh, name)[:, axis]
        if axis != face.axis and kind != "absorbing" and not (kind == "neumann" and low <= face.centre[axis] <= high):
            return True
    return False


def _images(problem: Problem, face: Face) -> Array:
    """The centre of a face, mirrored in each absorbing side along the beam."""
    images = np.tile(face.centre, (len(problem.boundary), 1))
    for image, name in zip(images, problem.boundary, strict=True):
        if (axis := _axis_of(problem, name)) != face.axis:
            image[axis] = side_box(problem.mesh, name)[:, axis].sum() - image[axis]
    return images


def _axis_of(problem: Problem, side: str) -> int:
    return normal_axis(problem.mesh, side_box(problem.mesh, side))


def _steepest(rim: Array, points: Array, axis: int) -> float:
    """The greatest sine between an axis and a ray from the rim to a point."""
    rays = points[:, None] - rim
    sines = np.linalg.norm(np.delete(rays, axis, axis=-1), axis=-1) / (np.linalg.norm(rays, axis=-1) + 1e-300)
    return float(sines.max(initial=0))
