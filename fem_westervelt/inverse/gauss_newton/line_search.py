"""The step towards a target, and when to stop."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...errors import ComputationError
from ..parameters.number import NumberParameter
from ..state import Iterate, Search
from .linearisation import Linearisation
from .step import Target, target_from

_NEAR_CHANGE = 0.03  # of f, or
_NEAR_IN_NOISE = 3  # of the data: a smaller step means that the solution is near
_NEGLIGIBLE = 0.1  # standard deviations: such a step cannot change a conclusion
_SMALL = 0.2  # standard deviations, on average over the values of a waveform
_FLAT_VALLEY = 0.9  # of the misfit is what the next step would leave
_CORRECTIONS = 2  # of a full step, each from the residual that it left, as a curved valley needs
_SHORTER = (0.5, 0.25, 0.1, 0.03)


def is_near(search: Search, target: Target) -> bool:
    return search.change(target.values[: search.basis.size]) < _NEAR_CHANGE or target.step_in_noise < _NEAR_IN_NOISE


def has_converged(search: Search, target: Target, tolerance: float) -> str | None:
    size, variance = search.basis.size, _NEGLIGIBLE**2 * np.diag(target.belief.covariance)
    step = target.values - search.latest.values
    if target.belief.confounded:
        # The minimum then lies in a flat and curved valley, along which further steps would crawl and tell nothing.
        within_error = step[:size] @ step[:size] <= np.trace(target.belief.covariance[:size, :size])
        if within_error and target.misfit(target.residual) > _FLAT_VALLEY * target.misfit(search.latest.residual):
            return "the data cannot fix f any more closely"
    if _is_lost_among_many(search, target, step):
        return "the step is far smaller than the uncertainty"
    if (step[size:] ** 2 > variance[size:]).any():
        return None
    if search.change(target.values[:size]) <= tolerance:
        return "f stopped changing"
    if step[:size] @ step[:size] <= variance[:size].sum() and target.step_in_noise < 1:
        return "the step is far smaller than the uncertainty"
    return None


def _is_lost_among_many(search: Search, target: Target, step: Array) -> bool:
    """Judge a step in a waveform, and in the numbers that trade against its timing, by its whole effect on the data.

    Among hundreds of values, the noise keeps some of them moving by more than a tenth of their deviation.
    """
    parameters, small = search.parameters, step**2 <= _SMALL**2 * np.diag(target.belief.covariance)
    functions = [member for member in parameters.others if member.size > 1]
    timing = [number for number, _ in parameters.of_kind(NumberParameter) if number.delays]
    rest = (small[part].all() for member, part in parameters.slices.items() if member not in (*functions, *timing))
    return target.step_in_noise**2 < _SMALL**2 * sum(member.size for member in functions) and all(rest)


def step_towards(search: Search, linear: Linearisation, target: Target, memory: int) -> bool:
    """Accept the first trial whose cost is no worse than in the last `memory` iterates, or than was promised."""
    latest = search.latest
    before = max(target.cost(iterate.residual, iterate.values) for iterate in search.iterates[-memory:])
    for part, trial in _trials(search, linear, target):
        promised = target.cost(
            latest.residual + part * (target.residual - latest.residual),
            latest.values + part * (target.values - latest.values),
        )
        # A shortened step has to earn its place, or the iteration would creep.
        allowed = max(before, promised + 1) if part == 1 else (before + promised) / 2
        if target.cost(trial.residual, trial.values) <= allowed:
            search.accept(trial)
            return True
    return False


def _trials(search: Search, linear: Linearisation, target: Target) -> Iterator[tuple[float, Iterate]]:
    def stepped(origin: Iterate, values: Array) -> Iterate:
        return search.evaluate(search.parameters.stepped(origin.values, values))

    latest = search.latest
    with contextlib.suppress(ComputationError):
        yield 1.0, (trial := stepped(latest, target.values))
        for _ in range(_CORRECTIONS):
            yield 1.0, (trial := stepped(trial, target_from(search, linear, trial).values))
    for part in _SHORTER:
        with contextlib.suppress(ComputationError):
            yield part, stepped(latest, latest.values + part * (target.values - latest.values))
