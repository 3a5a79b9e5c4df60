"""The derivatives of an `Experiment`: tangent sweeps, adjoint sweeps and finite differences. All are collective.

Throughout, `f_directions` holds changes to f as its columns, and an index is a position in the vector of values.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..errors import ComputationError
from ..models.protocol import Directions, ForwardModel, Ticker, Variation
from ..models.records import SensorRecord
from ..physics.uncertain_numbers import ActsOn
from ..quantities.piecewise import Piecewise
from .experiment import Experiment, ForwardSolution

type Weights = Array | Callable[[slice, Array], Array]
# Given a shot's name, model and variation, and the `seeds_for` of its adjoint, this returns a gradient.
type Gradient = Callable[[str, ForwardModel, Variation, Callable[[SensorRecord], SensorRecord], Ticker], Array]

_TANGENT_BYTES = 5e8  # The directions that share a sweep may take this much memory on each rank.
_BYTES_PER_ENTRY = 64  # An entry of the Jacobian takes this much, with the copies that solving with it makes.


def jacobian(
    experiment: Experiment,
    values: Array,
    solution: ForwardSolution,
    f_directions: Piecewise | None,
    indices: Sequence[int],
    tolerance: float,
) -> tuple[Array, Array]:
    """Return the derivatives of the prediction along `f_directions`, and those with respect to `values[indices]`.

    Both have a row for each datum. Derivatives with respect to source parameters are computed in the same tangent
    sweep as those for f, where the models can do that. The others are finite differences from `solution`, which is
    the forward solution at `values`.
    """
    effects = frozenset.intersection(*(info.tangent_effects for info in experiment.models.infos.values()))
    sources = [index for index in indices if experiment.parameters.owner(index).acts_on in effects]
    swept = tangent(experiment, values, f_directions, tolerance, sources, solution)
    f_count = swept.shape[1] - len(sources)
    columns = dict(zip(sources, swept.T[f_count:], strict=True))
    for index in indices:
        if index not in columns:
            records, perturbed = perturbed_records(experiment, values, solution, index)
            difference = experiment.observe(records, perturbed) - solution.prediction
            columns[index] = difference / (perturbed - values)[index]
    no_columns = np.zeros((len(experiment.data), 0))
    return swept[:, :f_count], np.column_stack([no_columns, *(columns[index] for index in indices)])


def perturbed_records(
    experiment: Experiment, values: Array, solution: ForwardSolution, index: int
) -> tuple[dict[str, SensorRecord], Array]:
    """Return each shot's record with `values[index]` moved by its finite-difference step, and the perturbed values."""
    parameters = experiment.parameters
    parameter, perturbed = parameters.owner(index), parameters.perturbed(values, index)
    if parameter.acts_on == ActsOn.READOUT:
        return solution.records, perturbed
    if parameter.acts_on == ActsOn.SAMPLING:
        return solution.records | {shot: solution.moved_records[shot][index] for shot in parameter.shots}, perturbed
    try:
        return experiment.predict(perturbed, solution, parameter.shots).records, perturbed
    except ComputationError:  # The value may stand at the end of its range, so step the other way.
        perturbed = parameters.perturbed(values, index, sign=-1)
        return experiment.predict(perturbed, solution, parameter.shots).records, perturbed


def tangent(
    experiment: Experiment,
    values: Array,
    f_directions: Piecewise | None,
    tolerance: float,
    sources: Sequence[int] = (),
    solution: ForwardSolution | None = None,
) -> Array:
    """Return the derivatives of the prediction along `f_directions`, and then with respect to `values[sources]`.

    The columns are computed in as few sweeps as the memory allows. `tolerance` is that of any iterative solve.
    Nonlinear observations are linearised about `solution`, the forward solution at `values`. If that is needed and not
    given, it costs one more solve.
    """
    if solution is None and not all(observation.is_linear for observation in experiment.observations):
        solution = experiment.predict(values)
    f_count = f_directions.flat_coefficients.shape[1] if f_directions else 0
    total = f_count + len(sources)
    sweeps = int(np.clip(np.ceil(total * _bytes_per_direction(experiment) / _TANGENT_BYTES), 1, total or 1))
    result = np.zeros((len(experiment.data), total))
    for batch in np.array_split(np.arange(total), sweeps):
        f_columns = batch[batch < f_count]
        f_batch = f_directions.combined(np.eye(f_count)[:, f_columns]) if f_directions and len(f_columns) else None
        source_batch = [sources[column - f_count] for column in batch[batch >= f_count]]
        result[:, batch] = _tangent_sweep(experiment, values, f_batch, source_batch, tolerance, solution)
    return result


def _tangent_sweep(
    experiment: Experiment,
    values: Array,
    f_directions: Piecewise | None,
    sources: list[int],
    tolerance: float,
    solution: ForwardSolution | None,
) -> Array:
    """Return what `tangent` does, from a single sweep of each shot. A shot computes only the columns that act on it."""
    parameters, infos = experiment.parameters, experiment.models.infos
    f_count = f_directions.flat_coefficients.shape[1] if f_directions else 0
    sources_of = {shot: [index for index in sources if shot in parameters.owner(index).shots] for shot in infos}
    columns_of = {
        shot: [*range(f_count if info.has_sought_medium else 0)]
        + [f_count + sources.index(index) for index in sources_of[shot]]
        for shot, info in infos.items()
    }

    def sampled(shot: str, record: SensorRecord) -> Array:
        changes = parameters.variation(shot, values).changes
        observations = experiment.observations_in(shot)
        if solution:
            observations = [observation.linearised(solution.records[shot], changes) for observation in observations]
        return np.concatenate([observation.sample(record, changes) for observation in observations])

    def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
        perturbations = []
        for index in sources_of[shot]:
            parameter, perturbed = parameters.owner(index), parameters.perturbed(values, index)
            varied = parameter.vary(variation, shot, perturbed[parameters.slices[parameter]])
            perturbations.append((varied, float(perturbed[index] - values[index])))
        directions = Directions(f_directions if infos[shot].has_sought_medium else None, perturbations)
        block = sampled(shot, model.tangent(variation, directions, tolerance, ticker))
        if solution and perturbations:
            direct = _direct_derivatives(experiment, shot, solution.records[shot], variation, perturbations)
            block[:, -len(perturbations) :] += direct
        return [block]

    inputs = [*([f_directions.coefficients] if f_directions else []), np.array(sources, dtype=np.int64)]
    shots = [shot for shot, columns in columns_of.items() if columns]
    result = np.zeros((len(experiment.data), f_count + len(sources)))
    for shot, arrays in experiment.solve_shots("tangent", values, shots, solve, *inputs).items():
        # An older checkpoint holds the whole record of a tangent, which still has to be sampled.
        block = arrays[0] if len(arrays) == 1 else sampled(shot, SensorRecord(*arrays))
        result[experiment.rows_of(shot), columns_of[shot]] = block
        experiment.solver.counts["tangent"] += len(columns_of[shot])
    return result


def _direct_derivatives(
    experiment: Experiment,
    shot: str,
    record: SensorRecord,
    variation: Variation,
    perturbations: list[tuple[Variation, float]],
) -> Array:
    """Return the derivatives of a shot's data with respect to source parameters, with the record held fixed.

    They are 0 for a trace. But the harmonics and the intensity of a pulse are scaled by the source's own signal.
    """
    blocks = []
    for observation in experiment.observations_in(shot):
        blocks.append(np.zeros((len(observation.data), len(perturbations))))
        if not observation.is_linear:
            unperturbed = observation.predict(record, variation.changes)
            for column, (varied, step) in enumerate(perturbations):
                blocks[-1][:, column] = (observation.predict(record, varied.changes) - unperturbed) / step
    return np.concatenate(blocks)


def adjoint(
    experiment: Experiment,
    values: Array,
    f_directions: Piecewise,
    weights: Weights,
    tolerance: float,
) -> tuple[Array, Array]:
    """Return (Jᵀw, w), where J is the Jacobian of the prediction along `f_directions`.

    `weights` is the vector w, with an entry for each datum. It may also be a function that is given some rows and
    their prediction, and returns that part of w. The gradient of a misfit then needs no forward solve of its own.
    """

    def gradient(shot: str, model: ForwardModel, variation: Variation, seeds_for: Callable, ticker: Ticker) -> Array:
        return model.adjoint(variation, f_directions, seeds_for, tolerance, ticker)

    shares, weights = adjoint_sweeps(experiment, "adjoint", values, gradient, weights)
    return np.sum(list(shares.values()), axis=0), weights


def adjoint_sweeps(
    experiment: Experiment, kind: str, values: Array, gradient: Gradient, weights: Weights
) -> tuple[dict[str, Array], Array]:
    """Return the `gradient` of each shot for the weights of `adjoint`, and the vector w."""

    def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
        rows, used = experiment.rows_of(shot), np.zeros(len(experiment.data))

        def seeds_for(record: SensorRecord) -> SensorRecord:
            if callable(weights):
                used[rows] = weights(rows, experiment.observe_shot(shot, record, values))
            else:
                used[rows] = weights[rows]
            seeds = SensorRecord(*map(np.zeros_like, record))
            for observation in experiment.observations_in(shot):
                linearised = observation.linearised(record, variation.changes)
                linearised.add_transpose(used[observation.rows], variation.changes, seeds)
            return seeds

        return [gradient(shot, model, variation, seeds_for, ticker), used[rows]]

    shots, inputs = experiment.problem.shots, () if callable(weights) else (weights,)
    experiment.solver.counts["adjoint"] += len(shots)
    solved = experiment.solve_shots(kind, values, shots, solve, *inputs)
    shares = {shot: arrays[0] for shot, arrays in solved.items()}
    return shares, np.concatenate([arrays[1] for arrays in solved.values()]) if callable(weights) else weights


def jacobian_bytes(experiment: Experiment, columns: int) -> float:
    """Return the memory that a Jacobian takes on each rank, while it is computed and solved with."""
    of_sweep = min(columns * _bytes_per_direction(experiment), _TANGENT_BYTES)
    return of_sweep + _BYTES_PER_ENTRY * columns * len(experiment.data)


def _bytes_per_direction(experiment: Experiment) -> float:
    return max(info.bytes_per_direction for info in experiment.models.infos.values())
