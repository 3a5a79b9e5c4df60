"""How thick and how deep each absorbing layer has to be.

A layer that reflects R head-on reflects R^cos θ at an angle θ, so grazing waves need it deep. But its cells echo
a damping that they cannot resolve. Both show in the reflection of a line of cells, which is cheap to compute.
"""

import numpy as np

from ..arrays import Array
from . import line
from .plan import Absorber

_POWER = 3
_NEPERS = np.array([4, 6, 9, 13, 18, 25, 35])
_NODES = (12, 16, 24, 32, 48, 64)  # across a layer; in 3D only the first three
_WORTHWHILE = 0.7  # of the echo, at most, is left by a thicker layer that is taken
_FEWEST_POINTS = 4.5  # for each wavelength; a shorter wave is lost in the mesh before it comes back
_DECAY = 0.01  # of the trial wave in time, as of a burst; it smooths over the stop bands of the cells
_STIFFEST = 0.7  # damping as a part of the cells' own highest frequency, so that a layer never shortens the step


def absorber(
    dimension: int, degree: int, phases: Array, weights: Array, cosines: Array, wanted: float, cells: int | None
) -> Absorber:
    """The thinnest layer that reflects no more than `wanted`, or else the best.

    Args:
        phases: ωh/c of some frequencies, which count with `weights`.
        cosines: Shape (frequencies, angles): between the waves that matter and the layer's normal.
        cells: The thickness, if it is stated.
    """
    normal_phases = np.minimum(phases[:, None] * cosines, 2 * np.pi * degree / _FEWEST_POINTS)
    best = np.inf, Absorber(cells or 2, float(_NEPERS[0]), _POWER)
    thicknesses = sorted({max(2, round(nodes / degree)) for nodes in _NODES[: 3 if dimension == 3 else None]})
    for count in [cells] if cells else thicknesses:
        gentle = (_POWER + 1) * _NEPERS / count <= _STIFFEST * line.fastest_mode(degree)
        nepers = _NEPERS[: max(1, gentle.sum())]
        echoes = reflection(degree, min(count, _NODES[-1]), normal_phases, nepers[:, None, None] * cosines)
        worst = (weights[:, None] * echoes).max(axis=(1, 2))
        if worst.min() < _WORTHWHILE * best[0]:
            best = worst.min(), Absorber(count, float(nepers[worst.argmin()]), _POWER)
        if best[0] <= wanted:
            break
    return best[1]


def reflection(degree: int, cells: int, phase: Array, nepers: Array) -> Array:
    """Of a wave with this phase across each cell, which loses `nepers` on its way to the rigid back of the layer."""
    lossy, nepers = np.broadcast_arrays(phase * (1 - 1j * _DECAY), nepers)
    depth = (np.arange(cells)[:, None] + line.lobatto(degree)[0]) / cells
    stretch = 1 + (nepers / (1j * lossy))[..., None, None] * (_POWER + 1) / cells * depth**_POWER
    blocks = line.condensed(degree, lossy[..., None], stretch)
    behind = np.zeros(lossy.shape, dtype=complex)
    for block in np.moveaxis(blocks, -3, 0)[::-1]:
        behind = block[..., 0, 0] - block[..., 0, 1] ** 2 / (block[..., 1, 1] + behind)
    plain = line.condensed(degree, lossy, np.ones(degree + 1))
    endless = np.sqrt(plain[..., 0, 0] ** 2 - plain[..., 0, 1] ** 2)
    ratio = np.abs((behind - endless) / (behind + endless))
    return np.minimum(ratio, 1 / ratio)  # either root


def grazing_cosine(axis: int, face: float, corners: Array, sources: Array, sensors: Array) -> float:
    """The least cosine at which an echo from a side matters: along the domain, or from a source to a sensor."""
    if corners.shape[1] == 1:
        return 1.0
    lengths = np.ptp(corners, axis=0)
    images = sources.copy()
    images[:, axis] = 2 * face - images[:, axis]
    paths = sensors[:, None] - images
    cosines = np.abs(paths[..., axis]) / (np.linalg.norm(paths, axis=-1) + 1e-300)
    return float(np.clip(cosines.min(initial=lengths[axis] / np.linalg.norm(lengths)), 0.08, 0.3))
