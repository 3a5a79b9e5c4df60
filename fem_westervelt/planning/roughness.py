"""The error from the detail in a medium that is finer than the nodes, which `fem/averaged_media.py` averages.

Let δ be the part of ln ρc² and of ln ρ whose wavenumber K is too high for the nodes. It causes two errors in a wave of
wavenumber k. It scatters the part of the wave that the elements miss, by about k √(h ∫δ² dx) times that part in cells
of size h. And it scatters twice, which changes the phase by about k³ ∫(δ/K)² dx. Both integrals are taken along lines
through the domain.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..physics.local import medium_indices
from ..physics.problem import Problem
from ..quantities.coefficient import values_at
from . import line

_LINES_ACROSS = {1: 1, 2: 16, 3: 5}  # along each of the other axes, by dimension
_SAMPLES = {1: 2**15, 2: 2**12, 3: 2**11}  # along a line

# These were fitted to the wave that crosses images of skull and of speckle in 1D, at 6 to 30 nodes a wavelength.
_RESOLVED_PHASE = 2.0  # The nodes follow the medium up to this K times their mean spacing.
_SINGLE_SCATTERING, _DOUBLE_SCATTERING = 0.5, 1.5


@dataclass(frozen=True, eq=False)
class Roughness:
    """The detail in the media along one axis.

    Attributes:
        wavenumbers: Increasing values of K, in rad/m.
        variance: ∫δ² dx for the detail above each of them, in m.
        weighted_variance: ∫(δ/K)² dx likewise, in m³.
    """

    wavenumbers: Array
    variance: Array
    weighted_variance: Array

    def error(self, degree: int, cell_size: float, wavenumbers: Array) -> Array:
        """Return the relative error of a wave of each wavenumber, after it has crossed the domain."""
        cutoff = _RESOLVED_PHASE * degree / cell_size
        variance, weighted = (np.interp(cutoff, self.wavenumbers, of) for of in (self.variance, self.weighted_variance))
        # The medium multiplies the wave and the test function, whose product has twice the wavenumber.
        missed = line.shape_error(degree, 2 * wavenumbers * cell_size)
        single = _SINGLE_SCATTERING * wavenumbers * missed * np.sqrt(cell_size * variance)
        return np.hypot(single, _DOUBLE_SCATTERING * wavenumbers**3 * weighted)


def roughness_by_axis(problem: Problem) -> list[Roughness]:
    """Return the roughness along each axis, or an empty list if ρ and c are uniform within every medium."""
    if not any({"sound_speed", "density"} & set(medium.varying_keys) for medium in problem.media):
        return []
    return [_roughness(problem, axis) for axis in range(problem.mesh.dimension)]


def _roughness(problem: Problem, axis: int) -> Roughness:
    (low, high), dimension = problem.mesh.corners, problem.mesh.dimension
    across, count = _LINES_ACROSS[dimension], _SAMPLES[dimension]
    offsets = np.array(list(itertools.product((np.arange(across) + 0.5) / across, repeat=dimension - 1)))
    fractions = np.insert(
        np.repeat(offsets, count, axis=0), axis, np.tile(np.linspace(0, 1, count), len(offsets)), axis=1
    )
    points = low + (high - low) * fractions
    media = medium_indices(problem, points)
    logarithms = np.zeros((2, len(points)))
    with np.errstate(all="ignore"):  # A function need not be valid where the bounding box leaves the mesh.
        for index, medium in enumerate(problem.media):
            inside = points[media == index]
            density, speed = values_at(medium.rho, inside), values_at(medium.sound_speed, inside)
            logarithms[:, media == index] = np.log([density * speed**2, density])
        steps = np.diff(logarithms.reshape(2, -1, count))
    # The cells follow the interfaces between media, so a step there is no detail.
    steps = np.where(np.isfinite(steps) & (np.diff(media.reshape(-1, count)) == 0), steps, 0)
    length = (high - low)[axis] * count / (count - 1)
    wavenumbers = 2 * np.pi / length * np.arange(1, count // 2 + 1)
    slope_power = np.square(np.abs(fft.rfft(steps, count)[..., 1:])).sum(axis=0).mean(axis=0)
    spectrum = 2 * slope_power / wavenumbers**2 / length
    variance, weighted = (np.cumsum(density[::-1])[::-1] for density in (spectrum, spectrum / wavenumbers**2))
    return Roughness(wavenumbers, variance, weighted)
