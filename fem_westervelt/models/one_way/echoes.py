"""When echoes reach the hydrophones. The one-way model applies only to records that end before they do."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from ...physics.mesh import SIDES, side_of
from ..protocol import NotApplicable
from .geometry import BeamGeometry, Receiver

_NEGLIGIBLE_ECHO = 0.5  # of the accuracy
_RAY_SINES = np.sin(np.linspace(0.01, np.pi / 2, 64))


def neglected_echoes(geometry: BeamGeometry, deadlines: Mapping[str, float], accuracy: float) -> float:
    """Return the relative size of the echoes that reach a record, or raise `NotApplicable` if they matter.

    Args:
        deadlines: The last time that is wanted from each hydrophone.
    """
    largest = 0.0
    for name, deadline in deadlines.items():
        receiver = geometry.receivers[name]
        echoes = [echo for echo in _axial_echoes(geometry, receiver) if echo[0] < deadline]
        largest = max(largest, size := float(np.linalg.norm([amplitude for _, amplitude, _ in echoes])))
        if size > _NEGLIGIBLE_ECHO * accuracy:
            time, _, reflector = max(echoes, key=lambda echo: echo[1])
            raise NotApplicable(f"an echo from {reflector} reaches hydrophone.{name} at {time:.3g} s")

        for side in _echoing_walls(geometry, receiver, deadline):
            if not geometry.is_rigid(side):  # The transverse modes hold a rigid wall exactly.
                raise NotApplicable(f"an echo from boundary.{side} reaches hydrophone.{name}")
    return largest


def _echoing_walls(geometry: BeamGeometry, receiver: Receiver, deadline: float) -> list[str]:
    """Return the names of the lateral sides whose echoes reach a hydrophone in time. A mirror makes no echo."""
    silent_walls = echo_free_walls(geometry, receiver, lateral_reach(geometry, receiver.depth, deadline))
    mirrors = geometry.mirrors if geometry.is_plane_wave else geometry.mirrors[:1]
    return [
        side
        for outwards, wall, silent, side in zip((-1, 1), geometry.walls, silent_walls, geometry.wall_sides, strict=True)
        if outwards * (silent - wall) > 0
        and wall not in mirrors
        and (geometry.is_rigid(side) or geometry.problem.boundary[side].type != "absorbing")
    ]


def last_arrival(geometry: BeamGeometry, receiver: Receiver, deadline: float) -> float:
    """Return the longest time that sound takes from the drive to a hydrophone; infinite if a wall echoes it."""
    if _echoing_walls(geometry, receiver, deadline):
        return np.inf
    distance = receiver.depth - geometry.rim_depth
    detour = np.hypot(receiver.depth, geometry.farthest_rim(receiver)) - distance
    slowest = max(layer.slowness for layer in geometry.layers)
    return float(geometry.longest_delay + geometry.travel_time(receiver.depth) + detour * slowest)


def lateral_reach(geometry: BeamGeometry, depth: float, time: float) -> float:
    """Return how far sideways a refracted ray from the baffle can get, if it arrives at a depth by a given time."""
    thicknesses = geometry.thicknesses(depth)
    slownesses = np.array([layer.slowness for layer in geometry.layers])
    crossed = np.array([layer.start <= depth for layer in geometry.layers])
    ray_parameters = _RAY_SINES * slownesses[crossed].min()
    intercepts = np.sqrt(np.maximum(slownesses**2 - ray_parameters[:, None] ** 2, 0)) @ thicknesses
    return max(float(((time - intercepts) / ray_parameters).min()), 0.0)


def echo_free_walls(geometry: BeamGeometry, receiver: Receiver, reach: float) -> tuple[float, float]:
    """Return the nearest lateral walls whose echoes would have to travel sideways by `reach` to meet the receiver."""
    low, high = geometry.aperture
    lateral = abs(receiver.lateral) if geometry.problem.mesh.axisymmetric else receiver.lateral
    return (low + lateral - receiver.radius - reach) / 2, (high + lateral + receiver.radius + reach) / 2


def _axial_echoes(geometry: BeamGeometry, receiver: Receiver) -> Iterator[tuple[float, float, str]]:
    """Yield the arrival time, the relative amplitude and the cause of each single and double reflection."""
    s = np.array([2j * np.pi * geometry.carrier_frequency()])
    constants = np.concatenate([layer.propagation_constant(s) for layer in geometry.layers])
    impedances = np.concatenate([layer.inertia(s) for layer in geometry.layers]) / constants

    # Each reflector has a depth, the magnitude of its reflection coefficient, and a name.
    reflectors = [(geometry.rim_depth, 1.0, "the source")]
    for layer, (before, after) in zip(geometry.layers[1:], itertools.pairwise(impedances), strict=True):
        name = f"the interface {layer.start:g} m from the source"
        reflectors.append((layer.start, abs((after - before) / (after + before)), name))
    reflectors.append(_far_side(geometry, receiver, impedances[-1]))

    def round_trip(near: float, far: float) -> tuple[float, float]:
        """Return the arrival time and the attenuation of a wave that passes twice more between two depths."""
        delay = 2 * (geometry.travel_time(far) - geometry.travel_time(near))
        nepers = 2 * (geometry.thicknesses(far) - geometry.thicknesses(near)) @ constants.real
        return geometry.travel_time(receiver.depth) + delay, float(np.exp(-nepers))

    for depth, coefficient, name in reflectors[1:]:
        if depth >= receiver.depth:
            time, attenuation = round_trip(receiver.depth, depth)
            yield time, coefficient * attenuation, name
    for (near, first, _), (far, second, name) in itertools.combinations(reflectors, 2):
        if near <= receiver.depth:
            time, attenuation = round_trip(near, far)
            yield time, first * second * attenuation, name


def _far_side(geometry: BeamGeometry, receiver: Receiver, impedance: complex) -> tuple[float, float, str]:
    axis, end = side_of(geometry.side)
    name, depth = SIDES[axis][1 - end], float(np.ptp(geometry.problem.mesh.corners[:, axis]))
    side, coefficient = geometry.problem.boundary.get(name), 1.0
    if side is not None and side.type == "absorbing":
        coefficient = 0.0
    elif side is not None and side.type == "impedance":
        medium = geometry.layers[-1].medium
        ratio = (side.impedance or medium.rho * medium.sound_speed) / impedance
        cosines = np.array([1, np.cos(np.arctan2(geometry.farthest_rim(receiver), 2 * depth - receiver.depth))])
        coefficient = float(np.abs((ratio * cosines - 1) / (ratio * cosines + 1)).max())
    return depth, coefficient, f"the side '{name}'"
