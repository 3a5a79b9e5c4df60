"""A model of the discretisation error, and the search for the cheapest discretisation that meets `mesh.accuracy`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..physics.local import speed_range
from ..physics.problem import Problem
from . import line
from .cost import STEP_COSTS
from .directions import wavenumber_fractions
from .integrators import INTEGRATORS
from .plan import Integrator, Requirements
from .resolution import (
    MIN_STEPS,
    TINY,
    cell_sizes,
    counts_for_sizes,
    default_degree,
    has_tensor_cells,
    image_counts,
    lowest_speed,
    resolving_cell_size,
    round_up,
    stated_counts,
)
from .roughness import Roughness, roughness_by_axis
from .strong_loss import LossOptions
from .wave import ExpectedWave

# All of these constants are heuristics. The first group belongs to the error model.
_SHAPE_ERROR_FACTOR = 1.5  # the elements' error in a wave's shape, relative to that of the best polynomial
_SIMPLEX_STRETCH = 1.25  # A simplex has a diagonal edge, so it acts like a box that is this much longer.
_FUNDAMENTAL_BAND = 1.3  # times the carrier; up to here, waves spread across the beam as widely as the fundamental
_MAX_STEP_PHASE = 10  # in radians; it keeps the powers of ωΔt finite

# The second group sets the candidates of the search.
_TARGET_FRACTION = 0.8  # of the accuracy is aimed at, as a margin for the error model
_MESH_FRACTIONS = (0.35, 0.6, 0.8)  # of the target error are each tried as the mesh's part of it
_MIN_TIME_FRACTION = 0.2  # of the target error is left to the time step, even if the mesh has used up all of it
_UNREACHABLE_SLACK = 1.3  # If no candidate meets the accuracy, any within this factor of the best error will do.
_DEGREES = {1: [4, 6, 8], 2: [4, 6, 8], 3: [4, 6]}  # by dimension
_SMALL_CELL_DEGREES = [2, 3, 4, 5, 6]  # for split simplices and voxels, which may be smaller than the wave needs
_MIN_CELLS, _NEGLIGIBLE_FRACTION = 4, 0.1  # cells along an axis, unless less of the wavenumber than this lies along it
_MIN_STEPS_PER_PERIOD = 6  # at the top of the band, so that a sensor record can be interpolated

# The third group belongs to the cost model.
_LAYER_NODES = 40  # An absorbing layer costs as much as this many ordinary nodes across it.
_COST_DOUBLING_DEGREE = 16  # The cost of a node grows linearly with the degree, and has doubled at this one.
_UNSTABLE_PENALTY = 1e6  # makes a candidate the last resort if it is unstable with the stated time.steps


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The relative error that numerical dispersion and interpolation cause in the expected wave.

    Attributes:
        slownesses: Shape (axes, bands): the wavenumber along each axis, divided by the angular frequency.
        travel_fractions: Shape (axes, bands): the fraction of a band's travel time that it spends along each axis.
        roughness: The detail of the media along each axis. It is empty if each medium is uniform.
    """

    wave: ExpectedWave
    slownesses: Array
    travel_fractions: Array
    roughness: list[Roughness]

    def spatial_errors(self, degree: int, axis: int, cell_size: float) -> tuple[Array, Array]:
        """Return the phase error, shape (segments, bands), and the shape error, shape (bands,), along one axis."""
        wave = self.wave
        cell_phase = wave.omega * self.slownesses[axis] * cell_size
        wavenumber_error = line.wavenumber_error(degree, cell_phase)
        phase_error = wavenumber_error * wave.omega * wave.travel_times * self.travel_fractions[axis]
        shape_error = _SHAPE_ERROR_FACTOR * line.shape_error(degree, cell_phase)
        if self.roughness:
            wavenumbers = wave.omega * self.slownesses.max(axis=0)
            shape_error = np.hypot(shape_error, self.roughness[axis].error(degree, cell_size, wavenumbers))
        return phase_error, shape_error

    def temporal_error(self, integrator: Integrator, step: float) -> Array:
        order, error_divisor, _ = INTEGRATORS[integrator]
        phase_error = self._step_phase(step) ** order / error_divisor * self.wave.omega * self.wave.travel_times
        return phase_error + (self.leapfrog_loss_error(step) if integrator == "leapfrog" else 0)

    def leapfrog_loss_error(self, step: float) -> Array:
        """Return the error in attenuation, which the leapfrog integrates to second order only."""
        return self._step_phase(step) ** 2 / 6 * self.wave.nepers

    def total(self, integrator: Integrator, degree: int, sizes: Array, step: float) -> float:
        """Return the relative L² error. The phase errors add up, and the shape errors add in quadrature."""
        by_axis = [self.spatial_errors(degree, axis, size) for axis, size in enumerate(sizes)]
        phase_errors, shape_errors = zip(*by_axis, strict=True)
        phase_error = sum(phase_errors) + self.temporal_error(integrator, step)
        return self.wave.relative_error(np.hypot(phase_error, np.linalg.norm(shape_errors, axis=0)))

    def _step_phase(self, step: float) -> Array:
        return np.minimum(self.wave.omega * step, _MAX_STEP_PHASE)


def error_model(problem: Problem, requirements: Requirements, wave: ExpectedWave) -> ErrorModel:
    mesh, speed = problem.mesh, lowest_speed(problem)
    fundamental, harmonics = (by_axis[:, None] for by_axis in wavenumber_fractions(problem, requirements))
    spreading = np.minimum(1, _FUNDAMENTAL_BAND * wave.carrier_omega / (wave.omega + TINY))
    fractions = np.maximum(harmonics, fundamental * spreading)
    # Across the beam, a wave travels no farther than the width of the domain.
    across = np.minimum(1, np.ptp(mesh.corners, axis=0)[:, None] / (speed * wave.travel_times.max())) * fractions
    stretch = 1 if has_tensor_cells(mesh) else _SIMPLEX_STRETCH
    return ErrorModel(
        wave, stretch * fractions / speed, np.where(harmonics == 1, 1.0, across), roughness_by_axis(problem)
    )


@dataclass(frozen=True)
class Candidate:
    """A discretisation with its predicted error and cost, which allow for any steps that stability will add."""

    integrator: Integrator
    degree: int
    cell_counts: list[int]
    steps: int
    error: float
    cost: float


@dataclass(frozen=True)
class DiscretisationSearch:
    """The search over integrators, degrees, cells and steps. Whatever the problem states of these is kept.

    Attributes:
        required_frequency: A frequency in Hz that has to be resolved whatever the expected wave holds, or 0.
        safety: The fraction of the largest stable time step that may be taken.
        losses: The ways to represent a strong loss, which then decides the stable step.
    """

    problem: Problem
    model: ErrorModel
    accuracy: float
    required_frequency: float
    safety: float
    losses: LossOptions | None = None

    @property
    def target_error(self) -> float:
        return _TARGET_FRACTION * self.accuracy

    def cheapest(self, integrators: list[Integrator]) -> Candidate:
        """Return the cheapest candidate that meets the accuracy or, if stated keys prevent that, is near the best."""
        voxel_counts = image_counts(self.problem)
        candidates = [
            self._candidate(integrator, degree, counts)
            for degree in self._degrees("crank_nicolson" in integrators, any(voxel_counts))
            for counts in self._meshes(degree, voxel_counts)
            for integrator in integrators
        ]
        best_error = min(candidate.error for candidate in candidates)
        allowed = _UNREACHABLE_SLACK * best_error if best_error > self.accuracy else self.accuracy
        acceptable = [candidate for candidate in candidates if candidate.error <= allowed]
        return min(acceptable, key=lambda candidate: candidate.cost)

    def _degrees(self, implicit: bool, has_image: bool) -> list[int]:
        mesh = self.problem.mesh
        if mesh.degree is not None:
            return [mesh.degree]
        if not implicit:
            return _SMALL_CELL_DEGREES if mesh.is_split or has_image else _DEGREES[mesh.dimension]
        degree = default_degree(mesh)
        return [degree] if stated_counts(mesh) is None else [degree, degree + 1]

    def _meshes(self, degree: int, min_counts: list[int]) -> list[list[int]]:
        """Return the cell counts that give the mesh each of a few fractions of the target error."""
        mesh, model = self.problem.mesh, self.model
        if (stated := stated_counts(mesh)) is not None:
            return [stated]
        max_sizes = self._max_cell_sizes(degree)

        def cell_size(axis: int, allowed: float) -> float:
            def error(size: float) -> float:
                return model.wave.relative_error(np.hypot(*model.spatial_errors(degree, axis, size)))

            return _largest_allowed(error, allowed, max_sizes[axis])

        meshes = []
        for error_per_axis in np.array(_MESH_FRACTIONS) * self.target_error / np.sqrt(mesh.dimension):
            sizes = np.array([cell_size(axis, error_per_axis) for axis in range(mesh.dimension)])
            meshes.append(list(map(max, counts_for_sizes(mesh, sizes), min_counts)))
        return meshes

    def _max_cell_sizes(self, degree: int) -> Array:
        """Return the bound on the cell size along each axis that holds however small the error is."""
        mesh, model, speed = self.problem.mesh, self.model, lowest_speed(self.problem)
        has_waves = model.slownesses.max(axis=1) * speed > _NEGLIGIBLE_FRACTION
        sizes = np.ptp(mesh.corners, axis=0) / np.where(has_waves, _MIN_CELLS, 1)
        if not self.required_frequency:
            return sizes
        band = np.abs(model.wave.omega - 2 * np.pi * self.required_frequency).argmin()
        fractions = 1 if mesh.max_frequency else np.minimum(model.slownesses[:, band] * speed, 1)
        return np.minimum(sizes, resolving_cell_size(degree, speed, self.required_frequency) / fractions)

    def _candidate(self, integrator: Integrator, degree: int, counts: list[int]) -> Candidate:
        problem = self.problem
        mesh, end = problem.mesh, problem.time.end
        sizes = cell_sizes(mesh, counts)
        steps = problem.time.steps or self._accurate_steps(integrator, degree, sizes)
        highest_speed = speed_range(problem)[1]
        highest_omega = highest_speed * line.fastest_mode(degree) * math.hypot(*1 / sizes)
        stable_steps = max(steps, end * highest_omega / (INTEGRATORS[integrator].stability_limit * self.safety))
        if self.losses:
            stable_steps = max(steps, end / (self.losses.best(integrator, degree, sizes)[1] * self.safety))

        layers_per_axis = sum(side.type == "absorbing" for side in problem.boundary.values()) / mesh.dimension
        nodes_per_axis = np.ptp(mesh.corners, axis=0) / sizes * degree + layers_per_axis * _LAYER_NODES
        work = stable_steps * math.prod(nodes_per_axis.tolist()) * (1 + degree / _COST_DOUBLING_DEGREE)
        if problem.time.steps and stable_steps > steps:
            work *= _UNSTABLE_PENALTY
        error = self.model.total(integrator, degree, sizes, end / stable_steps)
        return Candidate(integrator, degree, counts, steps, error, STEP_COSTS[integrator] * work)

    def _accurate_steps(self, integrator: Integrator, degree: int, sizes: Array) -> int:
        """Return the fewest time steps that meet the target error on a given mesh, regardless of stability."""
        end, target = self.problem.time.end, self.target_error

        def error(step: float) -> float:
            return self.model.total(integrator, degree, sizes, step)

        min_steps = MIN_STEPS["implicit" if integrator == "crank_nicolson" else "explicit"]
        highest_frequency = max(self.model.wave.bandwidth(target), self.required_frequency)
        max_step = min(end / min_steps, 1 / (_MIN_STEPS_PER_PERIOD * highest_frequency))
        allowed = max(target, error(0) + _MIN_TIME_FRACTION * target)
        return round_up(end / _largest_allowed(error, allowed, max_step))


def _largest_allowed(error: Callable[[float], float], allowed: float, upper_bound: float) -> float:
    """Return the largest x up to `upper_bound` with error(x) ≤ allowed, for an error that increases with x.

    The root is bracketed by halving, down to 1e-12 of the bound at most, and then found to 1 % by geometric bisection.
    """
    low = upper_bound
    while error(low) > allowed and low > 1e-12 * upper_bound:
        low /= 2
    high = min(2 * low, upper_bound)
    while high > 1.01 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if error(middle) <= allowed else (low, middle)
    return low
