"""Shock fronts: whether one will form, how thin the mesh should keep it, and the viscosity that captures it.

The width of a front is the d of its profile tanh(t / d), in seconds. A node-step is one time step of one node.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from ..errors import InputError
from ..physics.local import bounding_media
from ..physics.nonlinearity import pieces_of
from ..physics.problem import Problem
from ..quantities.trace import Trace
from . import line
from .directions import wavenumber_fractions
from .plan import Requirements, ShockCapturing
from .resolution import cell_sizes, counts_for_sizes, lowest_speed, round_up
from .sources import source_signals
from .wave import PEAK_MARGIN, SOUGHT_B_OVER_A, ExpectedWave

# These follow from the profile. Its spectrum is that of a jump times x / sinh x ≈ 1 - x²/6, where x = πωd/2.
RISE_TIME_IN_WIDTHS = 2 * math.atanh(0.8)  # the rise time from 10 % to 90 %, in widths
_THIRD_HARMONIC_ERROR = (3 * math.pi**2) ** 2 / 6  # times (width / period)² is that harmonic's relative error
_FIVE_PERCENT_PHASE = 0.35  # the ωd at which the spectrum is 5 % low

# The rest are heuristics. The first group tunes the artificial viscosity and its Persson–Peraire sensor.
VISCOSITY_GAIN = (
    1.1  # the viscosity when fully on, divided by |f'| ‖p‖ and by the time that a wave takes from node to node
)
MIN_CAPTURING_DEGREE = 3  # A lower degree has no modes to spare for the sensor.
_WIDTH_IN_NODES = 1.5  # of a captured front; behind a thinner weak one, the elements' dispersion leaves ripples
_SENSOR_ONSET, _SENSOR_RANGE = 0.015, 0.15  # as fractions of the sensor's value in such a front
_MAX_SOUGHT_F = 0.1  # An unknown f is assumed to stay below this at the peak pressure.
_PROFILE_SAMPLES, _SOURCE_SAMPLES = 41, 4096  # of a front's position or of f; of a source or of the initial pressure

# The second group sizes the mesh.
_RESOLVED_MARGIN = 2  # To resolve a front that loss holds, the mesh is sized for one this many times thinner.
_STEPS_PER_WIDTH = 2.5
_MAX_RESOLVING_WORK = 3e9  # node-steps that may be spent on resolving a front that loss holds
_MAX_DEFAULT_WORK = 5e10  # node-steps; unless mesh.accuracy is stated, fronts are widened to stay within them
_WIDENING_FACTOR = 1.1  # in each round of that widening
_ACTIVE_REGION_SAVING = 5  # the factor by which the active region cuts the work if only the sensors are required

# The third group recognises a front in a measured trace.
_MIN_SAMPLES_PER_PERIOD = 12  # With fewer, a smooth wave also changes much between samples.
_JUMPS_PER_PERIOD = 50  # A front crosses half of the trace's range within a period divided by this.
_MIN_ASYMMETRY = 3  # It is this many times larger than any change in the opposite direction.


@functools.cache
def highest_modes_projector(degree: int) -> Array:
    """Return the matrix that projects nodal values on to the two highest Legendre modes; up to degree 3, on to one."""
    vandermonde = legendre.legvander(2 * line.lobatto(degree)[0] - 1, degree)
    first_kept = degree - 1 if degree > 3 else degree
    return (vandermonde * (np.arange(degree + 1) >= first_kept)) @ np.linalg.inv(vandermonde)


@functools.cache
def shock_sensor_thresholds(degree: int) -> tuple[float, float]:
    """Return the value of the shock sensor at which viscosity sets in, and the range over which it grows.

    The sensor is the fraction of a cell's mean square that lies in its highest modes. It is calibrated on a captured
    front, averaged over the front's position in the cell.
    """
    points, weights, _ = line.lobatto(degree)
    profiles = np.tanh((points - np.linspace(0, 1, _PROFILE_SAMPLES)[:, None]) * degree / _WIDTH_IN_NODES)
    in_front = float(np.mean((profiles @ highest_modes_projector(degree).T) ** 2 @ weights / (profiles**2 @ weights)))
    return _SENSOR_ONSET * in_front, _SENSOR_RANGE * in_front


def captured_front_width(problem: Problem, degree: int, counts: list[int]) -> float:
    """Return the width of a captured front that travels along the mesh's finest axis."""
    return _WIDTH_IN_NODES * float(cell_sizes(problem.mesh, counts).min()) / degree / lowest_speed(problem)


def front_bandwidth(width: float) -> float:
    """Return the frequency in Hz up to which a front of this width has the spectrum of a jump, to 5 %."""
    return _FIVE_PERCENT_PHASE / (2 * math.pi * width)


def needed_viscosity(capturing: ShockCapturing, width: float) -> float:
    """Return twice the viscosity, in seconds, that holds the strongest front at this width."""
    return capturing.slope * capturing.peak * width


def expects_a_front(requirements: Requirements, wave: ExpectedWave | None) -> bool:
    """Return whether data or an earlier run show a front, or the expected wave travels a shock distance."""
    return requirements.front_pressure > 0 or (wave is not None and wave.shock_distances > 1)


def shows_a_front(trace: Trace, drive_frequency: float | None) -> bool:
    """Return whether a trace jumps by half of its range, in one direction only. Noise jumps in both."""
    interval = float(np.median(np.diff(trace.time)))
    if not drive_frequency or interval * drive_frequency > 1 / _MIN_SAMPLES_PER_PERIOD:
        return False
    lag = math.ceil(1 / (_JUMPS_PER_PERIOD * drive_frequency * interval))
    changes = trace.values[lag:] - trace.values[:-lag]
    smaller, larger = sorted([changes.max(initial=0), -changes.min(initial=0)])
    return bool(larger > max(np.ptp(trace.values) / 2, _MIN_ASYMMETRY * smaller))


def choose_capturing(
    problem: Problem, requirements: Requirements, wave: ExpectedWave | None, scheme: str, degree: int, counts: list[int]
) -> ShockCapturing | None:
    """Return the settings of shock capturing, or None if it is not needed or not possible."""
    wanted = problem.solver.shock_capturing
    if wanted and degree < MIN_CAPTURING_DEGREE:
        raise InputError(f"solver.shock_capturing: needs a mesh.degree of {MIN_CAPTURING_DEGREE} or more; raise it.")
    if wanted is None:
        # If attenuation keeps the front wider than a captured one, the mesh resolves it and viscosity only blunts it.
        resolved = (
            wave
            and not requirements.front_pressure
            and wave.front_width >= captured_front_width(problem, degree, counts)
        )
        wanted = expects_a_front(requirements, wave) and not resolved
    if scheme != "explicit" or degree < MIN_CAPTURING_DEGREE or not wanted:
        return None

    peak = max(requirements.front_pressure, wave.peak / PEAK_MARGIN if wave else 0.0) or _peak_of_sources(problem)
    pressures = np.linspace(-1, 1, _PROFILE_SAMPLES) * peak
    # The pieces are those of the integral of f, so their second derivative is f'.
    slopes = [
        np.abs(np.nan_to_num(pieces_of(medium.f)(pressures, derivative=2))).max() for medium in bounding_media(problem)
    ]
    if requirements.fits_f and peak:
        bulk_modulus = min(medium.rho * medium.sound_speed**2 for medium in bounding_media(problem))
        slopes.append(min((2 + SOUGHT_B_OVER_A) / bulk_modulus, _MAX_SOUGHT_F / peak))
    return ShockCapturing(float(max(slopes)), peak) if peak and max(slopes) else None


def _peak_of_sources(problem: Problem) -> float:
    """Return the greatest pressure of any transducer, driven side or initial state."""
    sampled = source_signals(problem, np.linspace(0, problem.time.end, _SOURCE_SAMPLES))
    pressures = [signal for key, signal in sampled.items() if key != "source.forcing"]
    if problem.initial.pressure is not None:
        low, high = problem.mesh.corners
        points = low + (high - low) * np.random.default_rng(0).random((_SOURCE_SAMPLES, len(low)))
        pressures.append(np.nan_to_num(problem.initial.pressure.unchecked(points, np.zeros(1)), posinf=0, neginf=0))
    return max((float(np.abs(values).max()) for values in pressures), default=0.0)


@dataclass(frozen=True)
class FrontResolution:
    """The cells along each axis and the time steps that a front of some width needs."""

    cell_counts: list[int]
    steps: int
    width: float


def resolution_for_front(
    problem: Problem,
    requirements: Requirements,
    wave: ExpectedWave | None,
    accuracy: float,
    degree: int,
    counts: list[int],
) -> FrontResolution:
    """Refine `counts` along the beam until a captured front is so thin that the third harmonic meets the accuracy.

    If attenuation holds the front at a width that is larger, or affordable, the mesh resolves that width instead.
    """
    end, speed = problem.time.end, lowest_speed(problem)
    _, harmonics = wavenumber_fractions(problem, requirements)

    def resolution(width: float) -> FrontResolution:
        finer = counts_for_sizes(problem.mesh, width * speed * degree / _WIDTH_IN_NODES)
        refined = [max(count, finer[axis]) if harmonics[axis] == 1 else count for axis, count in enumerate(counts)]
        return FrontResolution(refined, round_up(_STEPS_PER_WIDTH * end / width), width)

    def node_steps(width: float) -> float:
        trial = resolution(width)
        nodes = math.prod(float(count * degree) for count in trial.cell_counts)
        return nodes * trial.steps / (1 if requirements.whole_field else _ACTIVE_REGION_SAVING)

    if wave:
        period, resolved_width = 2 * np.pi / wave.carrier_omega, wave.front_width / _RESOLVED_MARGIN
    else:
        period, resolved_width = requirements.front_period or np.ptp(problem.mesh.corners, axis=0).max() / speed, 0.0
    width = period * math.sqrt(accuracy / _THIRD_HARMONIC_ERROR)
    if resolved_width > width or (resolved_width and node_steps(resolved_width) < _MAX_RESOLVING_WORK):
        width = resolved_width
    while not problem.mesh.accuracy and node_steps(width) > _MAX_DEFAULT_WORK and width < period:
        width *= _WIDENING_FACTOR
    return resolution(width)
