"""The planes about which a problem's pressure field is mirror-symmetric."""

import numpy as np

from ..quantities.uncertain import Uncertain
from .local import varying_paths
from .mesh import SIDES, side_of
from .paths import find_uncertain, locate_field
from .problem import Problem
from .sensors import Hydrophone


def mirror_plane(problem: Problem, path: str) -> tuple[float, int] | None:
    """Return the nearest plane of symmetry across the hydrophone's coordinate at `path`.

    The result is the position of the plane, and 1 or -1 for the side of it on which the hydrophone lies or can lie. The
    record is an even function of the distance from that plane. Return None if there is none, or for any other path.
    """
    sensor, field, index = locate_field(problem, path)
    if not isinstance(sensor, Hydrophone) or field != "position":
        return None
    mesh, axis = problem.mesh, int(index)
    coordinate = sensor.position[axis]
    if sensor.scan and (sensor.tilt or sensor.scan.points[:, axis].any()):
        return None
    if axis == mesh.dimension:  # A scan about an axis of revolution may lie beside the plane of the mesh.
        return 0.0, 1
    low, high = mesh.corners[:, axis]
    if mesh.axisymmetric and axis == mesh.radial:
        return (0.0, 1) if low <= 0 else None
    if mesh.geometry is not None or axis in problem.source_axes:
        return None
    conditions = [problem.boundary[side].type if side in problem.boundary else "neumann" for side in SIDES[axis]]
    walls = [(low, 1), (high, -1)]
    planes = [wall for wall, condition in zip(walls, conditions, strict=True) if condition == "neumann"]
    centre = _centre_of_symmetric_beam(problem, axis)
    if centre is not None and low < centre < high:
        walls_are_symmetric = np.isclose(centre - low, high - centre) and conditions[0] == conditions[1]
        if walls_are_symmetric or conditions == ["absorbing", "absorbing"]:
            planes.append((centre, -1 if coordinate < centre else 1))
    return min(planes, key=lambda plane: abs(plane[0] - coordinate), default=None)


def _centre_of_symmetric_beam(problem: Problem, axis: int) -> float | None:
    """Return the coordinate along `axis` about which the only source and the media are symmetric, if it is certain."""
    has_other_sources = len(problem.transducer) != 1 or problem.functions or problem.weak_terms
    if has_other_sources or not problem.is_layered or varying_paths(problem):
        return None
    (source,) = problem.transducer.values()
    if source.centre is None or source.scan or source.array or (problem.region and axis == 0):
        return None
    if source.is_transparent:
        is_tilted = np.count_nonzero(source.direction or ()) > 1 or np.count_nonzero(source.height_direction or ()) > 1
        if is_tilted or any(find_uncertain((source.direction, source.height_direction))):
            return None
    elif problem.region and side_of(source.side)[0] != 0:
        return None
    centre = source.centre[axis]
    is_lopsided = any(
        entries != entries[::-1] for entries in (source.delays, source.amplitudes, source.phases) if entries
    )
    steered = (source.elements and is_lopsided) or (source.focus and source.focus[axis] != centre)
    if source.apodisation and problem.mesh.dimension == 2 and source.apodisation.is_unknown:
        return None
    if source.apodisation and not (source.apodisation.is_radial or source.apodisation.is_unknown):
        return None
    return None if steered or isinstance(centre, Uncertain) else float(centre)
