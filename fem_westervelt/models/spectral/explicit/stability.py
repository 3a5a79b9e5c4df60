"""The stability limits of the explicit integrators, measured on the discrete operator itself."""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ....arrays import Array
from ....fem.space import Space
from ....parallel import global_max, global_sum
from .stepper import ExplicitStepper

_STABLE_RADIUS = 2.6  # of the half disc in the left half plane that fits inside Runge–Kutta's stability region
_POWER_ITERATIONS, _AVERAGED_ITERATIONS = 30, 8  # The growth is averaged over the last few.
_LANCZOS_ITERATIONS = 16
_LANCZOS_SAFETY = 1.04  # Lanczos approaches the largest eigenvalue from below.
_NOTABLE_STIFFENING = 1.1  # A loss that raises the eigenvalue by less is not worth a second iteration.
_VISCOUS_SAFETY = 0.6  # This allows for f, and for the growth of the artificial viscosity with the pressure.


def _start_vector(space: Space, extent: Array) -> Array:
    """Return pseudo-random values that depend on position alone, so that any number of ranks finds the same limit."""
    phase = space.points @ (np.sqrt([2, 3, 5])[: space.dimension] / extent)
    return np.sin(1e4 * (phase - np.floor(phase) + 1) ** 3)


def runge_kutta_limit(stepper: ExplicitStepper, extent: Array) -> float:
    """Return the longest stable Runge–Kutta step in seconds. It overwrites the stepper's state. Collective.

    Power iteration finds the spectral radius of the linear system, with its boundaries, loss and absorbing layers.
    `extent` is the size of the mesh along each axis.
    """
    space = stepper.space
    state, differentiate = stepper.linear_rates()
    state[: space.nodes] = _start_vector(space, extent) * (stepper.layout.inverse_mass > 0)
    growth = []
    for _ in range(_POWER_ITERATIONS):
        for _ in range(2):  # An oscillation swaps pressure and potential, so the growth is measured over two.
            differentiate()
        growth.append(global_max(space.comm, float(np.abs(state[: space.nodes]).max(initial=0))) or 1e-30)
        state /= growth[-1]
    # Each differentiation also multiplies by step / 6.
    scaled_radius = float(np.exp(np.mean(np.log(growth[-_AVERAGED_ITERATIONS:])) / 2))
    return _STABLE_RADIUS * stepper.system.step / (6 * scaled_radius)


def leapfrog_limit(stepper: ExplicitStepper, extent: Array) -> float:
    """Return the longest stable leapfrog step in seconds. Collective.

    It solves λ Δt (Σ weights Δt + 6 viscosity) = 12, where λ is the largest eigenvalue of M⁻¹K. If the loss varies, the
    bracket scales the rows of that matrix, since the strongest loss need not lie in the stiffest cells.
    """
    eigenvalue = _LANCZOS_SAFETY * _largest_eigenvalue(stepper, extent, 1.0)
    if not eigenvalue:
        return math.inf
    losses, varying, comm = stepper.system.relaxations, stepper.system.varying_loss, stepper.space.comm
    weights = max(loss.weights.sum() for loss in losses)
    viscosity = max(loss.viscosity for loss in losses)
    if varying:
        weights, viscosity = (global_max(comm, each.max(initial=0)) for each in (varying.unrelaxed, varying.viscosity))
    limit = 12 / eigenvalue / (3 * viscosity + math.sqrt(9 * viscosity**2 + 12 * weights / eigenvalue))
    if not varying or weights + 6 * viscosity / limit < _NOTABLE_STIFFENING:
        return limit
    # The true limit is no shorter, so these factors are no smaller than the true ones.
    factors = varying.unrelaxed + 6 * varying.viscosity / limit
    return max(limit, math.sqrt(12 / (_LANCZOS_SAFETY * _largest_eigenvalue(stepper, extent, factors))))


def _largest_eigenvalue(stepper: ExplicitStepper, extent: Array, factors: Array | float) -> float:
    """Estimate the largest eigenvalue of diag(factors) M⁻¹K by Lanczos iteration. It is 0 if no node is free."""
    space = stepper.space
    scale = np.sqrt(factors * stepper.layout.inverse_mass)
    copies = space.add_copies(np.ones(space.nodes))

    def dot(a: Array, b: Array) -> float:
        return float(global_sum(space.comm, np.array([(a / copies) @ b]))[0])

    vector, previous = _start_vector(space, extent) * (scale > 0), np.zeros(space.nodes)
    diagonal: list[float] = []
    norms = [math.sqrt(dot(vector, vector))]
    while len(diagonal) < _LANCZOS_ITERATIONS and norms[-1] > 1e-5 * max(diagonal, default=0):
        vector = vector / norms[-1]
        image = scale * space.add_copies(stepper.stiffness(scale * vector).astype(float))
        diagonal.append(dot(image, vector))
        vector, previous = image - diagonal[-1] * vector - norms[-1] * previous, vector
        norms.append(math.sqrt(dot(vector, vector)))
    return eigvalsh_tridiagonal(diagonal, norms[1:-1])[-1] if diagonal else 0.0


def max_stable_viscosity(integrator: str, step: float, limit: float) -> float:
    """Return the most viscosity, in seconds, that shock capturing may add. `limit` is the stable step without it."""
    if integrator == "leapfrog":  # It is stable while z (1 - z / 12) (1 + 2 viscosity / step) ≤ 4, for z = λ step².
        z = min(12 * (step / limit) ** 2, 6)
        return _VISCOUS_SAFETY * step / 2 * (4 / (z * (1 - z / 12)) - 1)
    return _VISCOUS_SAFETY * limit / _STABLE_RADIUS * max(2, limit / step)
