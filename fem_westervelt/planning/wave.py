"""A cheap forecast of the wave's spectrum along the beam, from which the mesh and time step are chosen.

The source's signal is marched as a one-way plane wave, with the on-axis gain of a Gaussian beam, through a few equal
segments of its path. Each segment steepens the signal along its characteristics, and then attenuates it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..physics.damping import relaxation
from ..physics.local import bounding_media, extremes_by_medium, speed_range
from ..physics.medium import Medium
from ..physics.nonlinearity import pieces_of
from ..physics.problem import Problem
from .plan import Requirements
from .resolution import TINY
from .sources import Face, radiating_faces, sensor_points, source_signals
from .trace_spectrum import BANDS_PER_HARMONIC

# All of these constants are heuristics. The first group sets the resolution of the forecast itself.
_SEGMENTS = 12
_GAINS_PER_SEGMENT = 32  # The gain is sampled more finely than the spectrum, because a focus is short.
_MAX_HARMONIC = 12  # A shock or a jump has infinitely many harmonics, and no mesh could follow them all.
_BANDS = 240  # into which the frequencies up to that harmonic are binned
_SAMPLES_PER_PERIOD = 4 * _MAX_HARMONIC  # twice the Nyquist rate of that harmonic
_MIN_PERIODS, _MIN_SAMPLES, _MAX_SAMPLES = 4, 1024, 2**18  # A longer signal is judged by its start.
_MAX_RUN_SAMPLES = 8 * _MAX_SAMPLES  # A run that would need more gets no forecast.
_TAPER_FRACTION = 0.25  # of the signal fades out, so that cutting it off adds no frequencies
_OVERSAMPLING = 8  # keeps linear interpolation from adding harmonics of its own
_LOSS_STEPS_PER_PERIOD = 100  # the time step that is assumed in approximating fractional damping

# The second group describes the wave.
SOUGHT_B_OVER_A = 7  # An unknown f is allowed the nonlinearity of soft tissue.
_DEFAULT_STEEPENING = 0.3  # shock distances in the path, if the pressure in pascals or the density is unknown
_NEAR_FIELD_FACTOR = 1.2  # A piston's near field steepens its wave this much more than a Gaussian beam's does.
_MAX_STEEPENING, _MAX_SEGMENT_STEEPENING = 0.85, 0.5  # in shock distances; the signal must stay single-valued
_MAX_SEGMENT_NEPERS = 3  # limits the loss in one segment, so that the signal does not vanish
_LAST_SEGMENT_FRACTION = 0.7  # of the segment in which a band is evaluated counts towards its travel time
PEAK_MARGIN = 2  # The peak pressure is overestimated by this factor.
_MAX_OSCILLATING_POTENTIAL = 20  # times a sine's; a larger integral of the pressure indicates a mean pressure
_MAX_BAND_ERROR = 1.2  # relative; a band is no more wrong than this, however far its phase is off
_FUNDAMENTAL_END = 1.5  # times the driving frequency, halfway to the second harmonic
_FRONT_HARMONICS = np.geomspace(1, 1e4, 200)  # multiples of the driving frequency, tried as 1 / (a front's width)


@dataclass(frozen=True, eq=False)
class ExpectedWave:
    """The spectrum of the wave in each segment of its path, and its overall strength.

    Attributes:
        omega: The centre of each frequency band, in rad/s.
        amplitudes: Shape (segments, bands). Each row has norm 1, less any harmonics that the data of a fit lack.
        travel_times: Shape (segments, bands): how long a band's content has travelled at that frequency, on average.
        nepers: Shape (segments, bands): the attenuation over that time.
        carrier_omega: The driving frequency, in rad/s.
        peak: A generous estimate of the greatest pressure, or 0 if no source is given in pascals.
        has_mean_pressure: Whether the mean pressure is not 0, so that the velocity potential grows.
        shock_distances: The length of the path in shock distances, for the media's stated f.
        front_width: The width in seconds at which loss holds a shock front, or 0 if it holds none.
    """

    omega: Array
    amplitudes: Array
    travel_times: Array
    nepers: Array
    carrier_omega: float
    peak: float
    has_mean_pressure: bool
    shock_distances: float
    front_width: float

    def relative_error(self, band_errors: Array) -> float:
        """Return the relative L² error in the worst segment, given the relative error of each band."""
        return float(np.linalg.norm(self.amplitudes * np.minimum(band_errors, _MAX_BAND_ERROR), axis=1).max())

    def bandwidth(self, tail: float) -> float:
        """Return the frequency in Hz above which the fraction `tail` of the norm lies; at least the driving one."""
        norm_above = np.sqrt(np.cumsum(self.amplitudes[:, ::-1] ** 2, axis=1)).max(axis=0)
        return max(self.carrier_omega, float(self.omega[::-1][np.argmax(norm_above > tail)])) / (2 * np.pi)


@dataclass(frozen=True, eq=False)
class _Drive:
    """The sampled signals of the sources.

    Attributes:
        frequency: The driving frequency, in Hz.
        columns: Shape (times, signals), tapered and divided by `scale`.
        in_pascals: False if a forcing is the only source, so that only the signals' shapes are known.
        strongest: The column that is marched.
    """

    frequency: float
    times: Array
    columns: Array
    scale: float
    in_pascals: bool
    strongest: int

    @property
    def signal(self) -> Array:
        return self.columns[:, self.strongest]


@dataclass(frozen=True, eq=False)
class _Path:
    """The path of the beam, in equal segments.

    Attributes:
        media: For each segment, the media that the beam may be in.
        gains: Shape (segments, samples): the amplitude on the axis, relative to that at the source.
    """

    segment_length: float
    media: list[list[Medium]]
    gains: Array
    is_focused: bool

    @property
    def speeds(self) -> list[float]:
        return [min(medium.sound_speed for medium in media) for media in self.media]


def expected_wave(problem: Problem, requirements: Requirements, drive_frequency: float | None) -> ExpectedWave | None:
    """Return the forecast, or None if the sources are silent, do not oscillate, or are too fast to sample."""
    drive = _sample_drive(problem, drive_frequency) if drive_frequency else None
    if drive is None:
        return None
    path = _beam_path(problem, requirements, drive.frequency)
    carrier_omega = 2 * np.pi * drive.frequency
    omega = 2 * np.pi * fft.rfftfreq(len(drive.times), drive.times[1])
    powers, losses = _march(drive, path, omega, problem.time.end, requirements.fits_f)

    last_index = np.searchsorted(omega, 2 * np.pi * _MAX_HARMONIC * drive.frequency)
    band_edges = np.unique(np.linspace(0, last_index, _BANDS + 1).astype(int))
    band_sizes = np.diff(band_edges)

    def band_sums(values: Array) -> Array:
        return np.add.reduceat(values[..., : band_edges[-1]], band_edges[:-1], axis=-1)

    band_omega = band_sums(omega) / band_sizes
    amplitudes = np.sqrt(band_sums(powers)) + np.sqrt(TINY)
    amplitudes /= np.linalg.norm(amplitudes, axis=1, keepdims=True)
    # history[i, j, k] is the fraction of band k in segment i that was already there in segment j.
    history = np.minimum(amplitudes / amplitudes[:, None], 1) * np.tri(_SEGMENTS)[..., None]
    history[range(_SEGMENTS), range(_SEGMENTS)] = _LAST_SEGMENT_FRACTION
    shock_distances, front_width = _shock_formation(drive, path, problem.time.end)
    potential = np.abs(np.cumsum(drive.columns, axis=0)).max() * drive.times[1] * 2 * np.pi * drive.frequency
    return ExpectedWave(
        omega=band_omega,
        amplitudes=_limited_by_data(amplitudes, band_omega / carrier_omega, requirements.spectrum),
        travel_times=np.einsum("ijk,j->ik", history, [path.segment_length / speed for speed in path.speeds]),
        nepers=(history * band_sums(losses) / band_sizes).sum(axis=1),
        carrier_omega=carrier_omega,
        peak=float(PEAK_MARGIN * drive.scale * max(path.gains.max(), 1)) if drive.in_pascals else 0.0,
        has_mean_pressure=bool(potential > _MAX_OSCILLATING_POTENTIAL),
        shock_distances=shock_distances,
        front_width=front_width,
    )


def _sample_drive(problem: Problem, frequency: float) -> _Drive | None:
    end, sample_rate = problem.time.end, _SAMPLES_PER_PERIOD * frequency
    if not sample_rate * end < _MAX_RUN_SAMPLES:
        return None
    duration = min(max(end, _MIN_PERIODS / frequency), _MAX_SAMPLES / sample_rate)
    times = np.linspace(0, duration, fft.next_fast_len(max(_MIN_SAMPLES, int(sample_rate * duration))), endpoint=False)
    sampled = source_signals(problem, np.minimum(times, end))
    if duration > end:  # Only a transducer's signal is certain to be defined after the run; the others are held.
        sampled |= source_signals(problem.replace(boundary={}, source={}), times)
    forcing = sampled.pop("source.forcing", None)
    columns = np.column_stack([*sampled.values(), np.zeros(len(times))])
    in_pascals = bool(columns.any())
    if not in_pascals:
        if forcing is None or not forcing.any():
            return None
        columns = forcing
    scale = np.abs(columns).max()
    taper = np.sin(np.pi / 2 * np.minimum((duration - times) / (_TAPER_FRACTION * duration), 1)) ** 2
    columns = columns * taper[:, None] / scale
    return _Drive(frequency, times, columns, scale, in_pascals, int(np.abs(columns).max(axis=0).argmax()))


def _beam_path(problem: Problem, requirements: Requirements, frequency: float) -> _Path:
    face = next(iter(radiating_faces(problem)), None)
    length = _path_length(problem, requirements, face)

    def midpoints(count: int) -> Array:
        return (np.arange(count) + 0.5) * length / count

    gains = _gaussian_beam_gains(problem, face, frequency, midpoints(_SEGMENTS * _GAINS_PER_SEGMENT))
    media = [_media_at(problem, face, distance) for distance in midpoints(_SEGMENTS)]
    is_focused = face is not None and face.focal_length < np.inf
    return _Path(length / _SEGMENTS, media, gains.reshape(_SEGMENTS, -1), is_focused)


def _path_length(problem: Problem, requirements: Requirements, face: Face | None) -> float:
    """Return the distance to the farthest required point; if no side lets waves out, as far as they travel."""
    travelled = speed_range(problem)[1] * problem.time.end
    if not any(side.type in ("absorbing", "impedance") for side in problem.boundary.values()):
        return travelled
    points = sensor_points(problem, requirements.deadlines)[0]
    if face is None or requirements.whole_field or not len(points):
        return min(travelled, float(np.linalg.norm(np.ptp(problem.mesh.corners, axis=0))))
    return min(travelled, float(np.linalg.norm(points[:, None] - face.rim, axis=-1).max()))


def _gaussian_beam_gains(problem: Problem, face: Face | None, frequency: float, distances: Array) -> Array:
    if face is None or np.isinf(face.radius):
        return np.ones(len(distances))
    rayleigh_distance = 2 * np.pi * frequency / bounding_media(problem)[0].sound_speed * face.radius**2 / 2
    gains = 1 / np.hypot(1 - distances / face.focal_length, distances / rayleigh_distance)
    is_cylindrical = problem.mesh.dimension == 2 and not problem.mesh.axisymmetric
    return np.sqrt(gains) if is_cylindrical else gains


def _media_at(problem: Problem, face: Face | None, distance: float) -> list[Medium]:
    """Return the media that the beam may be in at a distance from its face: all, unless it crosses layers along x."""
    low, high = problem.mesh.corners[:, 0]
    has_plain_layers = problem.mesh.geometry is None and problem.is_layered
    if face is None or face.normal is None or abs(face.normal[0]) < 1 or not has_plain_layers or distance > high - low:
        return bounding_media(problem)
    x = face.centre[0] + distance * face.normal[0]
    layers = [region.layer or (np.inf, np.inf) for region in problem.region.values()]
    indices = [index for index, (first, last) in enumerate(layers, 1) if first <= x <= last] or [0]
    return [extreme for index in indices for extreme in extremes_by_medium(problem)[index]]


def _march(drive: _Drive, path: _Path, omega: Array, end: float, fits_f: bool) -> tuple[Array, Array]:
    """Return the power spectrum after each segment, and the loss in nepers within it; both (segments, frequencies)."""
    signal, times = drive.signal, drive.times
    initial_slope = np.abs(np.diff(signal)).max()
    other_signals = np.delete(drive.columns, drive.strongest, axis=1)
    power_of_others = np.square(np.abs(fft.rfft(other_signals, axis=0))).max(axis=1, initial=0)
    near_field = 1 if path.is_focused else _NEAR_FIELD_FACTOR
    powers, losses = [], []
    for media, speed, gain in zip(path.media, path.speeds, path.gains.mean(axis=1), strict=True):
        pressure = signal * gain * drive.scale * near_field if drive.in_pascals else None
        advance = _time_advance(media, fits_f, pressure, signal, path.segment_length / speed, drive.frequency)
        losses.append(path.segment_length * _least_attenuation(media, omega, end, drive.frequency))
        spectrum = fft.rfft(_steepened(signal, times, advance, initial_slope))
        spectrum = spectrum * np.exp(-np.minimum(losses[-1], _MAX_SEGMENT_NEPERS))
        signal = fft.irfft(spectrum, len(times))
        powers.append(np.maximum(np.square(np.abs(spectrum)), power_of_others))
    return np.array(powers), np.array(losses)


def _steepened(signal: Array, times: Array, advance: Array, initial_slope: float) -> Array:
    """Return the signal with each sample earlier by `advance`, or by as much of that as stops short of a shock."""
    # After σ shock distances, the slope of a simple wave has grown by 1 / (1 - σ).
    so_far = max(1 - initial_slope / max(np.abs(np.diff(signal)).max(), TINY), 0.0)
    added = np.gradient(advance, times).max()
    fraction = np.clip((1 - so_far / _MAX_STEEPENING) / (added + TINY), 0, 1) if added > 0 else 1.0
    fraction = min(fraction, _MAX_SEGMENT_STEEPENING / max(added, _MAX_SEGMENT_STEEPENING))
    departures = np.interp(times, np.maximum.accumulate(times - fraction * advance), times)
    fine = _OVERSAMPLING * fft.irfft(fft.rfft(signal), _OVERSAMPLING * len(signal))
    return np.interp(departures, np.arange(len(fine)) * times[1] / _OVERSAMPLING, fine)


def _time_advance(
    media: list[Medium], fits_f: bool, pressure: Array | None, signal: Array, travel_time: float, frequency: float
) -> Array:
    """Return how much earlier each sample arrives because of f, in the most nonlinear of the media.

    The wave's speed is c / √(1 - f), so the advance is travel_time · f / 2 to first order. If `pressure` is None, only
    the shape `signal` is known.
    """
    default = _DEFAULT_STEEPENING / _SEGMENTS * signal / (2 * np.pi * frequency)
    advances = [np.zeros(len(signal))]
    for medium in media:
        f = np.nan_to_num(pieces_of(medium.f)(np.r_[0, signal if pressure is None else pressure])[:, 0])
        f = np.clip(f[1:] - f[0], -1, 1)
        if pressure is not None:
            advances.append(travel_time * f / 2)
        elif f.any():
            advances.append(default)
        if fits_f and pressure is not None and medium.density:
            advances.append(travel_time * (1 + SOUGHT_B_OVER_A / 2) * pressure / (medium.rho * medium.sound_speed**2))
        elif fits_f:
            advances.append(default)
    return max(advances, key=np.ptp)


def _least_attenuation(media: list[Medium], omega: Array, end: float, frequency: float) -> Array:
    """Return the lowest attenuation of any of the media, in Np/m, at frequencies `omega` that begin with 0."""

    def attenuation(medium: Medium) -> Array:
        if medium.attenuation and medium.attenuation_frequency and medium.attenuation_power:
            return medium.attenuation * (omega / (2 * np.pi * medium.attenuation_frequency)) ** medium.attenuation_power
        loss = relaxation(medium, end, min(end, 1 / frequency) / _LOSS_STEPS_PER_PERIOD, frequency)
        return np.r_[0, -loss.wavenumber(omega[1:], medium.sound_speed).imag]

    return np.min([attenuation(medium) for medium in media], axis=0)


def _shock_formation(drive: _Drive, path: _Path, end: float) -> tuple[float, float]:
    """Return the length of the path in shock distances, and the least width at which loss holds a front, or 0.

    As in Burgers' equation, a jump Δf has the width 1/ω, where ω is the frequency whose loss per radian is Δf / 8.
    """
    length, omega = path.segment_length, 2 * np.pi * drive.frequency * _FRONT_HARMONICS
    source = drive.signal * drive.scale if drive.in_pascals else np.zeros(len(drive.times))
    total_advance = np.zeros(len(source))
    nepers = 0.0
    widths = []
    for media, speed, gains in zip(path.media, path.speeds, path.gains, strict=True):
        attenuation = _least_attenuation(media, np.r_[0, omega], end, drive.frequency)[1:]
        pressure = source * gains.mean() * np.exp(-nepers - length * attenuation[0] / 2)
        advance = _time_advance(media, False, pressure, source, length / speed, drive.frequency)
        total_advance += advance
        nepers += length * attenuation[0]
        shock_distances = float(np.diff(total_advance).max() / drive.times[1])
        if shock_distances > 1:
            sawtooth_decay = min(1, np.pi / (1 + shock_distances))
            jump = 2 * np.ptp(advance) * speed / length * gains.max() / gains.mean() * sawtooth_decay
            is_held = attenuation * speed / omega >= jump / 8
            widths.append(float(1 / omega[is_held.argmax()]) if is_held.any() else 0.0)
    return shock_distances, min(widths, default=0.0)


def _limited_by_data(amplitudes: Array, harmonic_numbers: Array, measured: list[float]) -> Array:
    """Scale the expected harmonics down to those that the data hold, since no others can show in a fit."""
    if not measured:
        return amplitudes
    bands = (harmonic_numbers * BANDS_PER_HARMONIC).astype(int)
    expected_energy = np.bincount(bands, amplitudes.max(axis=0) ** 2, minlength=len(measured))
    measured_energy = np.pad(measured, (0, len(expected_energy) - len(measured)))
    factors = np.sqrt(np.minimum(1, measured_energy / (expected_energy + TINY)))[bands]
    return amplitudes * np.where(harmonic_numbers > _FUNDAMENTAL_END, factors, 1)
