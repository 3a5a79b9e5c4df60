"""The two parts of the one-way field, each on a grid of its own."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...arrays import Array
from ...physics.transducer import Transducer
from .echoes import echo_free_walls, lateral_reach
from .excitation import Excitation, excitation_of
from .geometry import BeamGeometry
from .marching import Marcher
from .modes import BesselModes, CosineModes, Modes
from .parts import Receiver
from .propagation import Propagator
from .screens import Lattice, Screens
from .steps import distinct_planes, lay_out_segments
from .window import PASS_BAND, TimeWindow, add_spectra, low_pass

_DRIVE_SAMPLES_PER_PERIOD = 256  # so many that neither a kink nor the noise of a recorded drive aliases much
_WAVEFORM_SAMPLES_PER_PERIOD = 64  # a fitted drive is band-limited, and is sampled anew for each of its terms
_WALL_MARGIN = 3  # shortest transverse wavelengths, by which the low-pass filter blurs the face and the hydrophone
_LOWEST_FREQUENCY = 0.7  # times the carrier; lower frequencies hardly feed the distortion
_MOST_EXACT_PLANES, _FIRST_PLANES = 32, 12  # Each plane ends a step, so beyond so many it pays to interpolate.
_PLANE_BLUR = 1e-3  # wavelengths; hydrophones whose depths differ by less share two planes
_GAIN_SAMPLES = 257
_SINGLE_PEAKS = (1e-4, 1e8)  # in Pa; between them the fourth power of a pressure fits in single precision


@dataclass(frozen=True)
class Grid:
    """The resolution of one part of the field.

    Attributes:
        harmonics: The highest frequency over the carrier's. The low-pass filter begins at `PASS_BAND` of it.
        wavenumber: The highest transverse wavenumber, in 1/m; 0 for a plane wave.
        steps: The number of steps along the beam. It is 0 for the linear field, which needs none.
        margin: How far to the side of the face and the hydrophones F is evaluated, in metres; 0 for everywhere.
        planes: The number of planes between which the distortion along a long scan is interpolated. With 0, every
            hydrophone has a plane of its own.
        samples: The number of points in each metre at which a medium that varies is read; 0 if none does.
    """

    harmonics: float
    wavenumber: float
    steps: int = 0
    margin: float = 0.0
    planes: int = 0
    samples: float = 0.0


class Beam:
    """A planned geometry with its time window. It builds the operators for any geometry near the planned one.

    Args:
        deadlines: The last time that is wanted from each hydrophone whose record is wanted at all. It then fades out.
        cut: The hydrophones whose deadline comes before their last time that is looked at, so that the fade shows.
        slack: The seconds by which a fit may change the travel times.

    Attributes:
        signal, peak: The planned drive in the window, and the highest pressure in Pa that it makes on the face.
        last_times: The retarded time of each deadline.
        reaches: How far sideways a ray can get on its way to each hydrophone, by its deadline.
    """

    def __init__(
        self,
        geometry: BeamGeometry,
        window: TimeWindow,
        deadlines: Mapping[str, float],
        cut: Collection[str] = (),
        slack: float = 0.0,
    ) -> None:
        self.geometry, self.window, self.sensors = geometry, window, list(deadlines)
        self.deadlines = dict(deadlines)
        self._bowl_integrals: dict = {}
        self._modes = functools.cache(self._modes_for)
        self.receivers = [geometry.receivers[name] for name in self.sensors]
        self.depth = max(receiver.depth for receiver in self.receivers)
        self.carrier_wavenumber = 2 * np.pi / window.period * geometry.layers[0].slowness
        self.wavelength = 2 * np.pi / self.carrier_wavenumber
        self._blur = _PLANE_BLUR * self.wavelength * geometry.is_transparent
        self._lattice_depth = self.depth + self.wavelength + slack / min(layer.slowness for layer in geometry.layers)
        self.lattice = functools.lru_cache(2)(self._lattice_for)
        samples = _WAVEFORM_SAMPLES_PER_PERIOD if geometry.fitted_drive else _DRIVE_SAMPLES_PER_PERIOD
        times = window.times(fft.next_fast_len(samples * window.periods, real=True))
        self._drive_times, self._drive_weights = (
            times - window.lead,
            window.fade(times) * np.exp(-window.damping * times),
        )
        self.signal, source = self.drive_signal(geometry), geometry.layers[0]
        self.peak = np.abs(self.signal).max() * (source.medium.rho / source.slowness if geometry.transducer else 1)
        self.suits_single = bool(_SINGLE_PEAKS[0] < self.peak < _SINGLE_PEAKS[1])
        pairs = list(zip(self.receivers, deadlines.values(), strict=True))
        self.last_times = [deadline - geometry.travel_time(receiver.depth) for receiver, deadline in pairs]
        self.reaches = [
            lateral_reach(geometry, receiver.depth, deadline + window.head_start + (name in cut) * window.fade_duration)
            for name, (receiver, deadline) in zip(self.sensors, pairs, strict=True)
        ]

    def drive_signal(self, geometry: BeamGeometry, transducer: Transducer | None = None) -> Array:
        return geometry.drive(self._drive_times, transducer)

    def drive_spectrum(self, signal: Array, grid: Grid) -> Array:
        """Return the Laplace transform of a `drive_signal`, as far as a grid carries it."""
        count, spectrum = (
            self.window.frequency_count(grid.harmonics),
            fft.rfft(signal * self._drive_weights, norm="forward"),
        )
        return add_spectra([spectrum[:count], np.zeros(count)]) * low_pass(count)

    def excitation(self, geometry: BeamGeometry, count: int, source: Transducer | None = None) -> Excitation | None:
        """Return the excitation of the face at the first `count` frequencies. `source` replaces the geometry's."""
        source = source or geometry.source
        if source is None:
            return None
        quadrature = None
        if source.phases is not None:
            unit_source = source.replace(velocity=1, pressure=None, power=None)
            signals = [geometry.drive(self._drive_times, unit_source, phase) for phase in (0, np.pi / 2)]
            sine, cosine = add_spectra([fft.rfft(signals * self._drive_weights)[:, :count], np.zeros(count)])
            quadrature = np.divide(cosine, sine, out=np.zeros_like(sine), where=sine != 0)
        return excitation_of(geometry, source, self.window.laplace_variable(count), quadrature)

    def propagator(self, geometry: BeamGeometry, grid: Grid, linear: Grid) -> Propagator:
        """Return the linear operators on a grid, for a drive with the band of the grid `linear`."""
        count, driven = (self.window.frequency_count(each.harmonics) for each in (grid, linear))
        excitation = self.excitation(geometry, min(count, driven))
        return Propagator(
            geometry, self.modes(grid), self.window.laplace_variable(count), driven, excitation, self._bowl_integrals
        )

    def linear_transfer(self, geometry: BeamGeometry, receivers: Sequence[Receiver], grid: Grid) -> Array:
        """Return the linear transfer function from the drive to each receiver, of shape (receivers, frequencies)."""
        propagator = self.propagator(geometry, grid, grid)
        return propagator.to_receivers(propagator.radiated_to(geometry.rim_depth, propagator.excitation), receivers)

    def marcher(self, geometry: BeamGeometry, receivers: Sequence[Receiver], grid: Grid, linear: Grid) -> Marcher:
        propagator, count = self.propagator(geometry, grid, linear), self.window.frequency_count(grid.harmonics)
        low, high = self.lateral_extent
        points = propagator.modes.points
        active = (low - grid.margin <= points) & (points <= high + grid.margin) | (grid.margin == 0)
        fractions = self._step_fractions(grid.steps)
        segments = list(lay_out_segments(propagator, fractions, grid.planes, receivers, self._blur))
        screens = Screens(geometry, self.lattice(grid), segments, self.window) if grid.samples else None
        return Marcher(propagator, self.window, count, active, segments, len(receivers), screens)

    def _lattice_for(self, grid: Grid) -> Lattice:
        is_1d = self.geometry.problem.mesh.dimension == 1
        return Lattice(self._lattice_depth, self.walls(grid), self.modes(grid), grid.samples, is_1d)

    @functools.cached_property
    def lateral_extent(self) -> tuple[float, float]:
        """Of the face, its mirror image and the hydrophones."""
        sides = [receiver.lateral + sign * receiver.radius for receiver in self.receivers for sign in (-1, 1)]
        return min(*self.geometry.rims, *sides), max(*self.geometry.rims, *sides)

    def first_planes(self) -> int:
        planes = distinct_planes(np.array([receiver.depth for receiver in self.receivers]), self._blur)
        return _FIRST_PLANES if len(planes) > _MOST_EXACT_PLANES else 0

    def first_margin(self) -> float:
        """Return about the width of a Fresnel zone, or that of the far field if it is wider."""
        if self.geometry.is_plane_wave or self.geometry.varies:  # A screen acts on the weakest field too.
            return 0.0
        area = 2 * np.pi / self.carrier_wavenumber * self.depth
        return max(math.sqrt(area), min(area / self.geometry.half_width, self.depth)) / 2

    def modes(self, grid: Grid) -> Modes:
        return self._modes(Grid(0.0, grid.wavenumber, min(grid.steps, 1)))

    def _modes_for(self, grid: Grid) -> Modes:
        low, high = self.walls(grid)
        if self.geometry.is_round:
            return BesselModes(high, grid.wavenumber)
        return CosineModes(low, high, grid.wavenumber)

    def walls(self, grid: Grid) -> tuple[float, float]:
        """Return lateral walls whose echoes miss every record, or the mesh's own where those are rigid and nearer."""
        geometry = self.geometry
        if not grid.wavenumber:
            return geometry.walls
        # The distortion is marched within a cone of angles, and an echo from beyond that cone cannot arise.
        sine = grid.wavenumber / (_LOWEST_FREQUENCY * self.carrier_wavenumber) * self._speed_ratio
        tangent = sine / math.sqrt(1 - sine**2) if grid.steps and sine < 1 else None
        silent = np.array(
            [
                echo_free_walls(geometry, receiver, min(reach, tangent * receiver.depth) if tangent else reach)
                for receiver, reach in zip(self.receivers, self.reaches, strict=True)
            ]
        )
        lateral = self.lateral_extent
        margin = _WALL_MARGIN * np.pi / grid.wavenumber
        low, high = min(*silent[:, 0], *lateral) - margin, max(*silent[:, 1], *lateral) + margin
        lower_is_rigid, upper_is_rigid = map(geometry.is_rigid, geometry.wall_sides)
        return (
            max(low, geometry.walls[0]) if lower_is_rigid else low,
            min(high, geometry.walls[1]) if upper_is_rigid else high,
        )

    @property
    def _speed_ratio(self) -> float:
        """The highest sound speed over that at the source."""
        return self.geometry.layers[0].slowness / min(layer.slowness_range[0] for layer in self.geometry.layers)

    def gain(self, depths: Array) -> Array:
        """Return the amplitude on the axis of the Gaussian beam that resembles this one, over that at the source."""
        geometry = self.geometry
        if geometry.is_plane_wave:
            return np.ones_like(depths)
        rayleigh_distance = self.carrier_wavenumber * geometry.half_width**2 / 2
        gain = 1 / np.hypot(1 - depths / geometry.focal_length, depths / rayleigh_distance)
        return gain if geometry.is_round else np.sqrt(gain)

    def _step_fractions(self, steps: int) -> list[Array]:
        """Share out the steps, more densely where the beam is focused. See `Marcher` for the result."""
        depths = np.linspace(0, self.depth, _GAIN_SAMPLES)
        measure = np.cumsum(np.maximum(self.gain(depths), 1))
        measure = (measure - measure[0]) / (measure[-1] - measure[0]) * steps
        fractions = []
        for layer in self.geometry.layers:
            start, end = min(layer.start, self.depth), min(layer.end, self.depth)
            first, last = np.interp([start, end], depths, measure)
            ends = np.interp(np.linspace(first, last, max(1, math.ceil(last - first - 1e-9)) + 1)[1:], measure, depths)
            fractions.append((ends - start) / (end - start) if end > start else np.ones(1))
        return fractions

    def first_wavenumber(self, harmonics: float, least_depth: float = 0.0) -> float:
        """Return a transverse wavenumber that holds the rays from the rim, and the Fresnel zone about them.

        The rays run to the focus and to each hydrophone, which is taken to lie at `least_depth` or beyond.
        """
        geometry = self.geometry
        if geometry.is_plane_wave:
            return 0.0
        wavenumber = harmonics * self.carrier_wavenumber
        angles, distances = [math.atan(geometry.half_width / geometry.focal_length)], []
        for receiver, reach in zip(self.receivers, self.reaches, strict=True):
            distances.append(max(max(receiver.depth, least_depth) - geometry.rim_depth, 1 / wavenumber))
            angles.append(math.atan2(min(geometry.farthest_rim(receiver), reach), distances[-1]))
        fresnel = math.sqrt(wavenumber / min(distances))
        return max(wavenumber * math.sin(max(angles)) + fresnel, 2 * np.pi / geometry.half_width) / PASS_BAND
