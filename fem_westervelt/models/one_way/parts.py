"""The parts of a beam in its own coordinates: the depth along it, and the lateral coordinate across it."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...physics.damping import exact_wavenumber
from ...physics.medium import Medium


@dataclass(frozen=True, eq=False)
class Frame:
    """The place of the beam's coordinates in the mesh. The face, or the apex of a bowl, lies at the depth 0.

    In 3D the lateral coordinate is the distance from the beam's axis. In 1D it runs from 0 to 1, and means nothing.

    Attributes:
        origin: The point at which both coordinates are 0.
        normal, tangent: The unit vectors along which they grow.
        axis: The axis of the mesh along which the beam runs, or None if it is tilted or a fit may tilt it.
    """

    origin: Array
    normal: Array
    tangent: Array
    axis: int | None

    def depths(self, points: Array) -> Array:
        return (points - self.origin) @ self.normal

    def laterals(self, points: Array) -> Array:
        if len(self.normal) == 3:
            return np.linalg.norm(np.cross(points - self.origin, self.normal), axis=-1)
        return (points - self.origin) @ self.tangent

    def points(self, depths: Array | float, laterals: Array | float) -> Array:
        """Return the points with these coordinates, which are broadcast together, with the shape (..., dimension)."""
        return self.origin + np.multiply.outer(depths, self.normal) + np.multiply.outer(laterals, self.tangent)


@dataclass(frozen=True, eq=False)
class Layer:
    """A uniform medium between two depths, in metres. For a medium that varies, it is the reference.

    Attributes:
        index: Of the medium in `Problem.media`. Layers that follow each other with one index make no echo.
        f_at_rest: f(0), which only changes the sound speed and so belongs to the linear part.
        extremes: If the medium varies, the slowest and least lossy one that the layer may hold, and the opposite.
        f_scale: The greatest `Medium.f_scale` in the layer.
    """

    start: float
    end: float
    medium: Medium
    index: int
    f_at_rest: float
    extremes: tuple[Medium, ...] = ()
    f_scale: float = 1.0

    @property
    def slowness(self) -> float:
        return float(np.sqrt(1 - self.f_at_rest)) / self.medium.sound_speed

    @property
    def slowness_range(self) -> tuple[float, float]:
        speeds = [medium.sound_speed for medium in (self.medium, *self.extremes)]
        root = float(np.sqrt(1 - self.f_at_rest))
        return root / max(speeds), root / min(speeds)

    def propagation_constant(self, s: Array, medium: Medium | None = None) -> Array:
        """Return κ(s), such that a plane wave with the time factor exp(st) travels as exp(-κx)."""
        return 1j * exact_wavenumber(medium or self.medium, -1j * s) * np.sqrt(1 - self.f_at_rest)

    def extreme_constants(self, s: Array) -> Array:
        """Return κ(s) of the layer's medium and of each of its `extremes`, along a first axis."""
        return np.array([self.propagation_constant(s, medium) for medium in (self.medium, *self.extremes)])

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
