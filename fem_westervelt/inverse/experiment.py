"""The forward map from f and the other unknowns to all the data, with its derivatives."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import ComputationError
from ..parallel import on_any
from ..physics.medium import Medium
from ..physics.nonlinearity import Nonlinearity, pieces_of
from ..physics.paths import with_values
from ..physics.problem import Problem
from ..physics.unknowns import Acts, Unknown, changes_in
from ..planning.fronts import carried_width, faithful_band
from ..planning.memory import expected_bytes
from ..quantities.piecewise import Piecewise
from ..stepping import sweeps
from ..stepping.model import Model
from ..stepping.results import Discretisation
from ..stepping.sweeps import Record
from ..stepping.tables.nodal import Directions
from .observations import Observer, Series, measured
from .shot import Changes, ShotModel
from .solves import Solves
from .statistics.averaging import finest_time

type Scalars = Mapping[str, float]  # by the unknowns' names

_TANGENT_BYTES = 5e8  # on each rank, for the directions that share a sweep


@dataclass(frozen=True)
class Planned:
    """What every rank knows of a shot's model.

    Attributes:
        work: The node-steps of a solve.
        band: With shock capturing, the frequency up to which it is right.
    """

    used: Discretisation
    highest: float
    work: float
    has_sought: bool
    bytes: float
    bytes_of_a_direction: float
    band: float | None

    @staticmethod
    def of(model: Model, index: int | None) -> "Planned":
        terms, dofs = max(len(loss.rates) for loss in model.stepper.system.relaxations), model.space.dofs
        return Planned(
            model.discretisation,
            model.plan.highest,
            dofs * model.steps * model.meshed.share,
            index is not None and on_any(model.comm, (model.space.medium == index).any()),
            expected_bytes(model.problem, model.plan, 0),
            dofs / model.comm.size * (70 + 24 * terms) + 8 * model.steps * len(model.problem.hydrophone),
            faithful_band(carried_width(model.problem, model.plan.degree, model.plan.counts))
            if model.plan.capturing
            else None,
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """One forward solve of each shot.

    Attributes:
        records: For each shot its record, then one for each unknown that only moves a sensor, with that nudged.
        reached: The lowest and highest pressure in the medium that is sought.
    """

    records: dict[str, list[Record]]
    prediction: Array
    reached: Array


class Experiment:
    """A problem with data, in which the f of one medium is free. `setup.set_up` makes it. Collective.

    Attributes:
        medium: The sought one, as it was stated.
        own_b_over_a: The unknown, if any, that is its B/A. That is a prior on f, and so not among `unknowns`.
        roughened: Makes a far cheaper experiment with the same data, if there is one.
    """

    roughened: Callable[[], "Experiment"] | None = None

    def __init__(
        self,
        problem: Problem,
        region: str | None,
        unknowns: list[Unknown],
        models: dict[str, ShotModel],
        planned: dict[str, Planned],
        solves: Solves,
        averages: bool,
    ) -> None:
        self.problem, self.models, self.planned, self.solves, self._label = problem, models, planned, solves, ""
        self._path = "medium" if region is None else f"region.{region}"
        self._sought_in = next(name for name, own in planned.items() if own.has_sought)
        self._region, self.medium = region, self._medium_of(problem.shots[self._sought_in], region)
        of_f = [own for own in unknowns if (f"{self._path}.b_over_a",) in own.places.values()]
        self.own_b_over_a, self.unknowns = next(iter(of_f), None), [own for own in unknowns if own not in of_f]
        self.series: list[Series] = []
        for name, own in problem.shots.items():
            finest = finest_time(planned[name].used.step, planned[name].highest) if averages else 0.0
            self.series += measured(
                own,
                name,
                finest,
                planned[name].band if averages else None,
                self.series[-1].rows.stop if self.series else 0,
            )
        self.data = np.concatenate([series.data for series in self.series])
        pressures = np.concatenate([series.pressure for series in self.series])
        self.covered = float(pressures.min()), float(pressures.max())
        self.observers = {name: self._observer(name, own.used.steps) for name, own in planned.items()}

    def with_models(self, models: dict[str, ShotModel], planned: dict[str, Planned], label: str) -> "Experiment":
        other = copy.copy(self)
        other.models, other.planned, other.roughened, other._label = models, planned, None, f"{label} "
        other.observers = {name: self._observer(name, own.used.steps) for name, own in planned.items()}
        return other

    @staticmethod
    def _medium_of(problem: Problem, region: str | None) -> Medium:
        return problem.medium if region is None else problem.region[region]

    def medium_at(self, scalars: Scalars) -> Medium:
        changes, prefix = self.changes(self._sought_in, scalars), f"{self._path}."
        own = {path.removeprefix(prefix): value for path, value in changes.items() if path.startswith(prefix)}
        return with_values(self.medium, own)

    def changes(self, shot: str, scalars: Scalars) -> Changes:
        return changes_in(self.problem.shots[shot], shot, self.unknowns, dict(scalars))

    def _observer(self, shot: str, steps: int) -> Observer:
        return Observer(self.problem.shots[shot], steps, [series for series in self.series if series.shot == shot])

    def _acting_on(self, shot: str, acts: Acts) -> list[Unknown]:
        return [unknown for unknown in self.unknowns if unknown.kind.acts == acts and shot in unknown.places]

    def _solved(
        self,
        kind: str,
        f: Nonlinearity,
        scalars: Scalars,
        shots: list[str],
        solve: Callable[..., list[Array]],
        *more: Array,
    ) -> dict[str, list[Array]]:
        """`solve` takes a shot's name, its model, its changes, and a function that makes a ticker for so many steps."""
        inputs, label = [pieces_of(f).coefficients, np.array(list(scalars.values())), *more], self._label + kind

        def of_shot(shot: str) -> list[Array]:
            return solve(shot, self.models[shot], self.changes(shot, scalars), lambda n: self.solves.ticker(label, n))

        return self.solves.each(label.replace(" ", "-"), inputs, shots, of_shot)

    def _records(self, f: Nonlinearity, scalars: Scalars, shots: list[str]) -> tuple[dict[str, list[Record]], Array]:
        def solve(shot: str, own: ShotModel, changes: Changes, ticker: Callable) -> list[Array]:
            moved = [self.changes(shot, nudged(scalars, unknown)) for unknown in self._acting_on(shot, Acts.SAMPLING)]
            model = own.also_sampling(changes, moved)
            record, reached = sweeps.run(model, model.stepper, own.functions(model, f), own.index, ticker(model.steps))
            return [*record, reached]

        records, ranges = {}, []
        for shot, (*arrays, reached) in self._solved("forward", f, scalars, shots, solve).items():
            copies = 1 + len(self._acting_on(shot, Acts.SAMPLING))
            records[shot] = list(map(Record, *(np.split(array, copies, axis=1) for array in arrays)))
            ranges.append(reached)
        return records, np.array([np.min(ranges), np.max(ranges)])

    def forward(self, f: Nonlinearity, scalars: Scalars) -> Outcome:
        records, reached = self._records(f, scalars, list(self.planned))
        return Outcome(records, self.observe({shot: own[0] for shot, own in records.items()}, scalars), reached)

    def observe(self, records: dict[str, Record], scalars: Scalars) -> Array:
        return np.concatenate([self.observers[shot](own, self.changes(shot, scalars)) for shot, own in records.items()])

    def nudged_records(
        self, f: Nonlinearity, scalars: Scalars, outcome: Outcome, unknown: Unknown
    ) -> tuple[dict[str, Record], Scalars]:
        """Each shot's record with one unknown moved a little, and the values that they are for."""
        records, moved = {shot: own[0] for shot, own in outcome.records.items()}, nudged(scalars, unknown)
        if unknown.kind.acts == Acts.SAMPLING:
            for shot in unknown.places:
                records[shot] = outcome.records[shot][1 + self._acting_on(shot, Acts.SAMPLING).index(unknown)]
        elif unknown.kind.acts != Acts.READOUT:
            try:
                solved = self._records(f, moved, list(unknown.places))[0]
            except ComputationError:  # it may stand at the end of its range
                solved = self._records(f, moved := nudged(scalars, unknown, -1), list(unknown.places))[0]
            records |= {shot: own[0] for shot, own in solved.items()}
        return records, moved

    def jacobian(
        self, f: Nonlinearity, scalars: Scalars, outcome: Outcome, changes: Piecewise, tolerance: float
    ) -> tuple[Array, Array]:
        """The columns for `changes` of f, and those for the unknowns. A load's rides in the same sweep as f's."""
        explicit = all(own.used.scheme == "explicit" for own in self.planned.values())
        riders = [unknown for unknown in self.unknowns if unknown.kind.acts == Acts.LOAD and explicit]
        count, swept = changes.coefficients.shape[2], self.tangent(f, scalars, changes, tolerance, riders)
        of_unknowns = np.zeros((len(self.data), len(self.unknowns)))
        for column, unknown in zip(of_unknowns.T, self.unknowns, strict=True):
            if unknown in riders:
                column[:] = swept[:, count + riders.index(unknown)]
            else:
                records, moved = self.nudged_records(f, scalars, outcome, unknown)
                step = moved[unknown.name] - scalars[unknown.name]
                column[:] = (self.observe(records, moved) - outcome.prediction) / step
        return swept[:, :count], of_unknowns

    def tangent(
        self,
        f: Nonlinearity,
        scalars: Scalars,
        changes: Piecewise,
        tolerance: float,
        riders: list[Unknown] | None = None,
    ) -> Array:
        """The change of the prediction for each column of `changes`, and then for each of `riders`."""
        riders, count = riders or [], changes.coefficients.shape[2]
        largest = max(own.bytes_of_a_direction for own in self.planned.values())
        batches = np.array_split(
            np.arange(count + len(riders)), min(count, int(np.ceil(count * largest / _TANGENT_BYTES)))
        )
        weights, result = np.eye(count, count + len(riders)), np.zeros((len(self.data), count + len(riders)))
        for batch in batches:
            wanted = {
                shot: [c for c in batch.tolist() if (own.has_sought if c < count else shot in riders[c - count].places)]
                for shot, own in self.planned.items()
            }

            def solve(
                shot: str, own: ShotModel, moved: Changes, ticker: Callable, wanted: dict = wanted
            ) -> list[Array]:
                model, carried = own.at(moved), [riders[column - count] for column in wanted[shot] if column >= count]
                loads = [(own.problem_at(self.changes(shot, nudged(scalars, u))), u.nudge) for u in carried]
                directions = Directions(changes.combined(weights[:, wanted[shot]]), own.index or 0, loads)
                functions, tick = own.functions(model, f), ticker(model.steps)
                return list(sweeps.run_tangent(model, model.stepper, functions, directions, tolerance, tick))

            shots, more = [shot for shot in wanted if wanted[shot]], changes.combined(weights[:, batch]).coefficients
            for shot, arrays in self._solved("tangent", f, scalars, shots, solve, more).items():
                observer = self.observers[shot]
                result[observer.rows, wanted[shot]] = observer.linear(Record(*arrays), self.changes(shot, scalars))
                self.solves.counts["tangent"] += len(wanted[shot])
        return result

    def bytes_of_jacobian(self, columns: int) -> float:
        """On each rank, while it is made and solved with."""
        largest = max(own.bytes_of_a_direction for own in self.planned.values())
        return min(columns * largest, _TANGENT_BYTES) + 64 * columns * len(self.data)

    def adjoint(
        self,
        f: Nonlinearity,
        scalars: Scalars,
        changes: Piecewise,
        weights: Array | Callable[[slice, Array], Array],
        tolerance: float,
    ) -> tuple[Array, Array]:
        """The transpose of `tangent` times `weights`, and those. They may be a function of some rows' prediction."""

        def solve(shot: str, own: ShotModel, moved: Changes, ticker: Callable) -> list[Array]:
            model, observer, used = own.at(moved), self.observers[shot], []

            def seeds(record: Record) -> Record:
                used.append(
                    weights(observer.rows, observer(record, moved)) if callable(weights) else weights[observer.rows]
                )
                return observer.transposed(used[-1], moved)

            directions, functions, tick = (
                Directions(changes, own.index or 0),
                own.functions(model, f),
                ticker(model.steps),
            )
            gradient = sweeps.run_adjoint(model, model.stepper, functions, directions, seeds, tolerance, tick)
            return [gradient * (own.index is not None), *([used[-1]] if callable(weights) else ())]

        self.solves.counts["adjoint"] += len(self.planned)
        more = () if callable(weights) else (weights,)
        solved = list(self._solved("adjoint", f, scalars, list(self.planned), solve, *more).values())
        used = np.concatenate([own[1] for own in solved]) if callable(weights) else weights
        return np.sum([own[0] for own in solved], axis=0), used

    def refined_prediction(self, f: Nonlinearity, scalars: Scalars) -> Array:
        """See `ShotModel.refined`."""

        def solve(shot: str, own: ShotModel, changes: Changes, ticker: Callable) -> list[Array]:
            finer = own.refined(changes)
            record, _ = sweeps.run(finer, finer.stepper, own.functions(finer, f), None, ticker(finer.steps))
            return [self._observer(shot, finer.steps)(record, changes)]

        return np.concatenate(
            [own[0] for own in self._solved("refined", f, scalars, list(self.planned), solve).values()]
        )


def nudged(scalars: Scalars, unknown: Unknown, sign: int = 1) -> Scalars:
    return {**scalars, unknown.name: scalars[unknown.name] + sign * unknown.nudge}
