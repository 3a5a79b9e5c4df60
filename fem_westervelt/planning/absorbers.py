"""The thickness and damping of the perfectly matched layer on each absorbing side.

A layer that reflects R head-on reflects R^cos θ at an angle θ, so grazing waves need strong damping. But the cells
themselves reflect a damping that they cannot resolve. Both effects show in the reflection coefficient of a line of
cells, which is cheap to compute, so a few thicknesses and strengths are simply tried.
"""

import numpy as np

from ..arrays import Array
from ..physics.problem import Problem
from . import line
from .directions import wavenumber_fractions
from .plan import Absorber, Requirements
from .resolution import TINY, cell_sizes, lowest_speed, resolved_frequencies
from .sources import normal_axis, radiating_faces, sensor_points, side_box
from .wave import ExpectedWave

# All of these constants are heuristics. The first group describes the layers that are tried.
MIN_LAYER_CELLS = 2
_PROFILE_POWER = 3  # The damping grows as the cube of the depth.
_TRIAL_NEPERS = np.array([4, 6, 9, 13, 18, 25, 35])  # the loss one way through the layer, head-on
_TRIAL_NODES = (12, 16, 24, 32, 48, 64)  # the thickness
_MAX_NODES_IN_3D = 24  # Layers are a larger part of a 3D mesh.
_REQUIRED_IMPROVEMENT = 0.7  # A thicker layer is taken only if it leaves at most this fraction of the echo.
_MAX_DAMPING = 0.7  # as a fraction of the cells' highest eigenfrequency, so that a layer never shortens the time step
_FACTOR_IN_1D = 30  # In 1D a layer costs almost nothing, so its echo is made this much weaker than is allowed.

# The second group describes the waves that a layer is tried on.
_ANGLES = 5  # from the most grazing to the steepest
_GRAZING_COSINES = 0.08, 0.3  # The most grazing angle lies between 85° and 73°, whatever the geometry.
_BELOW_CARRIER = 0.7  # times the driving frequency, for the lower part of a burst's band
_TAIL_WEIGHTS = {0.1: 0.2, 0.01: 0.02}  # The frequency above which each part of the wave lies counts with this weight.
_DEFAULT_WEIGHTS = {0.1: 1, 0.3: 1, 1: 0.05}  # Without a wave, these fractions of the highest resolved frequency count.
_CELL_PHASES = 1e-3, 1e3  # the range of ωh/c, which keeps the arithmetic finite
_MIN_POINTS_PER_WAVELENGTH = 4.5  # A shorter wave is lost in the mesh before it comes back.
_DECAY_RATE = 0.01  # per radian, as of a burst; it smooths over the stop bands of the cells


def choose_absorbers(
    problem: Problem,
    requirements: Requirements,
    degree: int,
    counts: list[int],
    drive_frequency: float | None,
    wave: ExpectedWave | None,
    allowed_echo: float,
) -> dict[str, Absorber]:
    """Return the layer of each absorbing side, by the side's name. `allowed_echo` is relative to the incident wave."""
    sides = {name: side for name, side in problem.boundary.items() if side.type == "absorbing"}
    if not sides:
        return {}
    mesh, speed = problem.mesh, lowest_speed(problem)
    if mesh.dimension == 1:
        allowed_echo /= _FACTOR_IN_1D
    sizes, resolved = cell_sizes(mesh, counts), resolved_frequencies(mesh, degree, counts, speed)
    sources = np.concatenate([np.zeros((0, mesh.dimension)), *(face.rim for face in radiating_faces(problem))])
    sensors = sensor_points(problem, requirements.deadlines)[0]
    fundamental, harmonics = wavenumber_fractions(problem, requirements)
    absorbers = {}
    for name, side in sides.items():
        box = side_box(mesh, name)
        axis = normal_axis(mesh, box)
        frequencies, weights = _trial_frequencies(drive_frequency, wave, resolved[axis])
        cell_phases = np.clip(2 * np.pi * frequencies * sizes[axis] / speed, *_CELL_PHASES)
        spreading = np.minimum(1, (drive_frequency or np.inf) / frequencies)
        steepest = np.maximum(harmonics[axis], fundamental[axis] * spreading)
        grazing = _grazing_cosine(axis, box[:, axis].mean(), mesh.corners, sources, sensors)
        cosines = np.geomspace(np.minimum(grazing, steepest), steepest, _ANGLES, axis=1)
        thicknesses = [side.cells] if side.cells else _trial_thicknesses(mesh.dimension, degree)
        absorbers[name] = _thinnest_layer(degree, thicknesses, cell_phases, weights, cosines, allowed_echo)
    return absorbers


def _trial_frequencies(drive: float | None, wave: ExpectedWave | None, resolved: float) -> tuple[Array, Array]:
    """Return the frequencies in Hz at which a layer is judged, and the weight of the echo at each."""
    if wave and drive:
        frequencies = [_BELOW_CARRIER * drive, drive, *map(wave.bandwidth, _TAIL_WEIGHTS)]
        return np.array(frequencies), np.array([1, 1, *_TAIL_WEIGHTS.values()])
    return resolved * np.array([*_DEFAULT_WEIGHTS]), np.array([*_DEFAULT_WEIGHTS.values()])


def _trial_thicknesses(dimension: int, degree: int) -> list[int]:
    """Return the numbers of cells to try, in increasing order."""
    node_counts = [nodes for nodes in _TRIAL_NODES if dimension < 3 or nodes <= _MAX_NODES_IN_3D]
    return sorted({max(MIN_LAYER_CELLS, round(nodes / degree)) for nodes in node_counts})


def _grazing_cosine(axis: int, position: float, corners: Array, sources: Array, sensors: Array) -> float:
    """Return the least cosine of incidence that matters on the side at `position` along `axis`.

    It is that of the domain's diagonal, or of an echo from a source to a sensor.
    """
    if corners.shape[1] == 1:
        return 1.0
    lengths = np.ptp(corners, axis=0)
    image_sources = sources.copy()
    image_sources[:, axis] = 2 * position - image_sources[:, axis]
    rays = sensors[:, None] - image_sources
    cosines = np.abs(rays[..., axis]) / (np.linalg.norm(rays, axis=-1) + TINY)
    return float(np.clip(cosines.min(initial=lengths[axis] / np.linalg.norm(lengths)), *_GRAZING_COSINES))


def _thinnest_layer(
    degree: int, thicknesses: list[int], cell_phases: Array, weights: Array, cosines: Array, allowed_echo: float
) -> Absorber:
    """Return the thinnest layer whose weighted echo is allowed, or else the best one.

    Args:
        cell_phases: ωh/c at each trial frequency.
        cosines: Shape (frequencies, angles): the cosines of the angles of incidence.
    """
    normal_phases = np.minimum(cell_phases[:, None] * cosines, 2 * np.pi * degree / _MIN_POINTS_PER_WAVELENGTH)
    best, best_echo = Absorber(thicknesses[0], float(_TRIAL_NEPERS[0]), _PROFILE_POWER), np.inf
    for cells in thicknesses:
        peak_damping = (_PROFILE_POWER + 1) * _TRIAL_NEPERS / cells
        nepers = _TRIAL_NEPERS[: max(1, (peak_damping <= _MAX_DAMPING * line.fastest_mode(degree)).sum())]
        # The cap on the cells bounds the work for a very thick stated layer.
        reflections = _reflection(degree, min(cells, _TRIAL_NODES[-1]), normal_phases, nepers[:, None, None] * cosines)
        echoes = (weights[:, None] * reflections).max(axis=(1, 2))
        if echoes.min() < _REQUIRED_IMPROVEMENT * best_echo:
            best, best_echo = Absorber(cells, float(nepers[echoes.argmin()]), _PROFILE_POWER), echoes.min()
        if best_echo <= allowed_echo:
            break
    return best


def _reflection(degree: int, cells: int, cell_phase: Array, nepers: Array) -> Array:
    """Return the magnitude of the reflection coefficient of a layer with a rigid back, in a line of equal cells.

    The wave advances by `cell_phase` across a cell, and loses `nepers` on its way to the back. The two broadcast.
    """
    phase, nepers = np.broadcast_arrays(cell_phase * (1 - 1j * _DECAY_RATE), nepers)
    depth = (np.arange(cells)[:, None] + line.lobatto(degree)[0]) / cells
    stretch = 1 + (nepers / (1j * phase))[..., None, None] * (_PROFILE_POWER + 1) / cells * depth**_PROFILE_POWER
    # Eliminating the cells from the back to the front leaves the dynamic stiffness of the whole layer.
    layer_stiffness = np.zeros(phase.shape, dtype=complex)
    for cell in np.moveaxis(line.condensed_stiffness(degree, phase[..., None], stretch), -3, 0)[::-1]:
        layer_stiffness = cell[..., 0, 0] - cell[..., 0, 1] ** 2 / (cell[..., 1, 1] + layer_stiffness)
    undamped = line.condensed_stiffness(degree, phase, np.ones(degree + 1))
    half_line_stiffness = np.sqrt(undamped[..., 0, 0] ** 2 - undamped[..., 0, 1] ** 2)
    ratio = np.abs((layer_stiffness - half_line_stiffness) / (layer_stiffness + half_line_stiffness))
    return np.minimum(ratio, 1 / ratio)  # The other sign of the square root gives the reciprocal.
