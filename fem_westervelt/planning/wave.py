"""The wave to expect: its spectrum along the beam, from a one-way plane wave with a Gaussian beam's gain."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..physics.damping import relaxation
from ..physics.medium import Medium
from ..physics.nonlinearity import pieces_of
from ..physics.problem import Problem
from .measured import BANDS_PER_HARMONIC
from .plan import Requirements
from .sources import Face, faces, sensor_points, signals

_STATIONS = 12
_FOCAL_STATIONS = 32  # within each, since a focus is short
_BAND = 12  # times the driving frequency; a shock or a jump has no end of harmonics, and no mesh could follow them
_FIRST_HARMONIC_ENDS = 1.5  # times the driving frequency
_BINS = 240
_MOST_SAMPLES = 2**18
_STEEPEST = 0.85  # of the way to a shock
_NEAR_FIELD = 1.2  # a piston's near field steepens its wave this much more than a Gaussian beam's does
SOUGHT_B_OVER_A = 7  # an unknown f is allowed the strength of soft tissue
_UNKNOWN_STEEPENING = 0.3  # where not even that can be told


@dataclass(frozen=True, eq=False)
class Wave:
    """Attributes:
    omega: The middle of each band of frequencies.
    amplitudes: Shape (stations, bands); the squares of each row add up to 1.
    ages: The same shape: for how long, on average, what is in a band has travelled at that frequency.
    nepers: The same shape: the loss on that way.
    carrier: The driving frequency, in radians a second.
    peak: The greatest pressure, or 0 where nothing tells.
    drifts: The mean pressure is not 0, so the potential grows.
    shock_distances: How many of them the path is, for the media's own f.
    front_width: In seconds, as loss would hold a front; 0 where it cannot.
    """

    omega: Array
    amplitudes: Array
    ages: Array
    nepers: Array
    carrier: float
    peak: float
    drifts: bool
    shock_distances: float
    front_width: float

    def norm(self, errors: Array) -> float:
        """The relative error at the worst station, from that of each band. Nothing is worse than lost."""
        return float(np.linalg.norm(self.amplitudes * np.minimum(errors, 1.2), axis=1).max())

    def band(self, tail: float) -> float:
        """The frequency in Hz above which this part of the signal lies."""
        above = np.sqrt(np.cumsum(self.amplitudes[:, ::-1] ** 2, axis=1)).max(axis=0)
        return max(self.carrier, float(self.omega[::-1][np.argmax(above > tail)])) / (2 * np.pi)


def expected_wave(problem: Problem, requirements: Requirements, driven: float | None) -> Wave | None:
    """None where the sources are silent, do not oscillate, or are too fast to sample."""
    end = problem.time.end
    if not driven or not 4 * _BAND * driven * end < _MOST_SAMPLES * 8:
        return None
    # A long signal is judged by its start, where it is switched on.
    duration = min(max(end, 4 / driven), _MOST_SAMPLES / (4 * _BAND * driven))
    times = np.linspace(0, duration, fft.next_fast_len(max(1024, int(4 * _BAND * driven * duration))), endpoint=False)
    sampled = signals(problem, times) if duration <= end else _continued(problem, times)
    forcing = sampled.pop("source.forcing", None)
    columns = np.column_stack([*sampled.values(), np.zeros(len(times))])
    in_pascals = bool(columns.any())
    columns = columns if in_pascals or forcing is None else forcing
    if not columns.any():
        return None
    scale = np.abs(columns).max()
    fade = np.sin(np.pi / 2 * np.minimum((duration - times) / (0.25 * duration), 1)) ** 2
    columns = columns * fade[:, None] / scale
    strongest = np.abs(columns).max(axis=0).argmax()
    signal, others = columns[:, strongest], np.delete(columns, strongest, axis=1)

    omega = 2 * np.pi * fft.rfftfreq(len(times), times[1])
    edges = np.unique(np.linspace(0, np.searchsorted(omega, 2 * np.pi * _BAND * driven), _BINS + 1).astype(int))
    face = next(iter(faces(problem)), None)
    length = _path_length(problem, requirements, face)
    distances = (np.arange(_STATIONS) + 0.5) * length / _STATIONS
    fine = (np.arange(_STATIONS * _FOCAL_STATIONS) + 0.5) * length / (_STATIONS * _FOCAL_STATIONS)
    gains = _gains(problem, face, 2 * np.pi * driven, fine).reshape(_STATIONS, -1)
    near_field = 1 if face and face.focal_length < np.inf else _NEAR_FIELD
    power_of_others = np.square(np.abs(fft.rfft(others, axis=0))).max(axis=1, initial=0)
    spectra, losses, flights, steepened = [], [], [], 0.0
    for distance, gain in zip(distances, gains.mean(axis=1), strict=True):
        media, stride = _media_at(problem, face, distance), length / _STATIONS
        flights.append(stride / min(medium.sound_speed for medium in media))
        pressure = signal * gain * scale * near_field if in_pascals else None
        lead = _lead(media, requirements.seeks_f, pressure, signal, flights[-1], driven)
        steepening = np.gradient(lead, times).max()
        share = np.clip((1 - steepened / _STEEPEST) / (steepening + 1e-300), 0, 1) if steepening > 0 else 1.0
        arrival = np.maximum.accumulate(times - min(share, 0.5 / max(steepening, 0.5)) * lead)
        losses.append(stride * np.min([_attenuation(own, omega, end, driven) for own in media], axis=0))
        spectrum = fft.rfft(_resampled(signal, times, arrival)) * np.exp(-np.minimum(losses[-1], 3))
        signal = fft.irfft(spectrum, len(times))
        steepened = 1 - np.abs(np.diff(columns[:, strongest])).max() / max(np.abs(np.diff(signal)).max(), 1e-300)
        steepened = max(steepened, 0.0)
        spectra.append(np.maximum(np.square(np.abs(spectrum)), power_of_others))

    def binned(values: Array) -> Array:
        return np.add.reduceat(np.asarray(values)[..., : edges[-1]], edges[:-1], axis=-1)

    amplitudes = np.sqrt(binned(np.array(spectra))) + 1e-150
    amplitudes /= np.linalg.norm(amplitudes, axis=1, keepdims=True)
    # What a band holds at a station was there at an earlier one in this proportion.
    present = np.minimum(amplitudes / amplitudes[:, None], 1) * np.tri(_STATIONS)[..., None]
    present[range(_STATIONS), range(_STATIONS)] = 0.7
    widths = np.diff(edges)
    source = columns[:, strongest] * scale * in_pascals
    shock_distances, front_width = _front(problem, face, gains, source, times[1], length, driven)
    potential = np.abs(np.cumsum(columns, axis=0)).max() * times[1] * 2 * np.pi * driven
    return Wave(
        omega=binned(omega) / widths,
        amplitudes=_limited_by_data(amplitudes, binned(omega) / widths / (2 * np.pi * driven), requirements.spectrum),
        ages=np.einsum("ijk,j->ik", present, flights),
        nepers=(present * binned(np.array(losses)) / widths).sum(axis=1),
        carrier=2 * np.pi * driven,
        peak=float(2 * scale * max(gains.max(), 1)) if in_pascals else 0.0,
        drifts=bool(potential > 20),
        shock_distances=shock_distances,
        front_width=front_width,
    )


def _limited_by_data(amplitudes: Array, harmonics: Array, measured: list[float]) -> Array:
    """Scale the expected harmonics down to those that the data hold, since no others can show in a fit."""
    if not measured:
        return amplitudes
    bands = (harmonics * BANDS_PER_HARMONIC).astype(int)
    expected = np.bincount(bands, amplitudes.max(axis=0) ** 2, minlength=len(measured))
    shares = np.pad(measured, (0, len(expected) - len(measured)))
    factors = np.sqrt(np.minimum(1, shares / (expected + 1e-300)))[bands]
    return amplitudes * np.where(harmonics > _FIRST_HARMONIC_ENDS, factors, 1)


def _front(
    problem: Problem, face: Face | None, gains: Array, source: Array, interval: float, length: float, driven: float
) -> tuple[float, float]:
    """See `Wave`. A jump Δf is held where the loss over a radian is Δf / 8, as in Burgers' equation."""
    stride, omega = length / _STATIONS, 2 * np.pi * driven * np.geomspace(1, 1e4, 200)
    lead, nepers, widths = np.zeros(len(source)), 0.0, []
    for station, gain in enumerate(gains):
        media = _media_at(problem, face, (station + 0.5) * stride)
        speed = min(medium.sound_speed for medium in media)
        loss = np.min([_attenuation(own, np.r_[0, omega], problem.time.end, driven)[1:] for own in media], axis=0)
        pressure = source * gain.mean() * np.exp(-nepers - stride * loss[0] / 2)
        own = _lead(media, False, pressure, source, stride / speed, driven)
        lead, nepers = lead + own, nepers + stride * loss[0]
        if (sigma := float(np.diff(lead).max() / interval)) > 1:
            jump = 2 * np.ptp(own) * speed / stride * gain.max() / gain.mean() * min(1, np.pi / (1 + sigma))
            holds = loss * speed / omega >= jump / 8
            widths.append(float(1 / omega[holds.argmax()]) if holds.any() else 0.0)
    return sigma, min(widths, default=0.0)


def _continued(problem: Problem, times: Array) -> dict[str, Array]:
    """Signals beyond the run's end, where only a transducer's is sure to be defined."""
    held = signals(problem, np.minimum(times, problem.time.end))
    return held | signals(problem.replace(boundary={}, source={}), times)


def _resampled(signal: Array, times: Array, arrival: Array) -> Array:
    """The signal whose samples now come at `arrival`, interpolated finely enough to add no harmonics of its own."""
    departure = np.interp(times, arrival, times)
    fine = 8 * fft.irfft(fft.rfft(signal), 8 * len(signal))
    return np.interp(departure, np.arange(len(fine)) * times[1] / 8, fine)


def _lead(
    media: list[Medium], sought: bool, pressure: Array | None, signal: Array, flight: float, tone: float
) -> Array:
    """How much earlier f brings each sample, in the most nonlinear of the media."""
    unknown = _UNKNOWN_STEEPENING / _STATIONS * signal / (2 * np.pi * tone)
    leads = [np.zeros(len(signal))]
    for medium in media:
        f = np.nan_to_num(pieces_of(medium.f)(np.r_[0, signal if pressure is None else pressure])[:, 0])
        f = np.clip(f[1:] - f[0], -1, 1)
        leads.append(unknown * f.any() if pressure is None else flight * f / 2)
        if sought and pressure is not None and medium.density:
            leads.append(flight * (1 + SOUGHT_B_OVER_A / 2) * pressure / (medium.rho * medium.sound_speed**2))
        elif sought:
            leads.append(unknown)
    return max(leads, key=np.ptp)


def _attenuation(medium: Medium, omega: Array, end: float, driven: float) -> Array:
    if medium.attenuation and medium.attenuation_frequency and medium.attenuation_power:
        return medium.attenuation * (omega / (2 * np.pi * medium.attenuation_frequency)) ** medium.attenuation_power
    loss = relaxation(medium, end, min(end, 1 / driven) / 100, driven)
    return np.r_[0, -loss.wavenumber(omega[1:], medium.sound_speed).imag]


def _path_length(problem: Problem, requirements: Requirements, face: Face | None) -> float:
    """To the farthest place that is wanted; without a side that lets waves out, as far as they get."""
    longest = max(medium.sound_speed for medium in problem.media) * problem.time.end
    if not any(side.type in ("absorbing", "impedance") for side in problem.boundary.values()):
        return longest
    points = sensor_points(problem, requirements.deadlines)[0]
    if face is None or requirements.whole_field or not len(points):
        return min(longest, float(np.linalg.norm(np.ptp(problem.mesh.corners, axis=0))))
    return min(longest, float(np.linalg.norm(points[:, None] - face.rim, axis=-1).max()))


def _gains(problem: Problem, face: Face | None, omega: float, distances: Array) -> Array:
    mesh = problem.mesh
    if face is None or np.isinf(face.radius):
        return np.ones(len(distances))
    rayleigh = omega / problem.medium.sound_speed * face.radius**2 / 2
    gains = 1 / np.hypot(1 - distances / face.focal_length, distances / rayleigh)
    return np.sqrt(gains) if mesh.dimension == 2 and not mesh.axisymmetric else gains


def _media_at(problem: Problem, face: Face | None, distance: float) -> list[Medium]:
    """Those that the beam may be in."""
    low, high = problem.mesh.corners[:, 0]
    if (
        face is None
        or face.axis != 0
        or problem.mesh.geometry is not None
        or not problem.is_layered
        or distance > high - low
    ):
        return problem.media
    x = face.centre[0] + distance * np.sign((low + high) / 2 - face.centre[0])
    inside = [own for own in problem.region.values() if own.layer and own.layer[0] <= x <= own.layer[1]]
    return [*inside] or [problem.medium]
