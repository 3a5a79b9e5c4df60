"""The derivatives of an `Experiment` with respect to its maps, by tangent and adjoint sweeps. All are collective.

A vector over the pixels holds those of all maps, one map after another. A sweep costs the same for any number of them.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Array, Sparse
from ...errors import InputError
from ...models.protocol import ForwardModel, MapModel, Ticker, Variation
from ...parallel import global_sum
from ..derivatives import Weights, adjoint_sweeps
from ..experiment import Experiment, ForwardSolution


def map_tangent(
    experiment: Experiment, values: Array, solution: ForwardSolution | None, directions: Array, tolerance: float
) -> Array:
    """Return J @ directions, for directions of the shape (pixels, columns).

    `solution` is the one at `values`. It may be None if all observations are linear.
    """

    def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
        assert isinstance(model, MapModel)
        at_points = {path: matrix @ directions[part] for path, (part, matrix) in maps_in(experiment, shot).items()}
        record, changes = model.coefficient_tangent(variation, at_points, tolerance, ticker), variation.changes
        observations = experiment.observations_in(shot)
        if solution:
            observations = [observation.linearised(solution.records[shot], changes) for observation in observations]
        return [np.concatenate([observation.sample(record, changes) for observation in observations])]

    columns = np.zeros((len(experiment.data), directions.shape[1]))
    shots = experiment.parameters.mapped_shots
    for shot, (block,) in experiment.solve_shots("map tangent", values, shots, solve, directions).items():
        columns[experiment.rows_of(shot)] = block
        experiment.solver.counts["tangent"] += directions.shape[1]
    return columns


def map_adjoint(
    experiment: Experiment, values: Array, weights: Weights, tolerance: float
) -> tuple[dict[str, Array], Array]:
    """Return each shot's share of Jᵀw, and w. For `weights`, see `derivatives.adjoint`."""

    def gradient(shot: str, model: ForwardModel, variation: Variation, seeds_for: Callable, ticker: Ticker) -> Array:
        assert isinstance(model, MapModel)
        maps, by_pixel = maps_in(experiment, shot), np.zeros(experiment.parameters.pixel_count)
        if not maps:
            seeds_for(model.predict(variation, ticker)[0])  # The weights of its data are wanted all the same.
            return by_pixel
        for path, at_points in model.coefficient_adjoint(variation, list(maps), seeds_for, tolerance, ticker).items():
            part, matrix = maps[path]
            by_pixel[part] = at_points @ matrix
        return global_sum(experiment.solver.groups.comm, by_pixel)

    return adjoint_sweeps(experiment, "map adjoint", values, gradient, weights)


def maps_in(experiment: Experiment, shot: str) -> dict[str, tuple[slice, Sparse]]:
    """Return a shot's maps by their paths: the place of each among the pixels, and its matrix to the model's points."""
    model = experiment.models.local[shot]
    if not isinstance(model, MapModel):
        raise InputError("solver.forward_model: this model has no derivatives for an unknown map; remove the key.")
    return {
        each.path: (part, each.interpolation(model.coefficient_points(each.path)))
        for each, part in experiment.parameters.maps.items()
        if shot in each.shots
    }
