"""The mesh and steps that follow from `max_frequency` or `cells`, or from a source where there is no accuracy to meet.

Two frequencies matter. At `highest` the mesh and step only have to carry the wave. At `carrier`, below which
nearly all of the signal lies, its phase has to stay right over the whole run.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..physics.mesh import TENSOR_CELLS, Mesh
from ..physics.problem import Problem
from .line import phase_per_cell

FEWEST_STEPS = {"explicit": 50, "implicit": 400}
_CARRIED = 2e-3  # the relative error in wavenumber at which a mesh gives out
_PHASE_ERROR = 0.01  # radians over the run, for each of space and time
_HARMONICS = 5  # resolved in a nonlinear medium when max_frequency is absent
_PART_OF_BOX, _PART_OF_EDGE = 0.66, 0.33  # see `cell_sizes`; measured on plane waves
_DEFAULT_NODES = {1: 200, 2: 64, 3: 24}  # along the longest side, when no frequency is known


@dataclass(frozen=True)
class Resolution:
    """Attributes:
    counts: Cells along each axis of a built-in mesh.
    carrier: In Hz, or None where nothing tells.
    highest: In Hz: `max_frequency`, or else what the mesh can carry.
    """

    degree: int
    counts: list[int]
    carrier: float | None
    highest: float

    def steps(self, duration: float, scheme: str) -> int:
        needed = duration * self.highest * (10 if scheme == "explicit" else 30)
        if self.carrier is not None:
            phase = 2 * np.pi * self.carrier * duration
            order, constant = (4, 120) if scheme == "explicit" else (2, 12)
            needed = max(needed, phase * (phase / (constant * _PHASE_ERROR)) ** (1 / order))
        return max(FEWEST_STEPS[scheme], math.ceil(min(needed, 1e18) - 1e-6))


def resolution_by_frequency(
    mesh: Mesh, speed: float, end: float, driven: float | None, nonlinear: bool, least: list[int]
) -> Resolution:
    """`speed` is the lowest, and `least` the fewest cells along each axis."""
    highest = mesh.max_frequency or (driven and driven * (_HARMONICS if nonlinear else 1))
    carrier = min(driven * (2 if nonlinear else 1), highest) if driven and highest else highest
    degree, counts = default_degree(mesh), stated_counts(mesh)

    def longest_cell(degree: int) -> float:
        if not (highest and carrier):
            return np.inf
        phase = max(2 * np.pi * carrier * end, 300)
        accurate = phase_per_cell(degree, _PHASE_ERROR / phase) * speed / (2 * np.pi * carrier)
        return min(accurate, carrying_size(degree, speed, highest))

    if counts is None:
        plain = np.ptp(mesh.corners, axis=0).max() * degree / _DEFAULT_NODES[mesh.dimension]
        counts = counts_for(mesh, min(longest_cell(degree), np.inf if mesh.max_frequency else plain))
        counts = list(map(max, counts, least))
    if mesh.degree is None and (counts == least or (mesh.is_split and stated_counts(mesh) is not None)):
        # The cells are smaller than was asked for, so a low degree may do.
        degree = next((own for own in range(2, degree) if longest_cell(own) >= cell_sizes(mesh, counts).max()), degree)
    highest = highest or float(carried_frequencies(mesh, degree, counts, speed).min())
    return Resolution(degree, counts, carrier, highest)


def default_degree(mesh: Mesh) -> int:
    return mesh.degree or (4 if mesh.kind_of_cell in TENSOR_CELLS or mesh.is_split else 3)


def least_counts(problem: Problem) -> list[int]:
    """Along each axis, to follow every voxel of an image; else 0."""
    image = problem.medium.image
    return [1 + len(image.planes(axis, *ends)) if image else 0 for axis, ends in enumerate(problem.mesh.corners.T)]


def stated_counts(mesh: Mesh) -> list[int] | None:
    """Empty for a mesh file; None where they are open."""
    if mesh.geometry is not None:
        return []
    return None if mesh.cells is None else list(mesh.cells) * (mesh.dimension // len(mesh.cells))


def counts_for(mesh: Mesh, sizes: Array | float) -> list[int]:
    """The inverse of `cell_sizes`."""
    lengths = np.ptp(mesh.corners, axis=0) * (_PART_OF_BOX if mesh.is_split else 1)
    return [max(1, math.ceil(min(count, 1e18) - 1e-9)) for count in lengths / np.maximum(sizes, 1e-300)]


def carrying_size(degree: int, speed: float, frequency: float) -> float:
    """The longest cell that carries this frequency."""
    return phase_per_cell(degree, _CARRIED) * speed / (2 * np.pi * frequency)


def carried_frequencies(mesh: Mesh, degree: int, counts: list[int], speed: float) -> Array:
    """Where the mesh gives out along each axis, in Hz."""
    return carrying_size(degree, speed, 1) / cell_sizes(mesh, counts)


def cell_sizes(mesh: Mesh, counts: list[int]) -> Array:
    """Along each axis. For a mesh file, see `Geometry.cell_sizes`.

    For a split mesh, the size of the boxes that would carry a wave as well as its parts do.
    """
    geometry = mesh.geometry
    if geometry is None:
        return np.ptp(mesh.corners, axis=0) / np.array(counts, dtype=float) * (_PART_OF_BOX if mesh.is_split else 1)
    sizes, upright = geometry.cell_sizes
    return sizes * (_PART_OF_EDGE if mesh.is_split and not upright else 1)
