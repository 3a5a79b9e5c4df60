"""Where the face, the walls and the hydrophones of a problem lie in the coordinates of its beam, if it is one."""

import numpy as np

from ...arrays import Array
from ...physics.local import varying_paths
from ...physics.mesh import SIDES, side_of
from ...physics.problem import Problem
from ...planning.sources import hydrophone_quadrature
from ..protocol import NotApplicable
from .layers import ROUNDING
from .parts import Bowl, Element, Frame, Receiver

_CENTRE_TOLERANCE = 0.02  # of a face's width, by which its centre may miss its side


def refuse_other_features(problem: Problem) -> None:
    mesh, sources = problem.mesh, problem.transducer.values()
    reasons = {
        "the mesh is drawn, and may hold more than flat layers": mesh.geometry is not None,
        "the media come from an image": problem.medium.image is not None,
        "a source is a table of elements": any(source.array is not None for source in sources),
        "a source is a point, which sends waves in all directions": any(source.is_point for source in sources),
        "the mesh is 3D, and the source is no transparent disc or bowl": mesh.dimension == 3
        and not any(source.is_transparent and source.diameter for source in sources),
        "a medium varies in space, and the mesh is neither planar nor 1D": bool(varying_paths(problem))
        and (mesh.axisymmetric or mesh.dimension == 3),
        "source.forcing sends waves in all directions": problem.source.forcing is not None,
        "initial data send waves in all directions": any(key.startswith("initial.") for key in problem.functions),
        "a curve needs the whole field at the final time": any(
            curve.data is not None for curve in problem.curve.values()
        ),
        "there is no hydrophone": not problem.receivers,
    }
    for reason, holds in reasons.items():
        if holds:
            raise NotApplicable(reason)


def only_source(problem: Problem) -> tuple[str | None, str | None]:
    """Return the side of the source if it has one, and the transducer's name if it is one."""
    sources: list[tuple[str | None, str | None]] = [(each.boundary, name) for name, each in problem.transducer.items()]
    sources += [(name, None) for name, side in problem.boundary.items() if side.pressure is not None]
    if len(sources) != 1:
        raise NotApplicable(f"it takes one source, and the case has {len(sources)}")
    return sources[0]


def frame_of(problem: Problem, side: str | None, name: str | None, may_turn: bool) -> tuple[Frame, str]:
    """Return the frame of the source, and the side that holds it or lies behind it, which is "" if it is tilted."""
    mesh, unit_vectors = problem.mesh, np.eye(problem.mesh.dimension)
    if side is not None:
        axis, end = side_of(side)
        tangent = unit_vectors[1 - axis] if mesh.dimension == 2 else np.zeros(1)
        frame = Frame(mesh.corners[end] * unit_vectors[axis], (1 - 2 * end) * unit_vectors[axis], tangent, axis)
    else:
        source = problem.transducer[name or ""]
        (normal, tangents), centre = source.frame(), np.array(source.centre, dtype=float)
        if _is_outside(problem, centre):
            raise NotApplicable(f"transducer.{name} lies outside the mesh")
        tangent, axis = tangents[0] if len(tangents) else np.zeros(1), int(np.abs(normal).argmax())
        if np.abs(np.delete(normal, axis)).max(initial=0) > ROUNDING or (may_turn and mesh.dimension > 1):
            frame, side = Frame(centre, normal, tangent, None), ""
        else:
            if mesh.dimension == 2:  # The lateral coordinate is then that of the mesh, in which the walls stay put.
                centre, tangent = centre * unit_vectors[axis], np.round(tangent)
            frame = Frame(centre, np.round(normal), np.abs(tangent) if mesh.axisymmetric else tangent, axis)
            side = SIDES[axis][int(normal[axis] < 0)]
    if problem.region and frame.axis != 0:
        raise NotApplicable("the layers do not lie across the beam")
    if mesh.axisymmetric and (frame.axis != 1 - mesh.radial or mesh.corners[0, mesh.radial] > 0):
        raise NotApplicable("the source does not fire along an axis of revolution that lies in the mesh")
    return frame, side


def lateral_walls(problem: Problem, frame: Frame) -> tuple[tuple[float, float], tuple[str | None, str | None]]:
    """Return `BeamGeometry.walls` and `BeamGeometry.wall_sides`."""
    mesh = problem.mesh
    if mesh.dimension == 1:
        return (0.0, 1.0), ("", "")
    if mesh.dimension == 3:
        return (0.0, np.inf), ("", None)
    if frame.axis is None:
        return (-np.inf, np.inf), (None, None)
    (low, lower), (high, upper) = sorted(zip(frame.laterals(mesh.corners).tolist(), SIDES[1 - frame.axis], strict=True))
    return (low, high), ("" if mesh.axisymmetric else lower, upper)


def symmetry_planes(problem: Problem, frame: Frame) -> list[str]:
    """Return the rigid sides of a 3D mesh that hold the beam's axis. Their mirror images complete a round face."""
    if problem.mesh.dimension < 3:
        return []
    slack = ROUNDING * np.ptp(problem.mesh.corners, axis=0)
    return [
        side
        for axis, pair in enumerate(SIDES)
        for corner, side in zip(problem.mesh.corners, pair, strict=True)
        if abs(frame.normal[axis]) <= ROUNDING
        and abs(frame.origin[axis] - corner[axis]) <= slack[axis]
        and (side not in problem.boundary or problem.boundary[side].type == "neumann")
    ]


def face_of(
    problem: Problem, name: str | None, frame: Frame, sound_speed: float, walls: tuple[float, float]
) -> tuple[tuple[Element, ...], Bowl | None, float]:
    """Return the elements of the source as far as they lie between the walls, its bowl, and its focal length."""
    source, mesh = problem.transducer[name] if name else None, problem.mesh
    if source is None or (source.half_width == np.inf and not source.height):
        if np.isinf(walls).any():
            raise NotApplicable(f"transducer.{name} is tilted and has no width, so it meets the sides")
        return (Element(*walls),), None, np.inf
    if mesh.dimension == 1 or source.height or source.scan:
        raise NotApplicable(f"the shape of transducer.{name} needs a mesh of more dimensions")
    if mesh.dimension == 3 and source.apodisation and source.apodisation.formula and not source.apodisation.is_radial:
        raise NotApplicable(f"transducer.{name}.apodisation depends on more than r")
    middle = np.array(source.centre, dtype=float)
    if abs(frame.depths(middle)) > _CENTRE_TOLERANCE * (source.pitch or 2 * source.half_width):
        raise NotApplicable(f"transducer.{name}.centre does not lie on its boundary")

    # About an axis of revolution the radius may grow against the order in which the elements are counted.
    along = source.frame()[1][0] if source.is_transparent else frame.tangent
    centre, delays = (
        float(frame.laterals(middle)),
        source.firing_delays(f"transducer.{name}", frame.normal, along, sound_speed),
    )
    if source.diameter:
        rings = np.array(source.rings or [(0, source.diameter)]) / 2
        spans = [(*span, index) for index, ring in enumerate(rings) for span in _crossings(*ring)]
    else:
        half, offsets = (source.width or source.pitch or 0) / 2, source.offsets * np.sign(along @ frame.tangent)
        spans = [(offset - half, offset + half, index) for index, offset in enumerate(offsets)]
    clipped = [
        Element(max(centre + low, walls[0]), min(centre + high, walls[1]), delays[index], index)
        for low, high, index in spans
    ]
    if not (elements := tuple(element for element in clipped if element.low < element.high)):
        raise NotApplicable(f"transducer.{name} lies outside the mesh")

    bowl, focal_length = None, np.inf
    if source.radius_of_curvature:
        bowl, focal_length = Bowl(centre, source.half_width, source.radius_of_curvature), source.radius_of_curvature
        rims = (centre - source.half_width, centre + source.half_width)
        cut_off = [wall for wall in walls if rims[0] < wall < rims[1] and wall != centre]
        if cut_off or (mesh.axisymmetric and centre):
            raise NotApplicable(f"the bowl of transducer.{name} is off the axis, or is cut off by the mesh")
    if np.isinf(walls).any():
        rim_depth = float(bowl.depth_at(source.half_width)) if bowl else 0.0
        _refuse_cut_face(problem, f"transducer.{name}", frame, rim_depth, source.half_width)
    if source.focus is not None:
        focal_length = abs(float(np.subtract(source.focus, middle) @ frame.normal)) or np.inf
    return elements, bowl, focal_length


def _refuse_cut_face(problem: Problem, key: str, frame: Frame, rim_depth: float, half_width: float) -> None:
    """Refuse a face whose rim reaches beyond a side that is not one of the beam's walls."""
    spread = half_width * np.sqrt(np.maximum(1 - frame.normal**2, 0))
    lowest, highest = frame.points(rim_depth, 0.0) + np.outer([-1, 1], spread)
    (low, high), slack = problem.mesh.corners, ROUNDING * np.ptp(problem.mesh.corners, axis=0)
    beyond = np.array([lowest < low - slack, highest > high + slack])
    if sides := {SIDES[axis][end] for end, axis in np.argwhere(beyond)} - set(symmetry_planes(problem, frame)):
        raise NotApplicable(f"{key} is cut off by the side '{min(sides)}'")


def _crossings(inner: float, outer: float) -> list[tuple[float, float]]:
    """Return the intervals in which a line through its centre crosses a ring with these radii."""
    return [(-outer, -inner), (inner, outer)] if inner else [(-outer, outer)]


def receivers_of(problem: Problem, frame: Frame) -> dict[str, Receiver]:
    sensors, is_1d = problem.receivers, problem.mesh.dimension == 1
    for name, sensor in sensors.items():
        if _is_outside(problem, hydrophone_quadrature(problem, sensor)[0]):
            raise NotApplicable(f"hydrophone.{name} lies outside the mesh")
    positions = np.array([sensor.position for sensor in sensors.values()], dtype=float)
    depths, slack = frame.depths(positions), ROUNDING * np.ptp(problem.mesh.corners, axis=0).max()
    depths = np.where(depths > -slack, np.abs(depths), depths)
    places = zip(sensors.items(), depths.tolist(), frame.laterals(positions).tolist(), strict=True)
    return {
        name: Receiver(depth, 0.5, 0.0) if is_1d else Receiver(depth, lateral, (sensor.diameter or 0) / 2)
        for (name, sensor), depth, lateral in places
    }


def _is_outside(problem: Problem, points: Array) -> bool:
    low, high = problem.mesh.corners
    slack = ROUNDING * (high - low)
    return bool(((points < low - slack) | (points > high + slack)).any())
