"""The error to expect of a mesh and a step, and the cheapest that keep it within `mesh.accuracy`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..physics.mesh import TENSOR_CELLS
from ..physics.problem import Problem
from . import line
from .directions import ray_sines
from .plan import Integrator, Requirements
from .resolution import FEWEST_STEPS, carrying_size, cell_sizes, counts_for, default_degree, least_counts, stated_counts
from .wave import Wave

# The order, the θ^order / constant that is the error in frequency, the longest stable θ, and the cost of a step.
_METHODS: dict[Integrator, tuple[int, float, float, float]] = {
    "leapfrog": (4, 720, math.sqrt(12), 2),
    "runge_kutta": (4, 120, 2.6, 4.5),
    "crank_nicolson": (2, 12, math.inf, 60),
}
_MARGIN = 0.8  # of the accuracy is aimed at
_STEPS_PER_PERIOD = 6  # at the top of the band, so that a record can be interpolated
_LAYER_NODES = 40  # what an absorbing side costs, in plain nodes across it
_SIMPLEX = 1.25  # a diagonal makes a cell act as if it were this much longer
_FUNDAMENTAL_BAND = 1.3  # times the carrier


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Attributes:
    slownesses: Shape (axes, bands): the wavenumber along each axis over the frequency.
    delays: The same shape: the part of a band's age that it spends along the axis.
    """

    wave: Wave
    slownesses: Array
    delays: Array

    def in_space(self, degree: int, axis: int, size: float) -> tuple[Array, Array]:
        """The error of each band's phase, at each station, and of its shape."""
        phase = self.wave.omega * self.slownesses[axis] * size
        lag = line.wavenumber_error(degree, phase) * self.wave.omega * self.wave.ages * self.delays[axis]
        return lag, 1.5 * line.shape_error(degree, phase)

    def in_time(self, method: Integrator, step: float) -> Array:
        wave, (order, constant, *_) = self.wave, _METHODS[method]
        angle = np.minimum(wave.omega * step, 10)
        lag = angle**order / constant * wave.omega * wave.ages
        return lag + (self.of_loss(step) if method == "leapfrog" else 0)

    def of_loss(self, step: float) -> Array:
        """The leapfrog takes loss to second order only."""
        return np.minimum(self.wave.omega * step, 10) ** 2 / 6 * self.wave.nepers

    def total(self, method: Integrator, degree: int, sizes: Array, step: float) -> float:
        lags, shapes = zip(*(self.in_space(degree, axis, size) for axis, size in enumerate(sizes)), strict=True)
        return self.wave.norm(np.hypot(sum(lags) + self.in_time(method, step), np.linalg.norm(shapes, axis=0)))


def error_model(problem: Problem, requirements: Requirements, wave: Wave) -> ErrorModel:
    mesh, speed = problem.mesh, min(medium.sound_speed for medium in problem.media)
    of_fundamental, of_harmonics = (own[:, None] for own in ray_sines(problem, requirements))
    sines = np.maximum(
        of_harmonics, of_fundamental * np.minimum(1, _FUNDAMENTAL_BAND * wave.carrier / (wave.omega + 1e-300))
    )
    crossing = np.minimum(1, np.ptp(mesh.corners, axis=0)[:, None] / (speed * wave.ages.max())) * sines
    stretch = 1 if mesh.kind_of_cell in TENSOR_CELLS or mesh.is_split else _SIMPLEX
    return ErrorModel(wave, stretch * sines / speed, np.where(of_harmonics == 1, 1.0, crossing))


@dataclass(frozen=True)
class Choice:
    method: Integrator
    degree: int
    counts: list[int]
    steps: int
    error: float
    cost: float


def cheapest(
    problem: Problem, model: ErrorModel, accuracy: float, methods: list[Integrator], carried: float, safety: float
) -> Choice:
    """Whatever the problem states is kept. Where that puts the accuracy out of reach, the rest gets a fair share.

    Args:
        carried: A frequency in Hz that the mesh has to carry in any case, or 0.
    """
    mesh, aim, least = problem.mesh, _MARGIN * accuracy, least_counts(problem)
    degrees = [default_degree(mesh)]
    if mesh.degree is None and "crank_nicolson" not in methods:
        degrees = [4, 6] if mesh.dimension == 3 else [4, 6, 8]
        degrees = [2, 3, 4, 5, 6] if mesh.is_split or any(least) else degrees
    elif mesh.degree is None and stated_counts(mesh) is not None:
        degrees = [degrees[0], degrees[0] + 1]
    choices = [
        _with_steps(problem, model, aim, method, degree, counts, carried, safety)
        for degree in degrees
        for counts in _candidate_counts(problem, model, aim, degree, carried, least)
        for method in methods
    ]
    reachable = max(
        1.01 * aim, 1.3 * min(choice.error for choice in choices) * all(c.error > accuracy for c in choices)
    )
    return min((choice for choice in choices if choice.error <= max(reachable, accuracy)), key=lambda own: own.cost)


def _candidate_counts(
    problem: Problem, model: ErrorModel, aim: float, degree: int, carried: float, least: list[int]
) -> list[list[int]]:
    """A mesh for each of a few shares of the error."""
    mesh = problem.mesh
    if (stated := stated_counts(mesh)) is not None:
        return [stated]
    lengths, speed = np.ptp(mesh.corners, axis=0), min(medium.sound_speed for medium in problem.media)
    longest = lengths / np.where(model.slownesses.max(axis=1) * speed > 0.1, 4, 1)
    if carried:
        sines = model.slownesses[:, np.abs(model.wave.omega - 2 * np.pi * carried).argmin()]
        sines = np.ones(mesh.dimension) if mesh.max_frequency else np.minimum(sines * speed, 1)
        longest = np.minimum(longest, carrying_size(degree, speed, carried) / sines)

    def size(axis: int, allowed: float) -> float:
        return _largest(lambda h: model.wave.norm(np.hypot(*model.in_space(degree, axis, h))), allowed, longest[axis])

    shares = np.array([0.35, 0.6, 0.8]) * aim / np.sqrt(mesh.dimension)
    wanted = [counts_for(mesh, np.array([size(axis, share) for axis in range(mesh.dimension)])) for share in shares]
    return [list(map(max, counts, least)) for counts in wanted]


def _with_steps(
    problem: Problem,
    model: ErrorModel,
    aim: float,
    method: Integrator,
    degree: int,
    counts: list[int],
    carried: float,
    safety: float,
) -> Choice:
    mesh, end = problem.mesh, problem.time.end
    sizes, (_, _, limit, cost) = cell_sizes(mesh, counts), _METHODS[method]
    steps = problem.time.steps
    if steps is None:
        scheme = "implicit" if method == "crank_nicolson" else "explicit"
        top = max(model.wave.band(aim), carried)
        longest = min(end / FEWEST_STEPS[scheme], 1 / (_STEPS_PER_PERIOD * top))
        of_space = model.total(method, degree, sizes, 0)
        step = _largest(lambda dt: model.total(method, degree, sizes, dt), max(aim, of_space + 0.2 * aim), longest)
        steps = math.ceil(min(end / step, 1e18))
    fastest = max(medium.sound_speed for medium in problem.media) * line.fastest_mode(degree) * math.hypot(*1 / sizes)
    stable = max(steps, end * fastest / (limit * safety))
    nodes = np.ptp(mesh.corners, axis=0) / sizes * degree
    layers = sum(side.type == "absorbing" for side in problem.boundary.values()) / mesh.dimension * _LAYER_NODES
    cost *= (
        stable
        * math.prod((nodes + layers).tolist())
        * (1 + degree / 16)
        * (1e6 if problem.time.steps and stable > steps else 1)
    )
    return Choice(method, degree, counts, steps, model.total(method, degree, sizes, end / stable), cost)


def _largest(error: Callable[[float], float], allowed: float, most: float) -> float:
    """The largest value up to `most` whose error, which grows with it, is allowed; to 1 %."""
    low = most
    while error(low) > allowed and low > 1e-12 * most:
        low /= 2
    high = min(2 * low, most)
    while high > 1.01 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if error(middle) <= allowed else (low, middle)
    return low
