"""Whole runs of a stepper: the forward, tangent and adjoint sweeps. All are collective.

In each, `functions` holds the f of every medium, and `progress` is called with the number of steps that are done.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Array, Sparse
from ...fem.compiling.product import SparseProduct
from ...parallel import global_max, global_sum
from ...physics.nonlinearity import Nonlinearity
from ..records import FINAL_LEVELS, SensorRecord
from ..stepping.probes import Probe, Probes
from ..stepping.stepper import AnyDirections, Stepper
from .discrete import DiscreteModel
from .revolve import revolve

_ADJOINT_MEMORY = 80  # state vectors for snapshots and tapes; the adjoint's work arrays add fewer than 20
# The range of the pressure needs a pass over the whole field. It only serves a warning, so it is sampled sparsely.
_RANGE_SAMPLES, _MIN_RANGE_STRIDE = 200, 7


def _empty_record(model: DiscreteModel, *directions: int) -> SensorRecord:
    return SensorRecord(
        np.zeros((model.steps + 1, model.hydrophones.shape[0], *directions)),
        np.zeros((FINAL_LEVELS, model.curves.shape[0], *directions)),
    )


def _summed_over_ranks(sensors: SensorRecord, model: DiscreteModel) -> SensorRecord:
    return SensorRecord(*(global_sum(model.comm, part) for part in sensors))


def _probes(model: DiscreteModel, stepper: Stepper, sensors: SensorRecord) -> Probes:
    curves = Probe(model.curves, sensors.curves, first_level=model.steps + 1 - FINAL_LEVELS)
    return Probes(stepper.pressure, Probe(model.hydrophones, sensors.traces), curves)


def record_sensors(model: DiscreteModel, progress: Callable[[int], None]) -> SensorRecord:
    """Return the sensor record of the model's problem as it is stated."""
    return run_forward(model, model.stepper, model.functions, None, progress)[0]


def run_forward(
    model: DiscreteModel,
    stepper: Stepper,
    functions: Sequence[Nonlinearity],
    medium: int | None,
    progress: Callable[[int], None],
) -> tuple[SensorRecord, Array]:
    """Return the sensor record, and the lowest and highest pressure in `medium`. Without a medium, both are 0."""
    nodes = slice(0) if medium is None else model.space.medium_slices[medium]
    stride = max(_MIN_RANGE_STRIDE, model.steps // _RANGE_SAMPLES)

    def sweep() -> tuple[SensorRecord, Array]:
        sensors = _empty_record(model)
        probes = _probes(model, stepper, sensors)
        probes.sample(0)
        pressure, last_valid = stepper.pressure[nodes], stepper.last_valid_level
        low = high = 0.0
        for first, last in itertools.pairwise([0, *range(model.steps % stride, model.steps + 1, stride)]):
            stepper.advance_to(first, last, probes)
            for level in range(first + 1, last + 1):
                progress(level)
            valid = pressure if last_valid is None else pressure[last_valid[nodes] >= last]
            low, high = valid.min(initial=low), valid.max(initial=high)
        pressure_range = np.array([-global_max(model.comm, -low), global_max(model.comm, high)], dtype=float)
        return _summed_over_ranks(sensors, model), pressure_range

    return stepper.run_from_start(functions, sweep)


def run_tangent(
    model: DiscreteModel,
    stepper: Stepper,
    functions: Sequence[Nonlinearity],
    directions: AnyDirections,
    tolerance: float,
    progress: Callable[[int], None],
) -> SensorRecord:
    """Return the derivative of the sensor record, with a last axis for the directions."""

    def sweep() -> SensorRecord:
        derivative = _empty_record(model, directions.count)
        tangent = stepper.tangent(directions, tolerance)
        tape = stepper.new_tape()
        hydrophones, curves = SparseProduct(model.hydrophones), SparseProduct(model.curves)
        for step in range(model.steps):
            stepper.advance(step, tape)
            tangent.advance(step, tape)
            derivative.traces[step + 1] = tangent.sample(hydrophones)
            if step >= model.steps - FINAL_LEVELS:
                derivative.curves[step - model.steps] = tangent.sample(curves)
            progress(step + 1)
        return _summed_over_ranks(derivative, model)

    return stepper.run_from_start(functions, sweep)


def run_adjoint(
    model: DiscreteModel,
    stepper: Stepper,
    functions: Sequence[Nonlinearity],
    directions: AnyDirections,
    adjoint_sources: Callable[[SensorRecord], SensorRecord],
    tolerance: float,
    progress: Callable[[int], None],
) -> Array:
    """Return this rank's share of the gradient of an objective J, from a forward and a backward sweep.

    Args:
        adjoint_sources: Takes the sensor record d of the forward sweep, and returns ∂J/∂d in the same shape.
    """
    hydrophone_nodes, from_hydrophones = _compact_transpose(model.hydrophones)
    curve_nodes, from_curves = _compact_transpose(model.curves)

    def sweep() -> Array:
        sensors = _empty_record(model)
        probes = _probes(model, stepper, sensors)
        probes.sample(0)
        adjoint = stepper.adjoint(directions, tolerance)
        sources: SensorRecord | None = None  # until the first pass has reached the end

        def advance(step: int, tape: Array | None) -> None:
            stepper.advance(step, tape)
            if sources is None:
                probes.sample(step + 1)
            progress(0)  # Only the backward steps are counted.

        def step_back(step: int, tape: Array) -> None:
            nonlocal sources
            if sources is None:
                sources = adjoint_sources(_summed_over_ranks(sensors, model))
            adjoint.pressure[hydrophone_nodes] += from_hydrophones @ sources.traces[step + 1]
            if step >= model.steps - FINAL_LEVELS:
                adjoint.pressure[curve_nodes] += from_curves @ sources.curves[step - model.steps]
            adjoint.step_back(step, tape)
            progress(model.steps - step)

        # The sizes are summed because all ranks must follow the same schedule.
        tape_size, state_size = global_sum(model.comm, np.array([stepper.new_tape().size, stepper.snapshot().size]))
        revolve(stepper, advance, step_back, 0, model.steps, _ADJOINT_MEMORY, tape_size / state_size)
        return adjoint.gradient()

    return stepper.run_from_start(functions, sweep)


def _compact_transpose(sampler: Sparse) -> tuple[Array, Sparse]:
    """Return the nodes that a sampler reads, and the rows of its transpose at those nodes."""
    nodes = np.unique(sampler.indices)
    return nodes, sampler[:, nodes].T.tocsr()
