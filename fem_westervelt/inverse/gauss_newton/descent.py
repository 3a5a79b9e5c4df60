"""The step towards a target, and when to stop."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...errors import ComputationError
from ..search import Iterate, Search
from .linearisation import Linearisation
from .target import Target, target_from, unknowns_of

_NEAR_CHANGE = 0.03  # of f, or
_NEAR_IN_NOISE = 3  # of the data: a smaller step means that the solution is near
_NEGLIGIBLE = 0.1  # standard deviations: such a step cannot change a conclusion
_CORRECTIONS = 2  # of a full step, each from the residual that it left, as a curved valley needs
_SHORTER = (0.5, 0.25, 0.1, 0.03)
_SHRINK = 10  # a positive unknown falls by at most this factor in a step


def is_near(search: Search, target: Target) -> bool:
    return search.change(target.unknowns[: search.basis.size]) < _NEAR_CHANGE or target.step_in_noise < _NEAR_IN_NOISE


def has_converged(search: Search, target: Target, tolerance: float) -> str | None:
    size, variance = search.basis.size, _NEGLIGIBLE**2 * np.diag(target.belief.covariance)
    step = target.unknowns - unknowns_of(search, search.latest)
    if (step[size:] ** 2 > variance[size:]).any():
        return None
    if search.change(target.unknowns[:size]) <= tolerance:
        return "f stopped changing"
    if step[:size] @ step[:size] <= variance[:size].sum() and target.step_in_noise < 1:
        return "the step is far smaller than the uncertainty"
    return None


def step_towards(search: Search, linear: Linearisation, target: Target, memory: int) -> bool:
    """Accept the first trial whose cost is no worse than in the last `memory` iterates, or than was promised."""
    latest, origin = search.latest, unknowns_of(search, search.latest)
    spreads = np.array([own.std for own in search.experiment.unknowns])

    def cost(residual: Array, unknowns: Array) -> float:
        return target.misfit(residual) ** 2 + float(np.sum((unknowns[search.basis.size :] / spreads) ** 2))

    before = max(cost(own.residual, unknowns_of(search, own)) for own in search.iterates[-memory:])
    for part, trial in _trials(search, linear, target):
        promised = cost(
            latest.residual + part * (target.residual - latest.residual), origin + part * (target.unknowns - origin)
        )
        # A shortened step has to earn its place, or the iteration would creep.
        allowed = max(before, promised + 1) if part == 1 else (before + promised) / 2
        if cost(trial.residual, unknowns_of(search, trial)) <= allowed:
            search.accept(trial)
            return True
    return False


def _trials(search: Search, linear: Linearisation, target: Target) -> Iterator[tuple[float, Iterate]]:
    origin = unknowns_of(search, search.latest)
    with contextlib.suppress(ComputationError):
        yield 1.0, (trial := _evaluate(search, target.unknowns))
        for _ in range(_CORRECTIONS):
            yield 1.0, (trial := _evaluate(search, target_from(search, linear, trial).unknowns))
    for part in _SHORTER:
        with contextlib.suppress(ComputationError):
            yield part, _evaluate(search, origin + part * (target.unknowns - origin))


def _evaluate(search: Search, unknowns: Array) -> Iterate:
    size, values = search.basis.size, {}
    for own, shift in zip(search.experiment.unknowns, unknowns[size:], strict=True):
        least = search.latest.scalars[own.name] / _SHRINK if own.positive else -np.inf
        values[own.name] = float(max(own.start + shift, least))
    return search.evaluate(unknowns[:size], values)
