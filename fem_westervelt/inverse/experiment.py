"""The forward map from the values of all parameters to all the data. `derivatives.py` differentiates it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..models.protocol import ForwardModel, Ticker, Variation
from ..models.records import SensorRecord
from ..physics.problem import Problem
from ..physics.uncertain_numbers import ActsOn
from .observations import Observation
from .parameters import Parameters
from .shot_solver import ShotModels, ShotSolver, Solve


@dataclass(frozen=True, eq=False)
class ForwardSolution:
    """The result of one forward solve of each shot.

    Attributes:
        records: The sensor record of each shot.
        moved_records: `moved_records[shot][i]` is the record with `values[i]`, which places a sensor, moved by its
            finite-difference step. The same solve samples it, so that derivative costs nothing.
        prediction: The predicted data, with the shape of `Experiment.data`.
        pressure_range: The lowest and highest pressure in the medium whose f is sought, in Pa.
    """

    records: dict[str, SensorRecord]
    moved_records: dict[str, dict[int, SensorRecord]]
    prediction: Array
    pressure_range: Array


@dataclass(frozen=True, eq=False)
class Experiment:
    """Joins the parameters, a forward model of each shot, and the observations. Methods that solve are collective.

    A shot is one firing of the sources. A problem that states no shots has a single one, whose name is "". Its
    `Variation` holds the settings and the f that the values of the parameters give to it.

    Attributes:
        data: The data of all observations as one vector, shot after shot.
        offset: A correction that is added to every prediction, so that it agrees with a more accurate model's.
    """

    problem: Problem
    parameters: Parameters
    models: ShotModels
    observations: list[Observation]
    data: Array
    solver: ShotSolver
    offset: Array | float = 0.0

    def observations_in(self, shot: str) -> list[Observation]:
        return [observation for observation in self.observations if observation.shot == shot]

    def rows_of(self, shot: str) -> slice:
        """Return the part of `data` that belongs to a shot."""
        observations = self.observations_in(shot)
        return slice(observations[0].rows.start, observations[-1].rows.stop)

    def observe(self, records: dict[str, SensorRecord], values: Array) -> Array:
        """Return the data that the sensors would measure, given the record of every shot.

        `values` supply the parameters of the readout, such as a gain or a delay.
        """
        parts = [self.observe_shot(shot, record, values) for shot, record in records.items()]
        return np.concatenate(parts) + self.offset

    def observe_shot(self, shot: str, record: SensorRecord, values: Array) -> Array:
        """Return the rows of `observe` that belong to one shot, without the offset."""
        changes = self.parameters.variation(shot, values).changes
        return np.concatenate([observation.predict(record, changes) for observation in self.observations_in(shot)])

    def predict(
        self, values: Array, reuse_from: ForwardSolution | None = None, shots: Iterable[str] = ()
    ) -> ForwardSolution:
        """Solve every shot at these values of the parameters.

        With `reuse_from`, solve only the named `shots`, and take the records of the others from that solution. The
        moved records and the pressure range then cover only the shots that were solved.
        """
        parameters = self.parameters

        def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
            indices = parameters.indices_acting_on(ActsOn.SAMPLING, shot)
            moved = [parameters.variation(shot, parameters.perturbed(values, index)) for index in indices]
            record, pressure_range = model.predict(variation, ticker, moved)
            return [*record, pressure_range]

        records, moved_records, ranges = dict(reuse_from.records if reuse_from else {}), {}, []
        solved = self.solve_shots("forward", values, shots if reuse_from else self.problem.shots, solve)
        for shot, (*arrays, pressure_range) in solved.items():
            indices = parameters.indices_acting_on(ActsOn.SAMPLING, shot)
            # Along axis 1, each array holds the nominal sensors and then one block for each perturbed value.
            records[shot], *moved = map(SensorRecord, *(np.split(array, 1 + len(indices), axis=1) for array in arrays))
            moved_records[shot] = dict(zip(indices, moved, strict=True))
            ranges.append(pressure_range)
        extremes = np.array([np.min(ranges), np.max(ranges)])
        return ForwardSolution(records, moved_records, self.observe(records, values), extremes)

    def predict_finer(self, values: Array) -> Array:
        """Return the data that models of a higher resolution predict."""

        def solve(shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
            return [self.observe_shot(shot, model.predict_finer(variation, ticker), values)]

        solved = self.solve_shots("refined", values, self.problem.shots, solve)
        return np.concatenate([prediction for (prediction,) in solved.values()]) + self.offset

    def solve_shots(
        self, kind: str, values: Array, shots: Iterable[str], solve: Solve, *inputs: Array
    ) -> dict[str, list[Array]]:
        """Call `solve` with the model and the variation of each of these shots.

        `kind` names the solve in the progress line. With `inputs`, it also identifies the solve in the checkpoint.
        """
        return self.solver.run(kind, self.models, self.parameters, values, shots, solve, inputs)
