"""Cell sizes, and the mesh and time steps that follow from `max_frequency` or `cells` rather than from an accuracy.

Two frequencies matter. The highest frequency only has to be resolved. At the carrier frequency, below which nearly all
of the signal lies, the phase also has to stay accurate over the whole run.

Checkpoints of version 1 hold no plan and are planned again by these rules, so their results must not change.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..physics.local import speed_range
from ..physics.mesh import TENSOR_CELLS, Mesh
from ..physics.problem import Problem
from .integrators import INTEGRATORS
from .line import phase_per_cell

TINY = 1e-300  # keeps a denominator from being zero
MAX_COUNT = 1e18  # keeps a number of cells or steps finite and within 64 bits, so that a memory check can refuse it

# The following are heuristics. The implicit scheme takes more steps because it is only of second order.
MIN_STEPS = {"explicit": 50, "implicit": 400}
_STEPS_PER_PERIOD = {"explicit": 10, "implicit": 30}  # at the highest frequency
_MAX_WAVENUMBER_ERROR = 2e-3  # relative, of a wave that counts as resolved; 5 points per wavelength at degree 4
_PHASE_ERROR = 0.01  # in radians over the run, allowed to the mesh and again to the time step
_MIN_TOTAL_PHASE = 300  # in radians; a shorter run gets the mesh of one this long
_RESOLVED_HARMONICS, _ACCURATE_HARMONICS = 5, 2  # set the highest and the carrier frequency in a nonlinear medium
_DEFAULT_NODES = {1: 200, 2: 64, 3: 24}  # along the longest side, by dimension, unless max_frequency is stated
_DEFAULT_TENSOR_DEGREE, _DEFAULT_SIMPLEX_DEGREE = 4, 3

# A split simplex resolves a wave like a box of this fraction of its bounding box, or of its longest edge. Both were
# measured on plane waves.
_SPLIT_BOX_FRACTION, _SPLIT_EDGE_FRACTION = 0.66, 0.33


@dataclass(frozen=True)
class Resolution:
    """A mesh that was chosen by frequency.

    Attributes:
        cell_counts: The number of cells along each axis of a built-in mesh.
        carrier_frequency: In Hz, or None if no frequency is known.
        highest_frequency: In Hz. If no frequency is known, it is the highest that the mesh resolves.
    """

    degree: int
    cell_counts: list[int]
    carrier_frequency: float | None
    highest_frequency: float

    def steps(self, duration: float, scheme: str) -> int:
        """Return the number of time steps that resolves the highest frequency and keeps the carrier's phase."""
        needed = duration * self.highest_frequency * _STEPS_PER_PERIOD[scheme]
        if self.carrier_frequency is not None:
            phase = 2 * np.pi * self.carrier_frequency * duration
            order, error_divisor, _ = INTEGRATORS["runge_kutta" if scheme == "explicit" else "crank_nicolson"]
            needed = max(needed, phase * (phase / (error_divisor * _PHASE_ERROR)) ** (1 / order))
        return max(MIN_STEPS[scheme], round_up(needed, tolerance=1e-6))


def resolution_by_frequency(problem: Problem, drive_frequency: float | None, nonlinear: bool) -> Resolution:
    """Return the mesh that resolves the highest frequency and keeps the carrier's phase. Stated keys are kept."""
    mesh, speed = problem.mesh, lowest_speed(problem)
    highest = carrier = mesh.max_frequency
    if drive_frequency:
        highest = highest or drive_frequency * (_RESOLVED_HARMONICS if nonlinear else 1)
        carrier = min(drive_frequency * (_ACCURATE_HARMONICS if nonlinear else 1), highest)

    def max_cell_size(degree: int) -> float:
        if not (highest and carrier):
            return np.inf
        total_phase = max(2 * np.pi * carrier * problem.time.end, _MIN_TOTAL_PHASE)
        accurate_size = phase_per_cell(degree, _PHASE_ERROR / total_phase) * speed / (2 * np.pi * carrier)
        return min(accurate_size, resolving_cell_size(degree, speed, highest))

    degree, counts, voxel_counts = default_degree(mesh), stated_counts(mesh), image_counts(problem)
    if counts is None:
        size = max_cell_size(degree)
        if not mesh.max_frequency:
            size = min(size, np.ptp(mesh.corners, axis=0).max() * degree / _DEFAULT_NODES[mesh.dimension])
        counts = list(map(max, counts_for_sizes(mesh, size), voxel_counts))
    if mesh.degree is None and (counts == voxel_counts or (mesh.is_split and stated_counts(mesh) is not None)):
        # The cells may be smaller than the wave needs, so a lower degree may be enough.
        size = cell_sizes(mesh, counts).max()
        degree = next((lower for lower in range(2, degree) if max_cell_size(lower) >= size), degree)
    highest = highest or float(resolved_frequencies(mesh, degree, counts, speed).min())
    return Resolution(degree, counts, carrier, highest)


def round_up(count: float, tolerance: float = 0.0) -> int:
    """Return the ceiling of a count, at most `MAX_COUNT`. An excess below `tolerance` is taken as rounding error."""
    return math.ceil(min(count, MAX_COUNT) - tolerance)


def lowest_speed(problem: Problem) -> float:
    return speed_range(problem)[0]


def has_tensor_cells(mesh: Mesh) -> bool:
    """Return whether the cells are intervals, quadrilaterals or hexahedra, after any splitting of simplices."""
    return mesh.kind_of_cell in TENSOR_CELLS or mesh.is_split


def default_degree(mesh: Mesh) -> int:
    return mesh.degree or (_DEFAULT_TENSOR_DEGREE if has_tensor_cells(mesh) else _DEFAULT_SIMPLEX_DEGREE)


def image_counts(problem: Problem) -> list[int]:
    """Return the number of cells along each axis that follows every voxel of the medium's image; 0 without one."""
    image = problem.medium.image
    return [1 + len(image.planes(axis, *ends)) if image else 0 for axis, ends in enumerate(problem.mesh.corners.T)]


def stated_counts(mesh: Mesh) -> list[int] | None:
    """Return the stated number of cells along each axis: an empty list for a mesh file, and None if it is not set."""
    if mesh.geometry is not None:
        return []
    return None if mesh.cells is None else list(mesh.cells) * (mesh.dimension // len(mesh.cells))


def cell_sizes(mesh: Mesh, counts: list[int]) -> Array:
    """Return the cell size along each axis, in metres. For a mesh file, see `Geometry.cell_sizes`.

    For split simplices it is the size of the boxes that would resolve a wave equally well.
    """
    if mesh.geometry is None:
        sizes = np.ptp(mesh.corners, axis=0) / np.array(counts, dtype=float)
        return sizes * (_SPLIT_BOX_FRACTION if mesh.is_split else 1)
    sizes, axis_aligned = mesh.geometry.cell_sizes
    return sizes * (_SPLIT_EDGE_FRACTION if mesh.is_split and not axis_aligned else 1)


def counts_for_sizes(mesh: Mesh, sizes: Array | float) -> list[int]:
    """Return the fewest cells along each axis of a built-in mesh whose `cell_sizes` do not exceed `sizes`."""
    lengths = np.ptp(mesh.corners, axis=0) * (_SPLIT_BOX_FRACTION if mesh.is_split else 1)
    return [max(1, round_up(count, tolerance=1e-9)) for count in lengths / np.maximum(sizes, TINY)]


def resolving_cell_size(degree: int, speed: float, frequency: float) -> float:
    """Return the size of the largest cell that resolves a frequency in Hz."""
    return phase_per_cell(degree, _MAX_WAVENUMBER_ERROR) * speed / (2 * np.pi * frequency)


def resolved_frequencies(mesh: Mesh, degree: int, counts: list[int], speed: float) -> Array:
    """Return the highest frequency in Hz that the mesh resolves along each axis."""
    return resolving_cell_size(degree, speed, 1) / cell_sizes(mesh, counts)
