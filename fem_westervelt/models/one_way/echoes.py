"""When echoes reach the hydrophones. The one-way model applies only to records that end before they do."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...physics.local import speed_range
from ...physics.mesh import SIDES, side_of
from ..protocol import NotApplicable
from .geometry import BeamGeometry
from .layers import greatest_depth, stated_layers
from .parts import Layer, Receiver
from .placement import symmetry_planes

_NEGLIGIBLE_ECHO = 0.5  # of the accuracy
_RAY_SINES = np.sin(np.linspace(0.01, np.pi / 2, 64))


def neglected_echoes(geometry: BeamGeometry, deadlines: Mapping[str, float], accuracy: float) -> float:
    """Return the relative size of the echoes that reach a record, or raise `NotApplicable` if they matter.

    Args:
        deadlines: The last time that is wanted from each hydrophone.
    """
    largest, from_behind = 0.0, list(_echoes_from_behind(geometry))
    for name, deadline in deadlines.items():
        receiver = geometry.receivers[name]
        direct = geometry.travel_time_range(receiver.depth)[0]
        backward = [(direct + delay, amplitude, cause) for delay, amplitude, cause in from_behind]
        echoes = [echo for echo in [*_axial_echoes(geometry, receiver), *backward] if echo[0] < deadline]
        largest = max(largest, size := float(np.linalg.norm([amplitude for _, amplitude, _ in echoes])))
        if size > _NEGLIGIBLE_ECHO * accuracy:
            time, _, reflector = max(echoes, key=lambda echo: echo[1])
            raise NotApplicable(f"an echo from {reflector} reaches hydrophone.{name} at {time:.3g} s")

        # The transverse modes hold a rigid wall exactly, if it runs along the beam.
        walls = [side for side in _echoing_walls(geometry, receiver, deadline) if not geometry.is_rigid(side)]
        for side in [*walls, *_echoing_other_sides(geometry, name, deadline)]:
            raise NotApplicable(f"an echo from boundary.{side} reaches hydrophone.{name}")
    return largest


def _echoing_other_sides(geometry: BeamGeometry, name: str, deadline: float) -> Iterator[str]:
    """Yield the sides that are neither walls nor ends of the beam, and whose echoes reach a hydrophone in time.

    An echo travels at least from the face to the hydrophone's mirror image.
    """
    problem, frame, (low, high) = geometry.problem, geometry.frame, geometry.rims
    if None not in geometry.wall_sides:
        return
    excused = [*symmetry_planes(problem, frame), *(() if frame.axis is None else SIDES[frame.axis])]
    for side in problem.mesh.side_names:
        if side not in excused and (geometry.is_rigid(side) or problem.boundary[side].type != "absorbing"):
            (axis, end), image = side_of(side), np.array(problem.receivers[name].position, dtype=float)
            image[axis] = 2 * problem.mesh.corners[end, axis] - image[axis]
            depth, lateral = float(frame.depths(image)), float(frame.laterals(image))
            distance = np.hypot(max(-depth, depth - geometry.rim_depth, 0), max(low - lateral, lateral - high, 0))
            if distance - geometry.receivers[name].radius < deadline * _highest_speed(geometry):
                yield side


def _highest_speed(geometry: BeamGeometry) -> float:
    """Return that in the whole mesh, also behind the face."""
    return max(speed_range(geometry.problem)[1], *(1 / layer.slowness_range[0] for layer in geometry.layers))


def _echoing_walls(geometry: BeamGeometry, receiver: Receiver, deadline: float) -> list[str]:
    """Return the names of the lateral sides whose echoes reach a hydrophone in time. A mirror makes no echo."""
    silent_walls = echo_free_walls(geometry, receiver, lateral_reach(geometry, receiver.depth, deadline))
    mirrors = geometry.mirrors if geometry.is_plane_wave else geometry.mirrors[:1]
    return [
        side
        for outwards, wall, silent, side in zip((-1, 1), geometry.walls, silent_walls, geometry.wall_sides, strict=True)
        if side
        and outwards * (silent - wall) > 0
        and wall not in mirrors
        and (geometry.is_rigid(side) or geometry.problem.boundary[side].type != "absorbing")
    ]


def last_arrival(geometry: BeamGeometry, receiver: Receiver, deadline: float) -> float:
    """Return the longest time that sound takes from the drive to a hydrophone; infinite if a wall echoes it."""
    if _echoing_walls(geometry, receiver, deadline):
        return np.inf
    distance = receiver.depth - geometry.rim_depth
    detour = np.hypot(receiver.depth, geometry.farthest_rim(receiver)) - distance
    slowest = max(layer.slowness_range[1] for layer in geometry.layers)
    return float(geometry.longest_delay + geometry.travel_time_range(receiver.depth)[1] + detour * slowest)


def lateral_reach(geometry: BeamGeometry, depth: float, time: float) -> float:
    """Return how far sideways a refracted ray from the baffle can get, if it arrives at a depth by a given time."""
    thicknesses = geometry.thicknesses(depth)
    slownesses = np.array([layer.slowness_range[0] for layer in geometry.layers])
    crossed = np.array([layer.start <= depth for layer in geometry.layers])
    ray_parameters = _RAY_SINES * slownesses[crossed].min()
    intercepts = np.sqrt(np.maximum(slownesses**2 - ray_parameters[:, None] ** 2, 0)) @ thicknesses
    return max(float(((time - intercepts) / ray_parameters).min()), 0.0)


def echo_free_walls(geometry: BeamGeometry, receiver: Receiver, reach: float) -> tuple[float, float]:
    """Return the nearest lateral walls whose echoes would have to travel sideways by `reach` to meet the receiver."""
    low, high = geometry.aperture
    lateral = abs(receiver.lateral) if geometry.is_round else receiver.lateral
    return (low + lateral - receiver.radius - reach) / 2, (high + lateral + receiver.radius + reach) / 2


def _axial_echoes(geometry: BeamGeometry, receiver: Receiver) -> Iterator[tuple[float, float, str]]:
    """Yield the arrival time, the relative amplitude and the cause of each single and double reflection."""
    s, (problem, frame) = np.array([2j * np.pi * geometry.carrier_frequency()]), (geometry.problem, geometry.frame)
    losses = np.array([layer.extreme_constants(s).real.min() for layer in geometry.layers])

    # Each reflector has a depth, the magnitude of its reflection coefficient, and a name.
    reflectors = [(geometry.rim_depth, 0.0 if geometry.is_transparent else 1.0, "the source")]
    reflectors += _interfaces(geometry.layers, s, "from")
    if frame.axis is not None:
        side, end = SIDES[frame.axis][1 - side_of(geometry.side)[1]], greatest_depth(problem, frame)
        angle = np.arctan2(geometry.farthest_rim(receiver), 2 * end - receiver.depth)
        reflectors.append((end, _reflection(geometry, side, geometry.layers[-1], s, angle), f"the side '{side}'"))

    def earliest(depth: float) -> float:
        return geometry.travel_time_range(depth)[0]

    def round_trip(near: float, far: float) -> tuple[float, float]:
        """Return the arrival time and the attenuation of a wave that passes twice more between two depths."""
        delay = 2 * (earliest(far) - earliest(near))
        nepers = 2 * (geometry.thicknesses(far) - geometry.thicknesses(near)) @ losses
        return earliest(receiver.depth) + delay, float(np.exp(-nepers))

    for depth, coefficient, name in reflectors[1:]:
        if depth >= receiver.depth:
            time, attenuation = round_trip(receiver.depth, depth)
            yield time, coefficient * attenuation, name
    for (near, first, _), (far, second, name) in itertools.combinations(reflectors, 2):
        if near <= receiver.depth:
            time, attenuation = round_trip(near, far)
            yield time, first * second * attenuation, name


def _echoes_from_behind(geometry: BeamGeometry) -> Iterator[tuple[float, float, str]]:
    """Yield the delay, the relative amplitude and the cause of each echo of a transparent face's backward wave."""
    problem, frame = geometry.problem, geometry.frame
    if not geometry.is_transparent or frame.axis is None:
        return
    backwards, s = replace(frame, normal=-frame.normal), np.array([2j * np.pi * geometry.carrier_frequency()])
    behind = stated_layers(problem, backwards, sum(geometry.aperture) / 2)
    # The medium before the face comes first, since the face may lie on an interface or on the side.
    layers = [replace(geometry.layers[0], end=0.0), *behind]
    layers = [
        replace(each, extremes=tuple(problem.media[each.index].extremes(problem.mesh.corners))) for each in layers
    ]
    end = greatest_depth(problem, backwards)
    angle = max(np.arctan2(geometry.farthest_rim(each), 2 * end + each.depth) for each in geometry.receivers.values())
    side = end, _reflection(geometry, geometry.side, layers[-1], s, angle), f"the side '{geometry.side}'"
    for depth, coefficient, name in [*_interfaces(layers, s, "behind"), side]:
        paths = 2 * np.array([max(min(layer.end, depth) - layer.start, 0.0) for layer in layers])
        nepers = paths @ [layer.extreme_constants(s).real.min() for layer in layers]
        yield float(paths @ [layer.slowness_range[0] for layer in layers]), coefficient * float(np.exp(-nepers)), name


def _impedance(layer: Layer, s: Array) -> complex:
    return complex((layer.inertia(s) / layer.propagation_constant(s))[0])


def _interfaces(layers: Sequence[Layer], s: Array, direction: str) -> Iterator[tuple[float, float, str]]:
    """Yield the depth, the magnitude of the reflection coefficient and the name of each change of medium."""
    for earlier, layer in itertools.pairwise(layers):
        if earlier.index != layer.index:
            before, after = _impedance(earlier, s), _impedance(layer, s)
            name = f"the interface {layer.start:g} m {direction} the source"
            yield layer.start, abs((after - before) / (after + before)), name


def _reflection(geometry: BeamGeometry, name: str, layer: Layer, s: Array, angle: float) -> float:
    """Return the greatest magnitude of a side's reflection coefficient, up to an angle of incidence."""
    side = geometry.problem.boundary.get(name)
    if side is None or side.type not in ("absorbing", "impedance"):
        return 1.0
    if side.type == "absorbing":
        return 0.0
    ratio = (side.impedance or layer.medium.rho * layer.medium.sound_speed) / _impedance(layer, s)
    cosines = np.array([1, np.cos(angle)])
    return float(np.abs((ratio * cosines - 1) / (ratio * cosines + 1)).max())
