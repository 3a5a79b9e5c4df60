"""The position and size of the focus."""

import numpy as np

from ..arrays import Array
from ..models.finite_element.discrete import DiscreteModel
from ..parallel import largest, summed
from .results import Focus

_SAMPLES_PER_WAVELENGTH = 40


def find_focus(model: DiscreteModel, beam: Array) -> Focus | None:
    """Climb from the strongest node along each axis in turn. Collective."""
    space, (low, high) = model.space, model.problem.mesh.corners
    inside = ((space.points >= low - 1e-12) & (space.points <= high + 1e-12)).all(axis=1)
    strength = np.abs(beam) * inside
    best = (float(strength.max()), tuple(space.points[strength.argmax()])) if space.nodes else (0.0, ())
    peak, found = largest(model.comm, best)
    if peak == 0:
        return None
    position = np.array(found)
    widths: list[float | None] = [None] * space.dimension
    wavelengths = (high - low) * model.carried / model.problem.medium.sound_speed
    for axis in [*range(space.dimension)] * 2:
        line = np.linspace(low[axis], high[axis], int(wavelengths[axis] * _SAMPLES_PER_WAVELENGTH) + 50)
        points = np.tile(position, (len(line), 1))
        points[:, axis] = line
        profile = np.abs(summed(model.comm, model.operators.sampler(points)[0] @ beam))
        position[axis], peak = _summit(line, profile)
        widths[axis] = _width(line, profile, peak)
    return Focus(position.tolist(), peak, widths)


def _around_peak(profile: Array, level: float) -> tuple[int, int]:
    """The first and last sample of the stretch above `level` that holds the maximum."""
    below, top = np.flatnonzero(profile < level), profile.argmax()
    return int(below[below < top].max(initial=-1)) + 1, int(below[below > top].min(initial=len(profile))) - 1


def _summit(line: Array, profile: Array) -> tuple[float, float]:
    """A focus is so flat that the slightest ripple moves its highest sample, so fit its whole crown."""
    first, last = _around_peak(profile, 0.9 * profile.max())
    if first == 0 or last == len(line) - 1 or last - first < 6:
        return float(line[profile.argmax()]), float(profile.max())
    crown = np.polynomial.Polynomial.fit(line[first : last + 1], profile[first : last + 1], 5)
    positions, values = crown.linspace(2001)
    return float(positions[values.argmax()]), float(values.max())


def _width(line: Array, profile: Array, peak: float) -> float | None:
    """Full width at half the pressure. A peak on the boundary is taken to be mirrored there."""
    first, last = _around_peak(profile, peak / 2)
    ends = [
        float(np.interp(peak / 2, profile[[outer, inner]], line[[outer, inner]]))
        for inner, outer in ((first, first - 1), (last, last + 1))
        if 0 <= outer < len(line) and profile[outer] > 0
    ]
    if len(ends) == 2:
        return ends[1] - ends[0]
    mirror = 0 if first == 0 else -1
    return 2 * abs(ends[0] - float(line[mirror])) if ends and profile[mirror] > 0.99 * peak else None
