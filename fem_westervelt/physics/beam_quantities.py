"""The quantities that a scan takes from the pressure at its points: harmonics, intensity and peaks.

Each has the definition of the map of the same name. Throughout, `pressure` has the shape (time levels, points), and a
gradient holds the derivative of each point's value with respect to its own trace, in that shape.
"""

import functools

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .averaging import amplitude_weights, fundamental_frequency, power_weights
from .local import medium_indices, property_at
from .problem import Problem


class BeamQuantities:
    """The quantities of a problem's wave, from records of `steps` equal steps that last until `time.end`."""

    def __init__(self, problem: Problem, steps: int) -> None:
        self._problem, self._times = problem, np.linspace(0, problem.time.end, steps + 1)
        self._kernels: dict[int, Array] = {}

    @property
    def highest_harmonic(self) -> int:
        """The last harmonic below the Nyquist frequency of the steps. It is 0 if the wave has no fundamental."""
        frequency = fundamental_frequency(self._problem)
        return int(np.ceil(1 / (2 * frequency * self._times[1]))) - 1 if frequency else 0

    def harmonic_kernel(self, harmonic: int) -> Array:
        """Return the two rows whose products with a trace are A cos φ and A sin φ, for its part A sin(kωt + φ)."""
        if harmonic not in self._kernels:
            angles = 2 * np.pi * harmonic * (fundamental_frequency(self._problem) or 0) * self._times
            weights = amplitude_weights(self._problem, self._times)
            self._kernels[harmonic] = weights * np.array([np.sin(angles), np.cos(angles)])
        return self._kernels[harmonic]

    def harmonic(self, pressure: Array, harmonic: int) -> Array:
        """Return the complex amplitude A exp(iφ) of the part A sin(kωt + φ) at each point."""
        kernel = self.harmonic_kernel(harmonic)
        real, imaginary = kernel[:, self._first_level :] @ pressure[self._first_level :]
        return real + 1j * imaginary

    def amplitude_gradient(self, pressure: Array, harmonic: int) -> Array:
        phase = np.angle(self.harmonic(pressure, harmonic))
        return self.harmonic_kernel(harmonic).T @ np.array([np.cos(phase), np.sin(phase)])

    def mean_square(self, pressure: Array) -> Array:
        """Return the mean of p² while the source is fully on. The intensity is this over ρc."""
        return self._power_weights[self._first_level :] @ np.square(pressure[self._first_level :])

    def mean_square_gradient(self, pressure: Array) -> Array:
        return 2 * self._power_weights[:, None] * pressure

    @functools.cached_property
    def _power_weights(self) -> Array:
        return power_weights(self._problem, self._times)

    @functools.cached_property
    def _first_level(self) -> int:
        """No average gives any weight to the time levels before this one."""
        return int(np.argmax(self._power_weights > 0))


def peak(pressure: Array) -> Array:
    """Return the highest pressure at each point. Between the levels it is the vertex of a parabola through three."""
    levels, weights = _peak_stencils(pressure)
    return np.sum(weights * np.take_along_axis(pressure, levels, axis=0), axis=0)


def peak_gradient(pressure: Array) -> Array:
    """Return the gradient of `peak`. The shift of the vertex in time has no effect to first order."""
    gradient = np.zeros(pressure.shape)
    np.put_along_axis(gradient, *_peak_stencils(pressure), axis=0)
    return gradient


def _peak_stencils(pressure: Array) -> tuple[Array, Array]:
    """Return the three levels around each point's peak, and the weights that interpolate there; shape (3, points)."""
    if len(pressure) < 3:
        raise InputError("time.steps: a scan needs at least 2; raise it.")
    # A vertex exceeds its highest sample by at most an eighth of the range, so lower samples need not be looked at.
    top = pressure.max(axis=0)
    levels, points = np.nonzero(pressure[1:-1] > top - (top - pressure.min(axis=0)) / 8)
    before, middle, after = (pressure[levels + offset, points] for offset in range(3))
    before, after = middle - before, after - middle
    turns = (before > 0) & (after <= 0)
    levels, points, before, middle, after = (array[turns] for array in (levels + 1, points, before, middle, after))
    shifts = (before + after) / (2 * (before - after))
    heights = middle + shifts * (before + after) / 4

    # The first and the last level compete with the vertices, as the outer points of the nearest stencil.
    last, every_point = len(pressure) - 1, np.arange(pressure.shape[1])
    levels = np.r_[levels, np.repeat([1, last - 1], len(every_point))]
    shifts = np.r_[shifts, np.repeat([-1, 1], len(every_point))]
    points, heights = np.r_[points, every_point, every_point], np.r_[heights, pressure[0], pressure[last]]
    highest = np.lexsort((heights, points))[np.cumsum(np.bincount(points)) - 1]
    shift = shifts[highest]
    weights = np.array([shift * (shift - 1) / 2, 1 - shift**2, shift * (shift + 1) / 2])
    return levels[highest] + np.array([[-1], [0], [1]]), weights


def harmonic_number(quantity: str) -> int | None:
    """Return k for "harmonic_k", 1 for "amplitude", and None for any other quantity."""
    if quantity.startswith("harmonic_"):
        return int(quantity.removeprefix("harmonic_"))
    return 1 if quantity == "amplitude" else None


def impedances_at(problem: Problem, points: Array, media: Array | None = None) -> Array:
    """Return the local ρc at each point. `media` may give the index in `problem.media` of each."""
    media = medium_indices(problem, points) if media is None else media
    return property_at(problem, "density", points, media) * property_at(problem, "sound_speed", points, media)


def intensity_noise(noise: float, intensity: Array, impedances: Array) -> float:
    """Return the rms error of I = A² / 2ρc along a scan, if the amplitude A has the error `noise` in Pa."""
    return float(noise * np.sqrt(2 * np.mean(np.abs(intensity) / impedances)))
