"""The position, pressure and -6 dB widths of the focus."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..parallel import global_max, global_sum
from .results import Focus

_SAMPLES_PER_WAVELENGTH, _MIN_SAMPLES = 40, 50
_FITTED_LEVEL, _FITTED_DEGREE = 0.9, 5  # A polynomial is fitted to the samples above this fraction of the maximum.


def nodal_maximum(model: DiscreteModel, values: Array) -> tuple[float, tuple[float, ...]]:
    """Return the maximum of non-negative nodal values over all ranks, and the position of its node. Collective."""
    space = model.space
    local = (float(values.max()), tuple(space.points[values.argmax()])) if space.nodes else (0.0, ())
    return global_max(model.comm, local)


def find_focus(model: DiscreteModel, beam: Array) -> Focus | None:
    """Return the maximum of |beam|, found by two rounds of coordinate ascent from the strongest node. Collective."""
    space = model.space
    low, high = model.problem.mesh.corners
    inside = ((space.points >= low - 1e-12) & (space.points <= high + 1e-12)).all(axis=1)
    peak, strongest_node = nodal_maximum(model, np.abs(beam) * inside)
    if peak == 0:
        return None
    position = np.array(strongest_node)
    widths: list[float | None] = [None] * space.dimension
    wavelengths = (high - low) * model.cutoff_frequencies / model.problem.medium.sound_speed
    for axis in [*range(space.dimension)] * 2:
        line = np.linspace(low[axis], high[axis], int(wavelengths[axis] * _SAMPLES_PER_WAVELENGTH) + _MIN_SAMPLES)
        points = np.tile(position, (len(line), 1))
        points[:, axis] = line
        profile = np.abs(global_sum(model.comm, model.operators.sampler(points)[0] @ beam))
        position[axis], peak = _fitted_maximum(line, profile)
        widths[axis] = _full_width_at_half_maximum(line, profile, peak)
    return Focus(position.tolist(), peak, widths)


def _main_lobe(profile: Array, level: float) -> tuple[int, int]:
    """Return the first and the last sample of the interval around the maximum in which the profile is above `level`."""
    below, top = np.flatnonzero(profile < level), profile.argmax()
    return int(below[below < top].max(initial=-1)) + 1, int(below[below > top].min(initial=len(profile))) - 1


def _fitted_maximum(line: Array, profile: Array) -> tuple[float, float]:
    """Return the position and the value of the maximum of a polynomial that is fitted to the top of the main lobe.

    A focus is so flat that the slightest ripple would move its highest sample.
    """
    first, last = _main_lobe(profile, _FITTED_LEVEL * profile.max())
    if first == 0 or last == len(line) - 1 or last - first <= _FITTED_DEGREE:
        return float(line[profile.argmax()]), float(profile.max())
    polynomial = np.polynomial.Polynomial.fit(line[first : last + 1], profile[first : last + 1], _FITTED_DEGREE)
    positions, values = polynomial.linspace(2001)
    return float(positions[values.argmax()]), float(values.max())


def _full_width_at_half_maximum(line: Array, profile: Array, peak: float) -> float | None:
    """Return the width of the main lobe, or None if it leaves the mesh. A peak on the boundary is mirrored there."""
    first, last = _main_lobe(profile, peak / 2)
    crossings = [
        float(np.interp(peak / 2, profile[[outer, inner]], line[[outer, inner]]))
        for inner, outer in ((first, first - 1), (last, last + 1))
        if 0 <= outer < len(line) and profile[outer] > 0
    ]
    if len(crossings) == 2:
        return crossings[1] - crossings[0]
    boundary = 0 if first == 0 else -1
    if crossings and profile[boundary] > 0.99 * peak:
        return 2 * abs(crossings[0] - float(line[boundary]))
    return None
