"""The directions in which a problem's waves travel.

Harmonics travel along the beam, so the mesh can be far coarser across it. A direction is given by the fraction of the
wavenumber that lies along an axis. Across the beam, that is the sine of the ray's angle to the beam.
"""

import numpy as np

from ..arrays import Array
from ..physics.mesh import Mesh
from ..physics.problem import Problem
from ..physics.transducer import Transducer
from ..quantities.functions import AXES, Function
from .plan import Requirements
from .resolution import TINY
from .sources import Face, driving_frequency, normal_axis, radiating_faces, sensor_points, side_box

# A beam spreads around its geometric rays. These heuristic margins are added to the sine of the steepest ray...
_DIRECT_MARGIN = 0.3  # from the face to a sensor,
_ECHO_MARGIN = 0.1  # to a sensor by way of an absorbing layer, which absorbs only what the mesh resolves,
_HARMONIC_MARGIN = 0.12  # and from the face to its focus.
_PLANE_WAVE_SINE = 0.01  # stands for 0, which would make the cells across a plane wave infinitely large


def wavenumber_fractions(problem: Problem, requirements: Requirements) -> tuple[Array, Array]:
    """Return the largest fraction of the wavenumber along each axis, for the fundamental and for the harmonics.

    All are 1 unless one face is the only source, and the media are layers across its beam.
    """
    mesh = problem.mesh
    fundamental, harmonics = np.ones((2, mesh.dimension))
    if len(problem.transducer) != 1 or problem.functions or not problem.is_layered:
        return fundamental, harmonics
    (face,), (source,) = radiating_faces(problem), problem.transducer.values()
    if source.is_point or source.array or (problem.region and face.axis != 0) or _bends_rays(problem, face):
        return fundamental, harmonics
    if not face.is_aligned:
        if face.normal is not None and np.isfinite(face.radius) and not problem.region and mesh.geometry is None:
            spread = np.arcsin(min(1, _focusing_sine(mesh, source, face) + _HARMONIC_MARGIN))
            harmonics = np.sin(np.minimum(np.arcsin(np.abs(face.normal)) + spread, np.pi / 2))
        return fundamental, harmonics
    across = np.arange(mesh.dimension) != face.axis
    if np.isinf(face.radius):
        if mesh.geometry is None and all(_normal_of(mesh, name) == face.axis for name in problem.boundary):
            fundamental[across] = harmonics[across] = _PLANE_WAVE_SINE
        return fundamental, harmonics

    focusing = _focusing_sine(mesh, source, face)
    harmonics[across] = min(1, focusing + _HARMONIC_MARGIN)
    if not (requirements.whole_field or _has_reflecting_walls(problem, face)):
        rim = face.rim
        if mesh.axisymmetric:  # Rays also come from the other side of the axis.
            rim = np.r_[rim, rim * np.where(np.arange(2) == mesh.radial, -1, 1)]
        sensors, beam = sensor_points(problem, requirements.deadlines)[0], np.eye(mesh.dimension)[face.axis]
        direct = max(_steepest_sine(rim, sensors, beam), focusing)
        echo = _steepest_sine(_image_sources(problem, face), sensors, beam)
        fundamental[across] = min(1, max(direct + _DIRECT_MARGIN, echo + _ECHO_MARGIN))
    return fundamental, harmonics


def mesh_frequency_limit(problem: Problem, requirements: Requirements, resolved: Array) -> tuple[int, float]:
    """Return the axis that limits the frequency of the problem's waves, and that limit in Hz.

    `resolved` is the highest frequency that the mesh resolves in a wave that travels along each axis.
    """
    fundamental, harmonics = wavenumber_fractions(problem, Requirements(requirements.deadlines, whole_field=False))
    misses_fundamental = resolved < (driving_frequency(problem) or 0) * fundamental
    limits = resolved / np.where(misses_fundamental, fundamental, harmonics)
    return int(limits.argmin()), float(limits.min())


def _focusing_sine(mesh: Mesh, source: Transducer, face: Face) -> float:
    """Return the sine of the steepest ray from a transducer to its focus, or 0 if it is not focused."""
    if source.radius_of_curvature and not source.rings:
        return face.radius / source.radius_of_curvature
    if source.focus is not None and not source.radius_of_curvature:
        assert face.normal is not None
        return _steepest_sine(face.rim, np.array([source.focus]), face.normal)
    if source.delays or source.scan or source.radius_of_curvature or mesh.geometry is not None:
        return 1.0  # The beam may be steered in any direction, or the mesh file may curve the face.
    return 0.0


def _bends_rays(problem: Problem, face: Face) -> bool:
    """Return whether the sound speed or the density varies in space, other than by a formula along the beam."""
    along_beam = {AXES[face.axis]} if face.is_aligned else set()
    return any(
        not (isinstance(value := getattr(medium, key), Function) and value.names <= along_beam)
        for medium in problem.media
        for key in {"sound_speed", "density"} & set(medium.varying_keys)
    )


def _has_reflecting_walls(problem: Problem, face: Face) -> bool:
    """Return whether a side along the beam reflects, other than a plane of symmetry through the face's centre."""
    for name in problem.mesh.side_names:
        axis = _normal_of(problem.mesh, name)
        kind = getattr(problem.boundary.get(name), "type", "neumann")
        low, high = side_box(problem.mesh, name)[:, axis]
        is_symmetry_plane = kind == "neumann" and low <= face.centre[axis] <= high
        if axis != face.axis and kind != "absorbing" and not is_symmetry_plane:
            return True
    return False


def _image_sources(problem: Problem, face: Face) -> Array:
    """Return the centre of a face once for each stated side, mirrored in it if that side runs along the beam."""
    images = np.tile(face.centre, (len(problem.boundary), 1))
    for image, name in zip(images, problem.boundary, strict=True):
        if (axis := _normal_of(problem.mesh, name)) != face.axis:
            image[axis] = side_box(problem.mesh, name)[:, axis].sum() - image[axis]
    return images


def _normal_of(mesh: Mesh, side: str) -> int:
    return normal_axis(mesh, side_box(mesh, side))


def _steepest_sine(origins: Array, targets: Array, beam: Array) -> float:
    """Return the sine of the largest angle between the unit vector `beam` and a ray from any origin to any target."""
    rays = targets[:, None] - origins
    sines = np.linalg.norm(rays - (rays @ beam)[..., None] * beam, axis=-1) / (np.linalg.norm(rays, axis=-1) + TINY)
    return float(sines.max(initial=0))
