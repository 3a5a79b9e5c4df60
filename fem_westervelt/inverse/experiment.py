"""The forward map from the values of all parameters to all the data, with its derivatives."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import ComputationError
from ..models.protocol import Directions, ForwardModel, ModelInfo, Ticker, Variation
from ..models.records import SensorRecord
from ..physics.nonlinearity import pieces_of
from ..physics.problem import Problem
from ..physics.uncertain_numbers import Acts
from ..quantities.piecewise import Piecewise
from .observations import Observation
from .parameters import Parameters
from .shot_solver import Solves

_TANGENT_BYTES = 5e8  # on each rank, for the directions that share a sweep
_BYTES_PER_ENTRY = 64  # of the Jacobian, with the copies that solving with it makes

type Solve = Callable[[str, ForwardModel, Variation, Ticker], Sequence[Array]]


@dataclass(frozen=True, eq=False)
class ShotModels:
    """A forward model for each shot.

    Attributes:
        held: The models of the shots that this rank works on.
        infos: What every rank knows of all of them.
        label: Tells their solves from those of other models, in the progress line and in the checkpoint.
        signature: Whatever else the checkpoint needs in order to tell their solves apart.
    """

    held: dict[str, ForwardModel]
    infos: dict[str, ModelInfo]
    label: str = ""
    signature: bytes = b""


@dataclass(frozen=True, eq=False)
class Outcome:
    """One forward solve of each shot.

    Attributes:
        moved: For each shot, its record with each value that only moves a sensor perturbed, by that value's index.
        reached: The lowest and highest pressure in the medium that is sought.
    """

    records: dict[str, SensorRecord]
    moved: dict[str, dict[int, SensorRecord]]
    prediction: Array
    reached: Array


@dataclass(frozen=True, eq=False)
class Experiment:
    """Joins the parameters, a model of each shot and the observations. All methods are collective.

    Attributes:
        correction: What is added to every prediction, so that it agrees with another model's.
    """

    problem: Problem
    parameters: Parameters
    models: ShotModels
    observations: list[Observation]
    data: Array
    solves: Solves
    correction: Array | float = 0.0

    def observations_in(self, shot: str) -> list[Observation]:
        return [observation for observation in self.observations if observation.shot == shot]

    def predict(self, values: Array) -> Outcome:
        records, moved, reached = self._records(values, list(self.problem.shots))
        return Outcome(records, moved, self.observe(records, values), reached)

    def observe(self, records: dict[str, SensorRecord], values: Array) -> Array:
        parts = [self.observe_shot(shot, record, values) for shot, record in records.items()]
        return np.concatenate(parts) + self.correction

    def observe_shot(self, shot: str, record: SensorRecord, values: Array) -> Array:
        changes = self.parameters.variation(shot, values).changes
        return np.concatenate([observation.predict(record, changes) for observation in self.observations_in(shot)])

    def predict_finer(self, values: Array) -> Array:
        """Return the prediction of models with a higher resolution."""

        def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
            return [self.observe_shot(shot, model.predict_finer(variation, ticker), values)]

        solved = self.solve_shots("refined", values, self.problem.shots, solve)
        return np.concatenate([prediction for (prediction,) in solved.values()]) + self.correction

    def perturbed_records(self, values: Array, outcome: Outcome, index: int) -> tuple[dict[str, SensorRecord], Array]:
        """Return each shot's record with one value moved by its finite-difference step, and the moved values."""
        parameter, moved = self.parameters.owner(index), self.parameters.perturbed(values, index)
        if parameter.acts == Acts.READOUT:
            return outcome.records, moved
        if parameter.acts == Acts.SAMPLING:
            return outcome.records | {shot: outcome.moved[shot][index] for shot in parameter.shots}, moved
        try:
            solved = self._records(moved, parameter.shots)[0]
        except ComputationError:  # The value may stand at the end of its range.
            solved = self._records(moved := self.parameters.perturbed(values, index, -1), parameter.shots)[0]
        return outcome.records | solved, moved

    def jacobian(
        self, values: Array, outcome: Outcome, of_f: Piecewise | None, indices: Sequence[int], tolerance: float
    ) -> tuple[Array, Array]:
        """Return the derivatives of the prediction along the columns of `of_f`, and by the values at `indices`.

        Those by source parameters come from the same tangent sweep as those for f, where the models can do that.
        The others are finite differences.
        """
        kinds = frozenset.intersection(*(info.swept for info in self.models.infos.values()))
        swept = [index for index in indices if self.parameters.owner(index).acts in kinds]
        columns = self.tangent(values, of_f, tolerance, swept)
        count = columns.shape[1] - len(swept)
        by_index = dict(zip(swept, columns.T[count:], strict=True))
        for index in indices:
            if index not in by_index:
                records, moved = self.perturbed_records(values, outcome, index)
                by_index[index] = (self.observe(records, moved) - outcome.prediction) / (moved - values)[index]
        return columns[:, :count], np.column_stack(
            [np.zeros((len(self.data), 0)), *(by_index[index] for index in indices)]
        )

    def tangent(self, values: Array, of_f: Piecewise | None, tolerance: float, sources: Sequence[int] = ()) -> Array:
        """Return the derivatives of the prediction along the columns of `of_f`, and then by the values `sources`."""
        count = of_f.flat.shape[1] if of_f else 0
        total = count + len(sources)
        result, largest = np.zeros((len(self.data), total)), self._bytes_of_a_direction
        batches = np.array_split(
            np.arange(total), int(np.clip(np.ceil(total * largest / _TANGENT_BYTES), 1, total or 1))
        )
        for batch in batches:
            of_batch = of_f.combined(np.eye(count)[:, batch[batch < count]]) if of_f and batch[0] < count else None
            indices = [sources[column - count] for column in batch[batch >= count]]
            result[:, batch] = self._sweep(values, of_batch, indices, tolerance)
        return result

    def _sweep(self, values: Array, of_f: Piecewise | None, sources: list[int], tolerance: float) -> Array:
        """Return the columns of `tangent` that one sweep of each shot gives."""
        parameters, count = self.parameters, of_f.flat.shape[1] if of_f else 0
        columns = {
            shot: [*range(count * info.has_sought)]
            + [count + place for place, index in enumerate(sources) if shot in parameters.owner(index).shots]
            for shot, info in self.models.infos.items()
        }

        def sampled(shot: str, record: SensorRecord) -> Array:
            changes = parameters.variation(shot, values).changes
            return np.concatenate([observation.sample(record, changes) for observation in self.observations_in(shot)])

        def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
            of_source = []
            for index in (sources[column - count] for column in columns[shot] if column >= count):
                parameter, moved = parameters.owner(index), parameters.perturbed(values, index)
                varied = parameter.vary(variation, shot, moved[parameters.slices[parameter]])
                of_source.append((varied, float(moved[index] - values[index])))
            directions = Directions(of_f if self.models.infos[shot].has_sought else None, of_source)
            return [sampled(shot, model.tangent(variation, directions, tolerance, ticker))]

        key = [*([of_f.coefficients] if of_f else []), np.array(sources, dtype=np.int64)]
        result = np.zeros((len(self.data), count + len(sources)))
        for shot, arrays in self.solve_shots("tangent", values, filter(columns.get, columns), solve, *key).items():
            # Before version 3, a checkpoint held the whole record of a tangent.
            result[self.rows_of(shot), columns[shot]] = (
                sampled(shot, SensorRecord(*arrays)) if arrays[1:] else arrays[0]
            )
            self.solves.counts["tangent"] += len(columns[shot])
        return result

    def adjoint(
        self, values: Array, of_f: Piecewise, weights: Array | Callable[[slice, Array], Array], tolerance: float
    ) -> tuple[Array, Array]:
        """Return (Jᵀw, w), where J is the Jacobian of the prediction along the columns of `of_f`.

        `weights` is w, or a function that gives its part for some rows from the prediction of those rows.
        """

        def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
            rows, used = self.rows_of(shot), np.zeros(len(self.data))

            def seeds_for(record: SensorRecord) -> SensorRecord:
                used[rows] = (
                    weights(rows, self.observe_shot(shot, record, values)) if callable(weights) else weights[rows]
                )
                seeds = SensorRecord(*map(np.zeros_like, record))
                for observation in self.observations_in(shot):
                    observation.add_transpose(used[observation.rows], variation.changes, seeds)
                return seeds

            return [model.adjoint(variation, of_f, seeds_for, tolerance, ticker), used[rows]]

        self.solves.counts["adjoint"] += len(self.problem.shots)
        key = () if callable(weights) else (weights,)
        solved = self.solve_shots("adjoint", values, self.problem.shots, solve, *key).values()
        gradient = np.sum([arrays[0] for arrays in solved], axis=0)
        return gradient, np.concatenate([arrays[1] for arrays in solved]) if callable(weights) else weights

    def bytes_of_jacobian(self, columns: int) -> float:
        """Return the memory that it takes on each rank, while it is made and solved with."""
        return min(columns * self._bytes_of_a_direction, _TANGENT_BYTES) + _BYTES_PER_ENTRY * columns * len(self.data)

    def solve_shots(
        self, kind: str, values: Array, shots: Iterable[str], solve: Solve, *key: Array
    ) -> dict[str, list[Array]]:
        """Run a solve for some shots, or answer it from the checkpoint. `key` is whatever else it depends on."""
        nonlinearity, label = self.parameters.nonlinearity, f"{self.models.label} {kind}".lstrip()
        f = nonlinearity.function(values[: nonlinearity.size])

        def of_shot(shot: str) -> Sequence[Array]:
            variation = self.parameters.variation(shot, values)
            return solve(shot, self.models.held[shot], variation, lambda steps: self.solves.ticker(label, steps))

        inputs = [
            pieces_of(f).coefficients,
            values[nonlinearity.size :],
            *key,
            np.frombuffer(self.models.signature, np.uint8),
        ]
        return self.solves.each(label.replace(" ", "-"), inputs, shots, of_shot)

    @property
    def _bytes_of_a_direction(self) -> float:
        return max(info.bytes_of_a_direction for info in self.models.infos.values())

    def rows_of(self, shot: str) -> slice:
        observations = self.observations_in(shot)
        return slice(observations[0].rows.start, observations[-1].rows.stop)

    def _records(
        self, values: Array, shots: Iterable[str]
    ) -> tuple[dict[str, SensorRecord], dict[str, dict[int, SensorRecord]], Array]:
        """Return the first, second and last field of an `Outcome`, for some shots."""
        parameters = self.parameters

        def moving_sensors(shot: str) -> list[int]:
            members = [member for member in parameters.others if member.acts == Acts.SAMPLING and shot in member.shots]
            return [index for member in members for index in range(len(values))[parameters.slices[member]]]

        def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
            moved = [parameters.variation(shot, parameters.perturbed(values, index)) for index in moving_sensors(shot)]
            record, reached = model.predict(variation, ticker, moved)
            return [*record, reached]

        records, moved, ranges = {}, {}, []
        for shot, (*arrays, reached) in self.solve_shots("forward", values, shots, solve).items():
            indices = moving_sensors(shot)
            records[shot], *copies = map(SensorRecord, *(np.split(array, 1 + len(indices), axis=1) for array in arrays))
            moved[shot] = dict(zip(indices, copies, strict=True))
            ranges.append(reached)
        return records, moved, np.array([np.min(ranges), np.max(ranges)])
