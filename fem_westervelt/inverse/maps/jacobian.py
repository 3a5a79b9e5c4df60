"""The Jacobian of each shot with respect to the maps, in the low-rank form J ≈ diag(levels) Q R.

The columns of Q are orthonormal, and R = Qᵀ J / levels. So each row of R is the sensitivity of one combination of the
shot's data. The one-way model gives its whole Jacobian, which is then compressed. With finite elements, Q grows by the
Lanczos process: every round adds a column to each shot, for one tangent and one adjoint sweep.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...arrays import Array, rms
from ...models.one_way.model import OneWayModel
from ...models.protocol import ForwardModel, Ticker, Variation
from ..experiment import Experiment, ForwardSolution
from ..observations import Observation, ScanObservation, TraceObservation
from ..statistics.noise import white_noise_level
from .derivatives import map_adjoint, map_tangent, maps_in

SWEEP_TOLERANCE = 1e-7
_LEAST_LEVEL = 1e-4  # No model is right to less than this part of a shot's data, however clean they are.
_LEVEL_OF_VALUES = 1e-3  # Values along a scan do not show their noise, so this part of them is allowed for.
_NEGLECTED_SENSITIVITY = 0.05  # The one-way Jacobian may leave out this part, at its highest frequencies.
# A combination of data is dropped if a random change of each pixel by its stated deviation changes it by less than this
# part of its noise. Smooth changes may be larger, but they lie within the combinations that are kept.
_NEGLIGIBLE_SIGNAL = 0.15
_PROBES = 96  # The range of a whole Jacobian is sampled by so many random maps at a time.
_INDEPENDENT = 1e-6  # A new column is dropped if less than this part of it lies outside the others.


@dataclass(frozen=True, eq=False)
class MapJacobian:
    """The factors of each shot that has an unknown map.

    Attributes:
        levels: A rough noise level of each datum, which stays the same throughout a fit.
        bases, rows: The matrices Q, of the shape (data of the shot, rank), and R, of the shape (rank, pixels).
        is_whole: It was compressed from the whole Jacobian.
        rounds: Otherwise, the number of Lanczos rounds that it is made of.
        is_saturated: The latest rounds have added next to no information.
    """

    levels: Array
    bases: dict[str, Array]
    rows: dict[str, Array]
    is_whole: bool
    rounds: int = 0
    is_saturated: bool = False

    @property
    def rank(self) -> int:
        return sum(map(len, self.rows.values()))


def map_jacobian(experiment: Experiment, values: Array, solution: ForwardSolution) -> MapJacobian:
    """Return the whole Jacobian if the models offer it, and otherwise one of rank 0 for `with_lanczos_round`."""
    parameters = experiment.parameters
    shots, levels = parameters.mapped_shots, _noise_levels(experiment)
    if any(info.discretisation.forward_model != "one_way" for info in experiment.models.infos.values()):
        bases = {shot: np.zeros((len(levels[experiment.rows_of(shot)]), 0)) for shot in shots}
        return MapJacobian(levels, bases, dict.fromkeys(shots, np.zeros((0, parameters.pixel_count))), False)
    scales = [np.full(each.size, each.stated.std) for each in parameters.maps]

    def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
        assert isinstance(model, OneWayModel)
        maps = maps_in(experiment, shot)
        pixels = np.r_[*(part for part, _ in maps.values())]
        matrices = {path: matrix for path, (_, matrix) in maps.items()}
        waveforms, weights = model.coefficient_jacobian(variation, matrices, _NEGLECTED_SENSITIVITY, ticker)
        blocks = []
        for observation in experiment.observations_in(shot):
            linearised = observation.linearised(solution.records[shot], variation.changes)
            sampled = linearised.sample(waveforms, variation.changes) / levels[observation.rows, None]
            blocks.append(_factored(observation, sampled, weights))
        basis, local_rows = _compressed(blocks, np.concatenate(scales)[pixels])
        rows = np.zeros((len(local_rows), parameters.pixel_count), np.float32)
        rows[:, pixels] = local_rows
        return [basis, rows]

    solved = experiment.solve_shots("map Jacobian", values, shots, solve)
    bases, rows = ({shot: pair[index] for shot, pair in solved.items()} for index in (0, 1))
    return MapJacobian(levels, bases, rows, is_whole=True)


def _noise_levels(experiment: Experiment) -> Array:
    levels = np.empty(len(experiment.data))
    for observation in experiment.observations:
        alike = [each.data for each in experiment.observations_in(observation.shot) if each.unit == observation.unit]
        size = rms(np.concatenate(alike)) or 1.0
        level = white_noise_level(observation.data) if observation.in_time else _LEVEL_OF_VALUES * size
        levels[observation.rows] = max(observation.noise or level, _LEAST_LEVEL * size)
    return levels


def _factored(observation: Observation, sampled: Array, weights: Array) -> tuple[Array, Array]:
    """Return an observation's rows of J as an orthonormal basis and its coefficients, for `_compressed`.

    `sampled` holds the data of each of the one-way model's waveforms, and `weights` their amplitudes at each receiver.
    """
    if isinstance(observation, TraceObservation):
        left, singular, right = np.linalg.svd(sampled, full_matrices=False)
        kept = singular > _NEGLECTED_SENSITIVITY**2 * singular[0]
        return left[:, kept], (singular[kept, None] * right[kept]).astype(np.float32) @ weights[observation.column]
    assert isinstance(observation, ScanObservation)
    receivers = np.arange(len(weights))[observation.columns]
    rows = [row @ weights[receiver] for row, receiver in zip(sampled, np.resize(receivers, len(sampled)), strict=True)]
    return np.eye(len(sampled)), np.array(rows, np.float32)


def _compressed(blocks: list[tuple[Array, Array]], scales: Array) -> tuple[Array, Array]:
    """Return Q and R for a shot, by a randomised singular value decomposition that stops at negligible signals."""
    matrix = np.concatenate([coefficients for _, coefficients in blocks])
    matrix *= scales.astype(np.float32)
    generator, basis = np.random.default_rng(0), np.zeros((len(matrix), 0), np.float32)
    while (room := min(matrix.shape) - basis.shape[1]) > 0:
        samples = matrix @ generator.standard_normal((matrix.shape[1], min(_PROBES, room)), np.float32)
        samples -= basis @ (basis.T @ samples)
        new, triangle = linalg.qr(samples, mode="economic")
        basis = np.c_[basis, linalg.qr(new - basis @ (basis.T @ new), mode="economic")[0]]
        # The last sample's part outside all the others estimates the Frobenius norm of what the basis leaves out.
        if abs(triangle[-1, -1]) < max(_NEGLIGIBLE_SIGNAL * _PROBES**0.5, _INDEPENDENT * abs(triangle[0, 0])):
            break
    rows = (basis.T @ matrix).astype(float)
    squared_signals, rotation = np.linalg.eigh(rows @ rows.T)
    rotation = rotation[:, squared_signals > _NEGLIGIBLE_SIGNAL**2]
    parts = np.split(basis @ rotation, np.cumsum([len(coefficients) for _, coefficients in blocks[:-1]], dtype=int))
    of_data = np.concatenate([left @ part for (left, _), part in zip(blocks, parts, strict=True)])
    return of_data.astype(np.float32), rotation.T @ rows / scales


def unexplained_gradient(experiment: Experiment, values: Array, jacobian: MapJacobian, residual: Array) -> Array:
    """Return the gradient of the misfit of that part of the residual which lies outside Q."""
    outside = residual / jacobian.levels
    for shot, basis in jacobian.bases.items():
        rows = experiment.rows_of(shot)
        outside[rows] -= basis @ (outside[rows] @ basis)
    shares, _ = map_adjoint(experiment, values, outside / jacobian.levels, SWEEP_TOLERANCE)
    return np.sum(list(shares.values()), axis=0)


def with_lanczos_round(
    experiment: Experiment,
    values: Array,
    solution: ForwardSolution,
    residual: Array,
    jacobian: MapJacobian,
    direction: Array,
) -> tuple[MapJacobian, Array]:
    """Add to each shot's Q what a change of the maps along `direction` does to its data.

    Returns:
        The larger Jacobian, and the part of the gradient of the misfit that the new columns account for.
    """
    direction = direction / (np.abs(direction).max() or 1)
    changes = map_tangent(experiment, values, solution, direction[:, None], SWEEP_TOLERANCE)[:, 0] / jacobian.levels
    for shot, basis in jacobian.bases.items():
        change = changes[experiment.rows_of(shot)]
        size = np.linalg.norm(change)
        for _ in range(2):  # Orthogonalising twice removes what rounding leaves of the first time.
            change -= basis @ (change @ basis)
        change *= 1 / np.linalg.norm(change) if np.linalg.norm(change) > _INDEPENDENT * size else 0
    new_rows, _ = map_adjoint(experiment, values, changes / jacobian.levels, SWEEP_TOLERANCE)
    bases, rows, explained = dict(jacobian.bases), dict(jacobian.rows), np.zeros(len(direction))
    for shot in bases:
        if (column := changes[part := experiment.rows_of(shot)]).any():
            bases[shot], rows[shot] = np.c_[bases[shot], column], np.vstack([rows[shot], new_rows[shot]])
            explained += (column @ (residual / jacobian.levels)[part]) * new_rows[shot]
    return replace(jacobian, bases=bases, rows=rows, rounds=jacobian.rounds + 1), explained
