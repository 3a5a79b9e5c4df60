"""A problem as the one-way model sees it: one source, flat layers and hydrophones, in the coordinates of the beam."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...physics.damping import exact_wavenumber
from ...physics.medium import Medium
from ...physics.mesh import SIDES, side_of
from ...physics.problem import Problem
from ...physics.transducer import Transducer
from ...planning.sources import driving_frequency, hydrophone_quadrature
from ...quantities.waveform import Waveform
from ..protocol import NotApplicable

_FEWEST_PERIODS = 4  # in the run; a slower source is resolved as if it had this many
_ROUNDING = 1e-9  # of the mesh's length


@dataclass(frozen=True, eq=False)
class Layer:
    """A medium between two depths. Depths are in metres from the side that holds the source.

    Attributes:
        index: Of the medium in `Problem.media`.
        f_at_rest: f(0), which only changes the sound speed and so belongs to the linear part.
    """

    start: float
    end: float
    medium: Medium
    index: int
    f_at_rest: float

    @property
    def slowness(self) -> float:
        return float(np.sqrt(1 - self.f_at_rest)) / self.medium.sound_speed

    def propagation_constant(self, s: Array) -> Array:
        """Return κ(s), such that a plane wave with the time factor exp(st) travels as exp(-κx)."""
        return 1j * exact_wavenumber(self.medium, -1j * s) * np.sqrt(1 - self.f_at_rest)

    def inertia(self, s: Array) -> Array:
        """Return m(s) in Euler's equation m v = -∇p. It is sρ, since loss leaves the density real."""
        return self.medium.rho * s


@dataclass(frozen=True)
class Element:
    """A part of the face, between two lateral coordinates, that fires after a delay in seconds.

    `index` is that of the transducer's element or ring.
    """

    low: float
    high: float
    delay: float = 0.0
    index: int = 0


@dataclass(frozen=True)
class Bowl:
    """The curved side of a focused transducer, with its apex at depth 0 and the lateral coordinate `centre`."""

    centre: float
    rim_radius: float
    radius_of_curvature: float

    def depth_at(self, lateral: Array | float) -> Array:
        return self.radius_of_curvature - np.sqrt(self.radius_of_curvature**2 - np.square(lateral - self.centre))

    def radius_at(self, depth: float) -> float:
        return float(np.sqrt(max(depth * (2 * self.radius_of_curvature - depth), 0)))


@dataclass(frozen=True)
class Receiver:
    """A hydrophone's disc, which faces the source."""

    depth: float
    lateral: float
    radius: float


@dataclass(frozen=True, eq=False)
class BeamGeometry:
    """The source, the layers and the hydrophones of a problem. In 1D the lateral coordinate runs from 0 to 1.

    Attributes:
        side: The name of the side that holds the source.
        transducer: Its name, or None if the side's pressure is prescribed instead.
        walls: The lower and upper lateral coordinate of the mesh.
        wall_sides: The names of the sides there. The axis of revolution and the walls of a 1D mesh have the name "".
        focal_length: Infinite unless the source is focused.
    """

    problem: Problem
    side: str
    transducer: str | None
    elements: tuple[Element, ...]
    bowl: Bowl | None
    layers: tuple[Layer, ...]
    receivers: dict[str, Receiver]
    walls: tuple[float, float]
    wall_sides: tuple[str, str]
    focal_length: float

    @functools.cached_property
    def rim_depth(self) -> float:
        """The depth of the baffle, from which travel times are counted."""
        return float(self.bowl.depth_at(self.bowl.centre + self.bowl.rim_radius)) if self.bowl else 0.0

    @functools.cached_property
    def aperture(self) -> tuple[float, float]:
        """The lowest and the highest lateral coordinate that radiates."""
        return min(element.low for element in self.elements), max(element.high for element in self.elements)

    @functools.cached_property
    def mirrors(self) -> list[float]:
        """The rigid walls that the face touches. Each doubles the face, as the axis of revolution does."""
        ends = zip(self.aperture, self.walls, self.wall_sides, strict=True)
        return [wall for edge, wall, side in ends if side == "" or (edge == wall and self.is_rigid(side))]

    @functools.cached_property
    def rims(self) -> tuple[float, float]:
        """The `aperture` together with its mirror image."""
        edges = [*self.aperture, *(2 * wall - edge for wall in self.mirrors[:1] for edge in self.aperture)]
        return min(edges), max(edges)

    @property
    def half_width(self) -> float:
        return float(np.ptp(self.rims)) / 2

    @property
    def is_plane_wave(self) -> bool:
        is_uniform = not (self.source and self.source.apodisation and self.problem.mesh.dimension > 1)
        fills_side = len(self.mirrors) == 2 and self.aperture == self.walls and len(self.elements) == 1
        return fills_side and is_uniform and not self.bowl

    def farthest_rim(self, receiver: Receiver) -> float:
        """Return the greatest lateral distance between a point of the face and a point of a hydrophone."""
        return 0.0 if self.is_plane_wave else max(abs(rim - receiver.lateral) for rim in self.rims) + receiver.radius

    @property
    def source(self) -> Transducer | None:
        return self.problem.transducer[self.transducer] if self.transducer else None

    def on_face(self, lateral: Array) -> tuple[Array, Array]:
        """Return the signed distances of points of the face from its centre, and their coordinates in the mesh."""
        assert self.source
        (axis, end), corners = side_of(self.side), self.problem.mesh.corners
        points = np.tile(corners[end], (len(lateral), 1))
        if self.bowl:
            points[:, axis] += (1 - 2 * end) * self.bowl.depth_at(lateral)
        if len(corners[end]) == 2:
            points[:, 1 - axis] = lateral
        return lateral - (self.source.centre[1 - axis] if self.source.centre else 0), points

    @property
    def longest_delay(self) -> float:
        """The most by which any part of the face lags behind the signal, in seconds."""
        apodisation = self.source.apodisation if self.source else None
        lag = 0.0 if apodisation is None or apodisation.delay is None else apodisation.delay.max()
        return (
            max(element.delay for element in self.elements) + lag + max(apodisation.tap_delays if apodisation else [0])
        )

    @property
    def fitted_drive(self) -> Waveform | None:
        drive = self.source.drive if self.source else None
        return drive if isinstance(drive, Waveform) else None

    def is_rigid(self, side: str) -> bool:
        return side not in self.problem.boundary or self.problem.boundary[side].type == "neumann"

    def thicknesses(self, depth: float) -> Array:
        """Return how much of each layer lies between the baffle and a depth."""
        return np.array([max(min(layer.end, depth) - max(layer.start, self.rim_depth), 0.0) for layer in self.layers])

    def travel_time(self, depth: float) -> float:
        """Return the time that sound takes from the baffle straight to a depth. Nothing arrives there earlier."""
        return float(self.thicknesses(depth) @ [layer.slowness for layer in self.layers])

    def carrier_frequency(self) -> float:
        """Return the frequency in Hz that sets the scale of every resolution."""
        stated = self.problem.transducer[self.transducer].frequency if self.transducer else None
        return max(stated or driving_frequency(self.problem) or 0.0, _FEWEST_PERIODS / self.problem.time.end)

    def drive(self, times: Array, transducer: Transducer | None = None, phase: float = 0.0) -> Array:
        """Return the velocity of the face or the pressure on the side. `transducer` stands in for the problem's."""
        problem, medium = self.problem, self.layers[0].medium
        # A fitted drive alone may begin before t = 0, so that nothing but the data and the priors fix its timing.
        start = -np.inf if self.fitted_drive else 0.0
        inside = np.clip(times, start, problem.time.end)
        if self.transducer is not None:
            transducer = transducer or problem.transducer[self.transducer]
            values = transducer.face_velocity(inside, medium.rho * medium.sound_speed, phase)
        else:
            pressure = problem.boundary[self.side].pressure
            assert pressure is not None
            corner = problem.mesh.corners[[side_of(self.side)[1]]]
            values = pressure(corner, inside, f"boundary.{self.side}.pressure")[:, 0]
        return values * np.heaviside(times - start, 0.5)


def beam_geometry(problem: Problem) -> BeamGeometry:
    """Describe a problem as a beam, or raise `NotApplicable` with the reason why it is none."""
    _refuse_other_features(problem)
    side, name = _only_source(problem)
    mesh, (axis, end) = problem.mesh, side_of(side)
    if problem.region and axis != 0:
        raise NotApplicable("the layers lie along the beam, not across it")
    if mesh.axisymmetric and (axis == mesh.radial or mesh.corners[0, mesh.radial] > 0):
        raise NotApplicable("the source does not fire along an axis of revolution that lies in the mesh")

    walls, wall_sides = (0.0, 1.0), ("", "")
    if mesh.dimension == 2:
        walls, wall_sides = tuple(mesh.corners[:, 1 - axis].tolist()), SIDES[1 - axis]
        wall_sides = ("", wall_sides[1]) if mesh.axisymmetric else wall_sides
    layers = _layers(problem, axis, end)
    elements: tuple[Element, ...]
    elements, bowl, focal_length = (Element(*walls),), None, np.inf
    if name is not None and problem.transducer[name].centre is not None:
        elements, bowl, focal_length = _face(problem, name, layers[0].medium.sound_speed, walls)
    receivers = {sensor: _receiver(problem, sensor, axis, end) for sensor in problem.receivers}
    geometry = BeamGeometry(problem, side, name, elements, bowl, layers, receivers, walls, wall_sides, focal_length)

    varies = name is None and problem.functions[f"boundary.{side}.pressure"].names - {"t"}
    if name is None and mesh.dimension > 1 and (varies or not geometry.is_plane_wave):
        raise NotApplicable(f"boundary.{side}.pressure does not send a plane wave")
    if layers[0].end < geometry.rim_depth:
        raise NotApplicable("a layer cuts through the bowl")
    for sensor, receiver in receivers.items():
        if receiver.depth < geometry.rim_depth:
            raise NotApplicable(f"hydrophone.{sensor} lies behind the rim of the bowl")
    return geometry


def _refuse_other_features(problem: Problem) -> None:
    reasons = {
        "the mesh is drawn, and may hold more than flat layers": problem.mesh.geometry is not None,
        "the media come from an image": problem.medium.image is not None,
        "the mesh is 3D": problem.mesh.dimension == 3,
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


def _only_source(problem: Problem) -> tuple[str, str | None]:
    """Return the side of the source, and the transducer's name if it is one."""
    sources: list[tuple[str, str | None]] = [(source.boundary, name) for name, source in problem.transducer.items()]
    sources += [(name, None) for name, side in problem.boundary.items() if side.pressure is not None]
    if len(sources) != 1:
        raise NotApplicable(f"it takes one source, and the case has {len(sources)}")
    return sources[0]


def _layers(problem: Problem, axis: int, end: int) -> tuple[Layer, ...]:
    """Return the layers in the order in which the beam meets them. The last one has no end."""
    low, high = problem.mesh.corners[:, axis]
    spans = [sorted(abs(face - (low, high)[end]) for face in region.layer or ()) for region in problem.region.values()]
    layers: list[Layer] = []
    for start, stop in itertools.pairwise(sorted({0.0, high - low, *itertools.chain(*spans)})):
        if stop - start > _ROUNDING * (high - low):
            inside = (place for place, (near, far) in enumerate(spans, 1) if near < (start + stop) / 2 < far)
            medium = problem.media[index := next(inside, 0)]
            if not (f_at_rest := float(medium.f(0.0))) < 1:
                raise NotApplicable("f(0) is not below 1")
            last = stop > (1 - _ROUNDING) * (high - low)
            layers.append(Layer(layers[-1].end if layers else 0.0, np.inf if last else stop, medium, index, f_at_rest))
    return tuple(layers)


def _face(
    problem: Problem, name: str, sound_speed: float, walls: tuple[float, float]
) -> tuple[tuple[Element, ...], Bowl | None, float]:
    """Return the elements of a transducer as far as they lie in the mesh, its bowl, and its focal length."""
    source, mesh = problem.transducer[name], problem.mesh
    assert source.centre is not None
    axis, end = side_of(source.boundary)
    if mesh.dimension == 1 or source.height or source.scan:
        raise NotApplicable(f"the shape of transducer.{name} needs a mesh of more dimensions")
    if abs(source.centre[axis] - mesh.corners[end, axis]) > 0.02 * (source.pitch or 2 * source.half_width):
        raise NotApplicable(f"transducer.{name}.centre does not lie on its boundary")

    centre, directions = source.centre[1 - axis], np.eye(2)
    delays = source.firing_delays(
        f"transducer.{name}", (1 - 2 * end) * directions[axis], directions[1 - axis], sound_speed
    )
    if source.diameter:
        rings = np.array(source.rings or [(0, source.diameter)]) / 2
        spans = [(*span, index) for index, ring in enumerate(rings) for span in _crossings(*ring)]
    else:
        half = (source.width or source.pitch or 0) / 2
        spans = [(offset - half, offset + half, index) for index, offset in enumerate(source.offsets)]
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
    if source.focus is not None:
        focal_length = abs(source.focus[axis] - source.centre[axis]) or np.inf
    return elements, bowl, focal_length


def _crossings(inner: float, outer: float) -> list[tuple[float, float]]:
    """Return the intervals in which a line through its centre crosses a ring with these radii."""
    return [(-outer, -inner), (inner, outer)] if inner else [(-outer, outer)]


def _receiver(problem: Problem, name: str, axis: int, end: int) -> Receiver:
    sensor, (low, high) = problem.receivers[name], problem.mesh.corners
    points, slack = hydrophone_quadrature(problem, sensor)[0], _ROUNDING * (high - low)
    outside = (points < low - slack) | (points > high + slack)
    if outside.any():
        raise NotApplicable(f"hydrophone.{name} lies outside the mesh")
    depth = abs(sensor.position[axis] - (low, high)[end][axis])
    if problem.mesh.dimension == 1:
        return Receiver(depth, 0.5, 0.0)
    return Receiver(depth, sensor.position[1 - axis], (sensor.diameter or 0) / 2)
