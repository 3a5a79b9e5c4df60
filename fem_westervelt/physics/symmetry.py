"""The planes about which a problem's field is even."""

import re

import numpy as np

from ..quantities.uncertain import Uncertain
from .mesh import SIDES, side_of
from .problem import Problem


def mirror_plane(problem: Problem, path: str) -> tuple[float, int] | None:
    """For a coordinate of a hydrophone, return the nearest value about which its record is even, if there is one.

    With it comes 1 or -1, for the side of that plane on which the hydrophone lies, or can lie.
    """
    if (match := re.fullmatch(r"hydrophone\.(.*)\.position\.(\d)", path)) is None:
        return None
    mesh, axis = problem.mesh, int(match[2])
    coordinate, (low, high) = problem.hydrophone[match[1]].position[axis], mesh.corners[:, axis]
    if mesh.axisymmetric and axis == mesh.radial:
        return (0.0, 1) if low <= 0 else None
    if mesh.geometry is not None or axis in problem.source_axes:
        return None
    kinds = [problem.boundary[side].type if side in problem.boundary else "neumann" for side in SIDES[axis]]
    planes = [(wall, side) for wall, side, kind in zip((low, high), (1, -1), kinds, strict=True) if kind == "neumann"]
    if (centre := _centre_of_symmetric_beam(problem, axis)) is not None and low < centre < high:
        centred = np.isclose(centre - low, high - centre) and kinds[0] == kinds[1]
        if centred or kinds == ["absorbing"] * 2:
            planes.append((centre, -1 if coordinate < centre else 1))
    return min(planes, key=lambda plane: abs(plane[0] - coordinate), default=None)


def _centre_of_symmetric_beam(problem: Problem, axis: int) -> float | None:
    if len(problem.transducer) != 1 or problem.functions or not problem.is_layered:
        return None
    (source,) = problem.transducer.values()
    if source.centre is None or source.scan or (problem.region and side_of(source.boundary)[0] != 0):
        return None
    centre, delays = source.centre[axis], source.delays or ()
    steered = (source.elements and delays != delays[::-1]) or (source.focus and source.focus[axis] != centre)
    return None if steered or isinstance(centre, Uncertain) else float(centre)
