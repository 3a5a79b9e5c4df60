"""The longest stable step, measured on the real operator."""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ....arrays import Array
from ....fem.space import Space
from ....parallel import largest, summed
from .stepper import ExplicitStepper

_STABLE_RADIUS = 2.6  # the half disc in the left half plane that fits inside Runge–Kutta's stability region
_LANCZOS_ITERATIONS = 16
_LANCZOS_SLACK = 1.04  # its estimate of an eigenvalue comes from below
_POWER_ITERATIONS = 30
_VISCOUS_SAFETY = 0.6  # leaves room for f, and for the way that the viscosity grows with the pressure


def _noise(space: Space, extent: Array) -> Array:
    """It depends on position alone, which gives the same estimate on any number of ranks."""
    phase = space.points @ (np.sqrt([2, 3, 5])[: space.dimension] / extent)
    return np.sin(1e4 * (phase - np.floor(phase) + 1) ** 3)


def runge_kutta_limit(stepper: ExplicitStepper, extent: Array) -> float:
    """From the fastest rate of the linear system, with its boundaries, loss and layers, by power iteration.

    Collective. It overwrites the state.
    """
    space, (state, differentiate) = stepper.space, stepper.linear_rates()
    state[: space.nodes] = _noise(space, extent) * (stepper.layout.inverse_mass > 0)
    growth = []
    for _ in range(_POWER_ITERATIONS):
        for _ in range(2):  # an oscillation swaps pressure and potential, so measure after two
            differentiate()
        growth.append(largest(space.comm, float(np.abs(state[: space.nodes]).max(initial=0))) or 1e-30)
        state /= growth[-1]
    return _STABLE_RADIUS * stepper.system.step / (6 * float(np.exp(np.mean(np.log(growth[-8:])) / 2)))


def bearable_viscosity(method: str, step: float, limit: float) -> float:
    """The most, in seconds, that shock capturing may add where `limit` is the longest stable step."""
    if method == "leapfrog":  # stable while z (1 - z / 12) (1 + 2 viscosity / step) ≤ 4, for z = λ step²
        z = min(12 * (step / limit) ** 2, 6)
        return _VISCOUS_SAFETY * step / 2 * (4 / (z * (1 - z / 12)) - 1)
    return _VISCOUS_SAFETY * limit / _STABLE_RADIUS * max(2, limit / step)


def leapfrog_limit(stepper: ExplicitStepper, extent: Array) -> float:
    """The step at which λ step (Σ weights · step + 6 viscosity) = 12, for the largest λ of M⁻¹K. Collective."""
    space, losses = stepper.space, stepper.system.relaxations
    root, copies = np.sqrt(stepper.layout.inverse_mass), space.add_copies(np.ones(space.nodes))

    def dot(a: Array, b: Array) -> float:
        return float(summed(space.comm, np.array([(a / copies) @ b]))[0])

    vector, before = _noise(space, extent) * (root > 0), np.zeros(space.nodes)
    diagonal: list[float] = []
    norms = [math.sqrt(dot(vector, vector))]
    while len(diagonal) < _LANCZOS_ITERATIONS and norms[-1] > 1e-5 * max(diagonal, default=0):
        vector = vector / norms[-1]
        image = root * space.add_copies(stepper.stiffness(root * vector).astype(float))
        diagonal.append(dot(image, vector))
        vector, before = image - diagonal[-1] * vector - norms[-1] * before, vector
        norms.append(math.sqrt(dot(vector, vector)))
    if not diagonal:
        return math.inf
    fastest = _LANCZOS_SLACK * eigvalsh_tridiagonal(diagonal, norms[1:-1])[-1]
    weights, viscosity = max(loss.weights.sum() for loss in losses), max(loss.viscosity for loss in losses)
    return 12 / fastest / (3 * viscosity + math.sqrt(9 * viscosity**2 + 12 * weights / fastest))
