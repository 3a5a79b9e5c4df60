"""What the screens leave out of a medium that varies: its echoes, and the second order in its contrast at an angle."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import fft

from ...arrays import Array
from ...physics.damping import exact_wavenumber
from ...physics.local import medium_indices, property_at
from ..protocol import NotApplicable
from .layers import greatest_depth
from .parts import Layer
from .resolution import relative_sizes
from .solver import Beam, Grid
from .window import PASS_BAND

_SAMPLES_PER_WAVELENGTH = 10  # along the beam; an echo comes from what changes within half a wavelength
_MOST_DEPTHS, _LINES = 2**14, 33
_ECHO_FREQUENCIES = 24
_WEAK_POWER = 1e-4  # Frequencies with less than this part of the drive's peak power are left out.
_ROUGH_HARMONICS = 2.5  # suffice to tell the angles of a beam
_STRONGEST_CONTRAST = 0.2  # of c or ρ against the reference, beyond which no estimate of the error is trusted


def error_of_screens(beam: Beam, deadlines: Mapping[str, float], tolerance: float) -> float:
    """Return the relative error of the worst record, or raise `NotApplicable` if that exceeds the tolerance."""
    if not beam.geometry.varies:
        return 0.0
    survey = _Survey(beam, max(deadlines.values()))
    of_contrast, of_echoes = survey.error_of_contrast(_squared_tangents(beam)), survey.echoes(deadlines)
    for error, reason in [
        (of_echoes, "changes so abruptly that it echoes"),
        (of_contrast, "varies too strongly"),
    ]:
        if error > tolerance:
            size = f" (an error of about {error:.2g})" if error < 1 else ""
            raise NotApplicable(f"the medium {reason} for mesh.accuracy{size}")
    return math.hypot(of_contrast, of_echoes)


def _squared_tangents(beam: Beam) -> Array:
    """Return tan² of the angles at which the linear field arrives, weighted by its amplitude, for each record."""
    geometry, grid = beam.geometry, Grid(_ROUGH_HARMONICS, beam.first_wavenumber(PASS_BAND * _ROUGH_HARMONICS))
    propagator, drive = beam.propagator(geometry, grid, grid), beam.drive_spectrum(beam.signal, grid)
    radiated = propagator.radiated_to(geometry.rim_depth, propagator.excitation) * drive
    both = propagator.to_receivers(np.array([radiated * propagator.squared_tangents(), radiated]), beam.receivers)
    return relative_sizes(beam, both[:, 0], both[:, 1])


class _Survey:
    """The medium on lines along the beam, which pass through the face and the hydrophones, and end at the mesh."""

    def __init__(self, beam: Beam, last_time: float) -> None:
        self._beam, geometry = beam, beam.geometry
        problem, frame = geometry.problem, geometry.frame
        farthest = last_time / min(layer.slowness_range[0] for layer in geometry.layers)
        # Nothing from beyond these depths echoes in time.
        first = -farthest / 2 * geometry.is_transparent
        last = max(min((farthest + beam.depth) / 2, greatest_depth(problem, frame)), beam.depth)
        slowest = max(layer.slowness for layer in geometry.layers) / geometry.layers[0].slowness
        self._spacing = max(beam.wavelength / slowest / _SAMPLES_PER_WAVELENGTH, (last - first) / _MOST_DEPTHS)
        self._depths = self._spacing * np.arange(math.floor(first / self._spacing), math.ceil(last / self._spacing) + 3)
        low, high = np.clip(beam.lateral_extent, *geometry.walls)
        self._laterals = np.linspace(low, high, _LINES if problem.mesh.dimension == 2 else 1)
        points = frame.points(self._depths[:, None], self._laterals)
        self._is_inside = ((problem.mesh.corners[0] <= points) & (points <= problem.mesh.corners[1])).all(axis=-1)
        points = np.clip(points, *problem.mesh.corners).reshape(-1, problem.mesh.dimension)
        media = medium_indices(problem, points)
        self._media = media.reshape(self._is_inside.shape)

        def values(key: str) -> Array:
            return property_at(problem, key, points, media).reshape(self._media.shape)

        self._speed, self._density = values("sound_speed"), values("density")
        self._losses = {key: values(key) for key in ("attenuation", "diffusivity")}

    def echoes(self, deadlines: Mapping[str, float]) -> float:
        """Return the relative size of the echoes that reach a record, by Born's approximation along each line.

        In the travel time τ, the amplitude w obeys the uniform wave equation with a potential of about -(ln a)″. So
        the echo at the frequency ω is ∫ (ln a)″ exp(-2iωτ) dτ / 2ω. It comes from beyond the hydrophone, or it travels
        back to a rigid face, or it is the echo of a transparent face's backward wave.
        """
        beam, geometry = self._beam, self._beam.geometry
        power = np.abs(fft.rfft(beam.signal * beam.window.fade(beam.window.times(len(beam.signal))))) ** 2
        top = np.flatnonzero(power >= _WEAK_POWER * power.max())[-1]
        bands = np.array_split(np.arange(top + 1), min(_ECHO_FREQUENCIES, top + 1))
        shares = np.array([power[band].sum() for band in bands]) / (power.sum() or 1)
        omega = 2 * np.pi * np.array([band.mean() for band in bands]) / beam.window.duration

        intervals = self._spacing * 2 / (self._speed[1:] + self._speed[:-1])
        kinks = np.diff(np.diff(np.log(self._speed * self._density) / 2, axis=0) / intervals, axis=0)
        # The layers' interfaces and the mesh's sides are judged by `echoes.py`.
        kinks *= (self._media[2:] == self._media[:-2]) & self._is_inside[2:] & self._is_inside[:-2]
        depths, times = self._depths[1:-1], np.cumsum(intervals, axis=0)[:-1]
        at_face = int(np.searchsorted(depths, 0.0))
        times -= times[at_face]
        # The record ends, so a slow wave's echo cannot build up for longer than that.
        waves = np.exp(-2j * omega * times[..., None]) / (2 * np.maximum(omega, 2 * np.pi / beam.window.duration))
        sums = np.cumsum(np.pad(kinks[..., None] * waves, [(1, 0), (0, 0), (0, 0)]), axis=0)
        times = np.where(depths > 0, times.min(axis=1), times.max(axis=1))

        def size(earliest: float, latest: float) -> float:
            first, last = np.searchsorted(times, [earliest, max(earliest, latest)])
            return float(np.sqrt(np.mean(np.abs(sums[last] - sums[first]) ** 2 @ shares)))

        largest = 0.0
        for depth, deadline in {(geometry.receivers[name].depth, time) for name, time in deadlines.items()}:
            arrival = float(np.interp(depth, depths, times))
            room = (deadline - arrival) / 2
            of_source = size(-room, 0) if geometry.is_transparent else size(0, room)
            largest = max(largest, math.hypot(size(arrival, arrival + room), of_source))
        return largest

    def error_of_contrast(self, squared_tangents: Array) -> float:
        """Return the error of the screens in the worst record, given the angle θ of the wave at each hydrophone.

        With the relative change of slowness δ, the phase is wrong by k tan²θ ∫ δ² dx / 2, and the amplitude by
        δ tan²θ / 2 at either end. The angle grows as the medium refracts.
        """
        beam, geometry = self._beam, self._beam.geometry
        rows = np.flatnonzero((self._depths >= 0) & (self._depths < beam.depth + self._spacing))
        depths = self._depths[rows]
        places = np.searchsorted([layer.start for layer in geometry.layers], depths, side="right") - 1
        layers = [geometry.layers[place] for place in places]
        index, speed, density = np.array([[each.index, each.medium.sound_speed, each.medium.rho] for each in layers]).T
        is_same = self._media[rows] == index[:, None]  # A point on an interface may count for either medium.
        contrast = (speed[:, None] / self._speed[rows] - 1) * is_same
        of_density = (self._density[rows] / density[:, None] - 1) * is_same
        if max(np.abs(contrast).max(), np.abs(of_density).max()) > _STRONGEST_CONTRAST:
            return np.inf

        # The steepest ray that grazes a contrast δ has sin²θ = 2δ, and a gentle gradient bends it far less.
        refraction = np.zeros(len(rows))
        if len(self._laterals) > 1:
            bending = np.cumsum(np.gradient(contrast, self._laterals, axis=1), axis=0) * self._spacing
            refraction = np.minimum(np.square(bending).max(axis=1), 2 * np.ptp(contrast, axis=1).max())
        omega = 2 * np.pi / beam.window.period
        phases = np.cumsum(omega / self._speed[rows] * contrast**2, axis=0).max(axis=1) * self._spacing / 2
        ends = np.searchsorted(depths, [each.depth for each in beam.receivers]).clip(max=len(rows) - 1)
        amplitudes = np.abs(contrast).max(axis=1) / 2
        of_angles = (squared_tangents + np.maximum.accumulate(refraction)[ends]) * np.hypot(
            phases[ends], np.maximum(amplitudes[0], amplitudes[ends])
        )
        of_loss = max(self._error_of_loss(layers[end], rows[end], omega) for end in {0, *ends})
        # A bowl radiates as if it lay in the reference medium.
        of_bowl = np.abs(contrast - of_density)[depths < geometry.rim_depth].max(initial=0) / 2
        return math.hypot(of_angles.max(), of_loss, of_bowl)

    def _error_of_loss(self, layer: Layer, row: int, omega: float) -> float:
        """Return by how much the local loss changes the root of the impedance in a plane. The factor a omits that."""
        problem, errors, frequencies = self._beam.geometry.problem, [0.0], np.array([omega])
        for key in set(self._losses) & set(problem.media[layer.index].varying_keys):
            values = self._losses[key][row, self._media[row] == layer.index]
            for value in (values.min(), values.max()) if len(values) else ():
                local = exact_wavenumber(layer.medium.model_copy(update={key: value}), frequencies)
                errors.append(abs(local / exact_wavenumber(layer.medium, frequencies) - 1)[0] / 2)
        return max(errors)
