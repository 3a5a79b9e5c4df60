"""A problem as the one-way model sees it: one source, flat layers and hydrophones, in the coordinates of the beam."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...physics.faces import Placement, placement_of
from ...physics.local import varying_paths
from ...physics.mesh import side_of
from ...physics.problem import Problem
from ...physics.radiation import with_velocity
from ...physics.transducer import Transducer
from ...planning.sources import driving_frequency
from ...quantities.waveform import Waveform
from ..protocol import NotApplicable
from .layers import greatest_depth, reference_layers, stated_layers, with_references
from .parts import Bowl, Element, Frame, Layer, Receiver
from .placement import face_of, frame_of, lateral_walls, only_source, receivers_of, refuse_other_features

_FEWEST_PERIODS = 4  # in the run; a slower source is resolved as if it had this many
_SURVEY_SPACING = 0.5  # wavelengths between the points from which the reference layers are chosen
_SURVEY_POINTS = (65, 1025)  # the fewest and the most of those along a line


@dataclass(frozen=True, eq=False)
class BeamGeometry:
    """The source, the layers and the hydrophones of a problem.

    Attributes:
        side: The name of the side that holds the source or lies behind it. It is "" if the frame is tilted.
        transducer: Its name, or None if the side's pressure is prescribed instead.
        walls: The lower and upper lateral coordinate of the mesh.
        wall_sides: The names of the sides there. The axis of revolution and the walls of a 1D mesh have the name "".
            A wall that does not run along the beam has none, and lies at infinity.
        focal_length: Infinite unless the source is focused.
    """

    problem: Problem
    frame: Frame
    side: str
    transducer: str | None
    elements: tuple[Element, ...]
    bowl: Bowl | None
    layers: tuple[Layer, ...]
    receivers: dict[str, Receiver]
    walls: tuple[float, float]
    wall_sides: tuple[str | None, str | None]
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

    @property
    def is_transparent(self) -> bool:
        return self.source is not None and self.source.is_transparent

    @property
    def is_round(self) -> bool:
        """Whether the lateral coordinate is a radius."""
        return self.problem.mesh.axisymmetric or self.problem.mesh.dimension == 3

    @functools.cached_property
    def varies(self) -> bool:
        """Whether a medium varies in space, so that the layers are only its references."""
        return bool(varying_paths(self.problem))

    def on_face(self, lateral: Array) -> tuple[Array, Array]:
        """Return the signed distances of points of the face from its centre, and their coordinates in the mesh."""
        assert self.source
        centre = self.frame.laterals(np.array(self.source.centre)) if self.source.centre else 0.0
        return lateral - centre, self.frame.points(self.bowl.depth_at(lateral) if self.bowl else 0.0, lateral)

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

    def is_rigid(self, side: str | None) -> bool:
        return side is not None and (side not in self.problem.boundary or self.problem.boundary[side].type == "neumann")

    def thicknesses(self, depth: float) -> Array:
        """Return how much of each layer lies between the baffle and a depth."""
        return np.array([max(min(layer.end, depth) - max(layer.start, self.rim_depth), 0.0) for layer in self.layers])

    def travel_time(self, depth: float) -> float:
        """Return the time that sound takes from the baffle through the layers straight to a depth."""
        return float(self.thicknesses(depth) @ [layer.slowness for layer in self.layers])

    def travel_time_range(self, depth: float) -> tuple[float, float]:
        """Return bounds on that time in a medium that varies. Nothing arrives at the depth before the first."""
        least, most = self.thicknesses(depth) @ np.array([layer.slowness_range for layer in self.layers])
        return float(least), float(most)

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
            transducer = self._with_velocity(transducer or problem.transducer[self.transducer])
            values = transducer.face_velocity(inside, medium.rho * medium.sound_speed, phase)
        else:
            pressure = problem.boundary[self.side].pressure
            assert pressure is not None
            corner = problem.mesh.corners[[side_of(self.side)[1]]]
            values = pressure(corner, inside, f"boundary.{self.side}.pressure")[:, 0]
        return values * np.heaviside(times - start, 0.5)

    def _with_velocity(self, source: Transducer) -> Transducer:
        """Return a transducer with this face, and with a velocity in place of any power."""
        if source.power is None:
            return source
        low, high = self.aperture
        area = np.pi * high**2 if self.is_round else high - low
        centre = np.array(source.centre or self.frame.points(0.0, (low + high) / 2), dtype=float)
        placement = Placement(centre[None], self.frame.normal[None], self.frame.tangent[None, None])
        placement = placement_of(source) if source.is_transparent else placement
        key = f"transducer.{self.transducer}"
        return with_velocity(source, key, self.problem.mesh, self.layers[0].medium, placement, area)


def beam_geometry(problem: Problem, planned: BeamGeometry | None = None, may_turn: bool = False) -> BeamGeometry:
    """Describe a problem as a beam, or raise `NotApplicable` with the reason why it is none.

    Args:
        planned: The geometry of which this one is a variation. It lends its reference layers.
        may_turn: A fit may change the direction of the face.
    """
    refuse_other_features(problem)
    side, name = only_source(problem)
    frame, side = frame_of(problem, side, name, may_turn or (planned is not None and planned.frame.axis is None))
    walls, wall_sides = lateral_walls(problem, frame)
    source = problem.transducer[name] if name else None
    middle = frame.laterals(np.array(source.centre)) if source and source.centre else sum(walls) / 2
    if not (layers := stated_layers(problem, frame, float(middle))):
        raise NotApplicable(f"transducer.{name} looks out of the mesh")
    if planned:
        layers = with_references(problem, layers, planned.layers)
    elements, bowl, focal_length = face_of(problem, name, frame, layers[0].medium.sound_speed, walls)
    receivers = receivers_of(problem, frame)
    geometry = BeamGeometry(
        problem, frame, side, name, elements, bowl, layers, receivers, walls, wall_sides, focal_length
    )

    is_uneven = name is None and problem.functions[f"boundary.{side}.pressure"].names - {"t"}
    if name is None and problem.mesh.dimension > 1 and (is_uneven or not geometry.is_plane_wave):
        raise NotApplicable(f"boundary.{side}.pressure does not send a plane wave")
    if layers[0].end < geometry.rim_depth:
        raise NotApplicable("a layer cuts through the bowl")
    for sensor, receiver in receivers.items():
        if receiver.depth < geometry.rim_depth:
            raise NotApplicable(f"hydrophone.{sensor} lies behind the {'rim of the bowl' if bowl else 'face'}")
    return geometry


def with_reference_layers(geometry: BeamGeometry, stated: Problem) -> BeamGeometry:
    """Return the geometry with each medium that varies divided into reference layers; see `reference_layers`."""
    problem, frame = geometry.problem, geometry.frame
    if not geometry.varies:
        return geometry
    spacing = _SURVEY_SPACING / (geometry.carrier_frequency() * geometry.layers[0].slowness)

    def line(low: float, high: float) -> Array:
        return np.linspace(low, high, np.clip(math.ceil((high - low) / spacing), *_SURVEY_POINTS))

    laterals, in_beam = np.zeros(1), np.ones(1, dtype=bool)
    if problem.mesh.dimension == 2:
        extent = np.sort((problem.mesh.corners - frame.origin) * frame.tangent, axis=0).sum(axis=1)
        laterals = np.union1d(line(*extent), geometry.aperture)
        in_beam = (geometry.aperture[0] <= laterals) & (laterals <= geometry.aperture[1])
    layers: list[Layer] = []
    for layer in geometry.layers:
        if problem.media[layer.index].varying_keys:
            depths = line(layer.start, min(layer.end, greatest_depth(problem, frame)))
            points = frame.points(depths[:, None], laterals)
            layers += reference_layers(problem, stated, layer, depths, points, in_beam, geometry.rim_depth)
        else:
            layers.append(layer)
    return replace(geometry, layers=tuple(layers))
