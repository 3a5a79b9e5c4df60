"""Where a front forms: whether to capture it, and how thin it can be made.

A front's `width` is the d of tanh(t / d), in seconds.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from ..errors import InputError
from ..physics.nonlinearity import pieces_of
from ..physics.problem import Problem
from ..quantities.trace import Trace
from . import line
from .directions import ray_sines
from .plan import Capturing, Requirements
from .resolution import cell_sizes, counts_for
from .sources import signals
from .wave import SOUGHT_B_OVER_A, Wave

GAIN = 1.1  # the viscosity when fully on, over f's size times a node's crossing time
RISE = 2 * math.atanh(0.8)  # from 10 to 90 %, in widths
LEAST_DEGREE = 3  # a lower one has no modes to spare for a sensor
_WIDTH_IN_NODES = 1.5  # at less, the elements' dispersion leaves ripples behind a weak front
_ONSET, _RANGE = 0.015, 0.15  # of the share that such a front has in the top modes
_THIRD_HARMONIC = (3 * math.pi**2) ** 2 / 6  # its relative error, over (width / period)²
_RESOLVED = 2  # the mesh's width is this much less than that of a front which loss alone shall carry
_STEPS_PER_WIDTH = 2.5
_AFFORDABLE = 3e9  # node-steps that may go into resolving the front's own width
_UNASKED = 5e10  # node-steps, beyond which fronts thicken if the accuracy is only the default
_STRONGEST_SOUGHT = 0.1  # f at the peak
_WINDOW_GAIN = 5  # what is saved where only the sensors are wanted


@functools.cache
def top_modes(degree: int) -> Array:
    """The matrix that keeps the highest two Legendre modes of a line of nodes; at a low degree, the highest."""
    values = legendre.legvander(2 * line.lobatto(degree)[0] - 1, degree)
    return (values * (np.arange(degree + 1) >= degree - (degree > 3))) @ np.linalg.inv(values)


@functools.cache
def switch(degree: int) -> tuple[float, float]:
    """The share of a cell's mean square in its top modes at which viscosity sets in, and that over which it grows."""
    points, weights, _ = line.lobatto(degree)
    profiles = np.tanh((points - np.linspace(0, 1, 41)[:, None]) * degree / _WIDTH_IN_NODES)
    share = float(np.mean((profiles @ top_modes(degree).T) ** 2 @ weights / (profiles**2 @ weights)))
    return _ONSET * share, _RANGE * share


def carried_width(problem: Problem, degree: int, counts: list[int]) -> float:
    """Of the thinnest front, along the finest axis."""
    speed = min(medium.sound_speed for medium in problem.media)
    return _WIDTH_IN_NODES * float(cell_sizes(problem.mesh, counts).min()) / degree / speed


def faithful_band(width: float) -> float:
    """The frequency in Hz up to which a front of this width has the spectrum of a jump, to 5 %."""
    return 0.35 / (2 * math.pi * width)


def forms(requirements: Requirements, wave: Wave | None) -> bool:
    return requirements.front > 0 or (wave is not None and wave.shock_distances > 1)


def shows_a_front(trace: Trace, driven: float | None) -> bool:
    """Whether a record crosses half of its range at once, and only in one direction. Noise does so in both."""
    interval = float(np.median(np.diff(trace.time)))
    if not driven or interval * driven > 1 / 12:
        return False
    lag = math.ceil(1 / (50 * driven * interval))
    changes = trace.values[lag:] - trace.values[:-lag]
    slower, faster = sorted([changes.max(initial=0), -changes.min(initial=0)])
    return bool(faster > max(np.ptp(trace.values) / 2, 3 * slower))


def capturing_for(
    problem: Problem, requirements: Requirements, wave: Wave | None, scheme: str, degree: int, counts: list[int]
) -> Capturing | None:
    asked = problem.solver.shock_capturing
    if asked and degree < LEAST_DEGREE:
        raise InputError(f"solver.shock_capturing: needs a mesh.degree of {LEAST_DEGREE} or more; raise it.")
    # Viscosity would only blunt a front that loss keeps thicker than a captured one.
    resolved = wave and not requirements.front and wave.front_width >= carried_width(problem, degree, counts)
    wanted = forms(requirements, wave) and not resolved if asked is None else asked
    if scheme != "explicit" or degree < LEAST_DEGREE or not wanted:
        return None
    peak = max(requirements.front, wave.peak / 2 if wave else 0.0) or _stated_peak(problem)
    pressures = np.linspace(-1, 1, 41) * peak
    slopes = [np.abs(np.nan_to_num(pieces_of(own.f)(pressures, derivative=2))).max() for own in problem.media]
    if requirements.seeks_f and peak:
        modulus = min(own.rho * own.sound_speed**2 for own in problem.media)
        slopes.append(min((2 + SOUGHT_B_OVER_A) / modulus, _STRONGEST_SOUGHT / peak))
    return Capturing(float(max(slopes)), peak) if peak and max(slopes) else None


def _stated_peak(problem: Problem) -> float:
    low, high = problem.mesh.corners
    sampled = signals(problem, np.linspace(0, problem.time.end, 4096))
    values = [own for key, own in sampled.items() if key != "source.forcing"]
    if problem.initial.pressure is not None:
        points = low + (high - low) * np.random.default_rng(0).random((4096, len(low)))
        values.append(np.nan_to_num(problem.initial.pressure.unchecked(points, np.zeros(1)), posinf=0, neginf=0))
    return max((float(np.abs(own).max()) for own in values), default=0.0)


@dataclass(frozen=True)
class Sharpened:
    counts: list[int]
    steps: int
    width: float


def sharpened(
    problem: Problem, requirements: Requirements, wave: Wave | None, accuracy: float, degree: int, counts: list[int]
) -> Sharpened:
    """Cells, along the axes that harmonics travel, for a front so thin that the third harmonic has this accuracy.

    A front that loss keeps thick enough is resolved as it is.
    """
    lengths, end = np.ptp(problem.mesh.corners, axis=0), problem.time.end
    speed = min(medium.sound_speed for medium in problem.media)
    along = ray_sines(problem, requirements)[1] == 1

    def carrying(width: float) -> Sharpened:
        finer = counts_for(problem.mesh, width * speed * degree / _WIDTH_IN_NODES)
        steps = math.ceil(min(_STEPS_PER_WIDTH * end / width, 1e18))
        return Sharpened(
            [max(a, b * is_along) for a, b, is_along in zip(counts, finer, along.tolist(), strict=True)], steps, width
        )

    def work(own: Sharpened) -> float:
        nodes = math.prod(float(count * degree) for count in own.counts)
        return nodes * own.steps / (1 if requirements.whole_field else _WINDOW_GAIN)

    period = 2 * np.pi / wave.carrier if wave else requirements.period or lengths.max() / speed
    width, own = period * math.sqrt(accuracy / _THIRD_HARMONIC), wave.front_width / _RESOLVED if wave else 0.0
    if own > width or (own and work(carrying(own)) < _AFFORDABLE):
        width = own
    while not problem.mesh.accuracy and work(carrying(width)) > _UNASKED and width < period:
        width *= 1.1
    return carrying(width)


def needed_viscosity(capturing: Capturing, width: float) -> float:
    """In seconds: twice what holds the strongest front at this width."""
    return capturing.slope * capturing.peak * width
