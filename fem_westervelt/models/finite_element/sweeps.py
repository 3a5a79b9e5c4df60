"""Whole runs that end in what the sensors saw: the value, its tangent and its adjoint. All collective."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Array
from ...fem.compiling.product import Product
from ...parallel import largest, summed
from ...physics.nonlinearity import Nonlinearity
from ..records import FINAL_LEVELS, SensorRecord
from ..stepping.probes import Probe, Probes
from ..stepping.stepper import Stepper
from ..stepping.tables.nodal import NodalDirections
from .discrete import DiscreteModel

SNAPSHOTS = 80  # state vectors that an adjoint may store; its working arrays add fewer than 20
_RANGE_CHECKS = 200  # looks at the whole field: often enough for a warning


def _empty_record(model: DiscreteModel, *directions: int) -> SensorRecord:
    return SensorRecord(
        np.zeros((model.steps + 1, model.hydrophones.shape[0], *directions)),
        np.zeros((FINAL_LEVELS, model.curves.shape[0], *directions)),
    )


def _summed_over_ranks(record: SensorRecord, model: DiscreteModel) -> SensorRecord:
    return SensorRecord(*(summed(model.comm, part) for part in record))


def _probes(model: DiscreteModel, stepper: Stepper, record: SensorRecord) -> Probes:
    curves = Probe(model.curves, record.curves, first=model.steps + 1 - FINAL_LEVELS)
    return Probes(stepper.pressure, Probe(model.hydrophones, record.traces), curves)


def record(model: DiscreteModel, tick: Callable[[int], None]) -> SensorRecord:
    """Of the model's own problem."""
    return run(model, model.stepper, model.functions, None, tick)[0]


def run(
    model: DiscreteModel,
    stepper: Stepper,
    functions: Sequence[Nonlinearity],
    medium: int | None,
    tick: Callable[[int], None],
) -> tuple[SensorRecord, Array]:
    """The record, and the lowest and highest pressure in one medium, if one is named."""
    nodes = slice(0) if medium is None else model.space.runs[medium]

    def sweep() -> tuple[SensorRecord, Array]:
        record, pressure, right = _empty_record(model), stepper.pressure[nodes], stepper.last_right_level
        probes, low, high = _probes(model, stepper, record), 0.0, 0.0
        probes.note(0)
        stride = max(7, model.steps // _RANGE_CHECKS)
        for first, level in itertools.pairwise([0, *range(model.steps % stride, model.steps + 1, stride)]):
            stepper.advance_to(first, level, probes)
            for done in range(first + 1, level + 1):
                tick(done)
            trusted = pressure if right is None else pressure[right[nodes] >= level]
            low, high = trusted.min(initial=low), trusted.max(initial=high)
        return _summed_over_ranks(record, model), np.array(
            [-largest(model.comm, -low), largest(model.comm, high)], dtype=float
        )

    return stepper.solving(functions, sweep)


def run_tangent(
    model: DiscreteModel,
    stepper: Stepper,
    functions: Sequence[Nonlinearity],
    directions: NodalDirections,
    tolerance: float,
    tick: Callable[[int], None],
) -> SensorRecord:
    def sweep() -> SensorRecord:
        record, tape = _empty_record(model, directions.count), stepper.new_tape()
        tangent = stepper.tangent(directions, tolerance)
        hydrophones, curves = Product(model.hydrophones), Product(model.curves)
        for step in range(model.steps):
            stepper.advance(step, tape)
            tangent.advance(step, tape)
            record.traces[step + 1] = tangent.sample(hydrophones)
            if step >= model.steps - FINAL_LEVELS:
                record.curves[step - model.steps] = tangent.sample(curves)
            tick(step + 1)
        return _summed_over_ranks(record, model)

    return stepper.solving(functions, sweep)


def run_adjoint(
    model: DiscreteModel,
    stepper: Stepper,
    functions: Sequence[Nonlinearity],
    directions: NodalDirections,
    seeds_for: Callable[[SensorRecord], SensorRecord],
    tolerance: float,
    tick: Callable[[int], None],
) -> Array:
    """The gradient of an objective, whose derivative by the record `seeds_for` gives from the record."""
    return stepper.solving(functions, lambda: _there_and_back(model, stepper, directions, seeds_for, tolerance, tick))


def _there_and_back(
    model: DiscreteModel,
    stepper: Stepper,
    directions: NodalDirections,
    seeds_for: Callable[[SensorRecord], SensorRecord],
    tolerance: float,
    tick: Callable[[int], None],
) -> Array:
    record = _empty_record(model)
    note = _probes(model, stepper, record).note
    note(0)
    adjoint = stepper.adjoint(directions, tolerance)
    spreaders = [
        (used := np.unique(matrix.indices), matrix[:, used].T.tocsr()) for matrix in (model.hydrophones, model.curves)
    ]
    seeds: SensorRecord | None = None

    def advance(step: int, tape: Array | None) -> None:
        stepper.advance(step, tape)
        if seeds is None:
            note(step + 1)
        tick(0)

    def step_back(step: int, tape: Array) -> None:
        nonlocal seeds
        if seeds is None:
            seeds = seeds_for(_summed_over_ranks(record, model))
        nodes, spread = spreaders[0]
        adjoint.pressure[nodes] += spread @ seeds.traces[step + 1]
        if step + 1 > model.steps - FINAL_LEVELS:
            nodes, spread = spreaders[1]
            adjoint.pressure[nodes] += spread @ seeds.curves[step - model.steps]
        adjoint.step_back(step, tape)
        tick(model.steps - step)

    sizes = summed(model.comm, np.array([stepper.new_tape().size, stepper.snapshot().size]))
    _reverse(stepper, advance, step_back, 0, model.steps, SNAPSHOTS, sizes[0] / sizes[1])
    return summed(model.comm, adjoint.gradient())


def _reverse(
    stepper: Stepper,
    advance: Callable[[int, Array | None], None],
    step_back: Callable[[int, Array], None],
    first: int,
    last: int,
    room: int,
    tape_size: float,
) -> None:
    """Undo the steps from `last` back to `first`, where the stepper stands, by binomial checkpointing.

    `room` and `tape_size` count state vectors.
    """
    snapshot = None
    while last - first > _reach(room, 0, tape_size):
        snapshot = stepper.snapshot() if snapshot is None else snapshot
        repeats = next(count for count in range(1, last) if _reach(room, count, tape_size) >= last - first)
        # Leave to the later part as much as it can do with one repeat fewer, or all that the earlier cannot.
        split = first + max(
            1,
            min(_reach(room, repeats - 1, tape_size), last - first - _reach(room - 1, repeats - 1, tape_size)),
        )
        for step in range(first, split):
            advance(step, None)
        _reverse(stepper, advance, step_back, split, last, room - 1, tape_size)
        stepper.restore(snapshot, first)
        last = split
    del snapshot
    tapes = [stepper.new_tape() for _ in range(first, last)]
    for step, tape in enumerate(tapes, start=first):
        advance(step, tape)
    for step in reversed(range(first, last)):
        step_back(step, tapes.pop())


@functools.cache
def _reach(room: int, repeats: int, tape_size: float) -> int:
    """The most steps that can be undone in this room if none is run more than 1 + `repeats` times."""
    if repeats == 0 or room <= tape_size:
        return max(1, int(room / tape_size))
    return _reach(room - 1, repeats, tape_size) + _reach(room, repeats - 1, tape_size)
