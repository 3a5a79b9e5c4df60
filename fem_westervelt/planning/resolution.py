"""Choosing the mesh size and the step for accuracy, where the problem leaves them open.

Two frequencies matter. At `highest` the mesh and step only have to carry the wave. At `carrier`, below which
nearly all of the signal lies, its phase has to stay right over the whole run.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from ..errors import InputError
from ..fem import reference
from ..physics.mesh import TENSOR_CELLS
from ..physics.problem import Problem

_PHASE_ERROR = 0.01  # radians over the run, for each of space and time
_HARMONICS = 5  # resolved in a nonlinear medium when max_frequency is absent
_DEFAULT_NODES = {1: 200, 2: 64, 3: 24}  # along the longest side, when no frequency is known
_FEWEST_STEPS = {"explicit": 50, "implicit": 400}


@dataclass(frozen=True)
class Resolution:
    """Attributes:
    counts: Cells along each axis of a built-in mesh.
    carrier: In Hz, or None where nothing tells.
    highest: In Hz: `max_frequency`, or else what the mesh can carry.
    resolved: The frequency in Hz at which the mesh gives out.
    """

    degree: int
    counts: list[int]
    carrier: float | None
    highest: float
    resolved: float
    points_per_wavelength: float

    def steps(self, duration: float, scheme: str) -> int:
        """The steps that accuracy asks for."""
        needed = duration * self.highest * (10 if scheme == "explicit" else 30)
        if self.carrier is not None:
            phase = 2 * np.pi * self.carrier * duration
            order, constant = (4, 120) if scheme == "explicit" else (2, 12)
            needed = max(needed, phase * (phase / (constant * _PHASE_ERROR)) ** (1 / order))
        return max(_FEWEST_STEPS[scheme], math.ceil(needed - 1e-6))


def choose_resolution(problem: Problem, nonlinear: bool) -> Resolution:
    mesh = problem.mesh
    degree = mesh.degree or (4 if mesh.kind_of_cell in TENSOR_CELLS else 3)
    speed = min(medium.sound_speed for medium in problem.media)
    driven = _driving_frequency(problem)
    highest = mesh.max_frequency or (driven and driven * (_HARMONICS if nonlinear else 1))
    carrier = min(driven * (2 if nonlinear else 1), highest) if driven and highest else highest
    lengths = np.ptp(mesh.corners, axis=0)
    limit = _phase_per_cell(degree, 2e-3)

    if mesh.geometry is not None:
        counts, size = [], _typical_edge(problem)
    else:
        if mesh.cells is not None:
            counts = list(mesh.cells) * (mesh.dimension // len(mesh.cells))
        else:
            size = lengths.max() * degree / _DEFAULT_NODES[mesh.dimension]
            if highest and carrier:
                phase = max(2 * np.pi * carrier * problem.time.end, 300)
                accurate = min(_phase_per_cell(degree, _PHASE_ERROR / phase) / carrier, limit / highest)
                size = min(accurate * speed / (2 * np.pi), np.inf if mesh.max_frequency else size)
            counts = [math.ceil(min(length / size, 1e18) - 1e-9) for length in lengths]
        size = float((lengths / counts).max())
    resolved = limit * speed / (2 * np.pi * size)
    stated = max(filter(None, [mesh.max_frequency, *(s.frequency for s in problem.transducer.values())]), default=0)
    if stated * size > speed * degree:
        raise InputError(
            f"mesh: cells of {size:.3g} m have less than one point for each wavelength at {stated:.3g} Hz. "
            + ('If it was drawn in millimetres, add unit = "mm"; else refine it.' if mesh.geometry else "Raise cells.")
        )
    highest = highest or resolved
    return Resolution(degree, counts, carrier, highest, resolved, speed / highest * degree / size)


def _phase_per_cell(degree: int, error: float) -> float:
    """The kh at which spectral elements have this relative error in wavenumber, to leading order."""
    constant = (math.factorial(degree) / math.factorial(2 * degree)) ** 2 / (2 * degree * (2 * degree + 1))
    return min((error / constant) ** (1 / (2 * degree)), 2 * np.pi * degree / 4)


def _typical_edge(problem: Problem) -> float:
    """The length that nine in ten cells of a mesh file stay under."""
    geometry = problem.mesh.geometry
    assert geometry is not None
    ends = geometry.points[geometry.cells[:, reference.edge_vertices(geometry.cell_type)]]
    return float(np.quantile(np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1).max(axis=1), 0.9))


def _driving_frequency(problem: Problem) -> float | None:
    """The frequency below which the sources have 99 % of their energy; None if none of them oscillates."""
    times = np.linspace(0, problem.time.end, 2**15)
    frequencies = [source.frequency for source in problem.transducer.values() if source.drive is None]
    signals = [source.face_velocity(times, 1.0)[:, None] for source in problem.transducer.values() if source.drive]
    low, high = problem.mesh.corners
    points = low + (high - low) * np.array([[0.5] * 3, [0.11, 0.37, 0.73], [0.83, 0.64, 0.29]])[:, : len(low)]
    for function in problem.functions.values():
        if "t" in function.names:
            signals.append(np.nan_to_num(function.unchecked(points, times), posinf=0, neginf=0))
    for signal in signals:
        frequencies.append(_bandwidth(signal, problem.time.end))
    return max(filter(None, frequencies), default=None)


def _bandwidth(signal: Array, duration: float) -> float | None:
    if not signal.any():
        return None
    # The cosine transform mirrors the ends, so a signal that stops abruptly looks no faster than it is.
    energy = np.cumsum(np.square(fft.dct(signal / np.abs(signal).max(), axis=0)).sum(axis=1))
    cycles = np.searchsorted(energy, 0.99 * energy[-1]) / 2
    return float(cycles / duration) if cycles >= 4 else None
