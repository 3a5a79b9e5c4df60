"""The solves that every method is built from: counted, reported, and remembered for resuming."""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import ComputationError, InputError, choices
from ..fem.shape_error import swollen
from ..parallel import Communicator
from ..physics.nonlinearity import Nonlinearity, pieces_of
from ..physics.problem import Problem
from ..quantities.piecewise import Piecewise
from ..stepping import sweeps
from ..stepping.checkpoints import Checkpoints, identity, resumed_model
from ..stepping.model import Model
from ..stepping.preparing import settled
from ..stepping.purpose import of_fit
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Progress, Record
from ..stepping.tables.nodal import Directions
from .observations import Observer, check_data, measured
from .statistics.averaging import finest_time

type Scalars = Mapping[str, float]

OF_THE_MEDIUM = ("sound_speed", "attenuation")
OF_THE_HYDROPHONES = ("delay", "gain")
_IDENTITY = "identity"
_TANGENT_BYTES = 5e8  # on each rank, for the directions that share a sweep


@dataclass(frozen=True, eq=False)
class Outcome:
    """One forward solve. `reached` is the lowest and highest pressure in the medium that is sought."""

    record: Record
    prediction: Array
    reached: Array


class Experiment:
    """A problem with data, in which the f of one medium is free. Collective.

    A method is deterministic, so to resume it is enough to run it again and answer its solves from the checkpoint.

    Args:
        fits_timing: The model's time may be shifted against the data's, so all of each trace is needed.
        averages: Reduce a long record to what the model can use.
    """

    def __init__(
        self,
        problem: Problem,
        region: str | None,
        comm: Communicator,
        progress: Progress | None = None,
        checkpoint: Checkpoints | None = None,
        fits_timing: bool = False,
        averages: bool = True,
    ) -> None:
        if region is not None and region not in problem.region:
            raise InputError(f"reconstruction.region: there is no [region.{region}]. {choices(region, problem.region)}")
        self.problem, self._region, self._progress, self._checkpoint = problem, region, progress, checkpoint
        self.index = 0 if region is None else 1 + list(problem.region).index(region)
        self.medium = problem.media[self.index]
        check_data(problem)
        stored = checkpoint.load(_IDENTITY) if checkpoint else None
        self.model = resumed_model(problem, lambda: of_fit(problem, fits_timing), comm, checkpoint, stored)
        self._identified = stored is not None
        self.model.stepper.drive.checksummed = checkpoint is not None
        if not (self.model.space.domain.medium == self.index).any():
            raise InputError("reconstruction.region: the regions fill the mesh, so name the one whose f is sought.")
        self.series = measured(problem, finest_time(self.model.step, self.model.plan.highest) if averages else 0.0)
        self.data = np.concatenate([series.data for series in self.series])
        pressures = np.concatenate([series.pressure for series in self.series])
        self.covered = float(pressures.min()), float(pressures.max())
        self.observer = Observer(self.model, self.series)
        self.solves: Counter[str] = Counter()
        self._latest: tuple[dict[str, float], Stepper] = ({}, self.model.stepper)

    def forward(self, f: Nonlinearity, scalars: Scalars) -> Outcome:
        def solve() -> list[Array]:
            record, reached = sweeps.run(
                self.model, self._stepper(scalars), self._functions(f), self.index, self._tick("forward")
            )
            return [*record, reached]

        traces, curves, reached = self._remembered("forward", f, scalars, solve)
        return Outcome(Record(traces, curves), self.observe(Record(traces, curves), scalars), reached)

    def observe(self, record: Record, scalars: Scalars) -> Array:
        return self.observer(record, **_only(scalars, OF_THE_HYDROPHONES))

    def tangent(self, f: Nonlinearity, scalars: Scalars, changes: Piecewise, tolerance: float) -> Array:
        """The change of the prediction for each column of `changes`, shape (data, columns)."""
        count = changes.coefficients.shape[2]
        batches = np.ceil(count * self._bytes_of_a_direction() / _TANGENT_BYTES)
        columns = []
        for batch in np.array_split(np.eye(count), min(count, int(batches)), axis=1):
            directions = Directions(changes.combined(batch), self.index)

            def solve(directions: Directions = directions) -> Record:
                stepper, tick = self._stepper(scalars), self._tick("tangent")
                return sweeps.run_tangent(self.model, stepper, self._functions(f), directions, tolerance, tick)

            record = Record(*self._remembered("tangent", f, scalars, solve, directions.pieces.coefficients))
            columns.append(self.observe(record, scalars))
        self.solves["tangent"] += count
        return np.concatenate(columns, axis=1)

    def _bytes_of_a_direction(self) -> float:
        terms = max(len(loss.rates) for loss in self.model.stepper.system.relaxations)
        of_record = 8 * self.model.steps * len(self.problem.hydrophone)
        return self.model.space.dofs / self.model.comm.size * (70 + 24 * terms) + of_record

    def bytes_of_jacobian(self, columns: int) -> float:
        """On each rank, while it is made and solved with."""
        return min(columns * self._bytes_of_a_direction(), _TANGENT_BYTES) + 64 * columns * len(self.data)

    def adjoint(
        self,
        f: Nonlinearity,
        scalars: Scalars,
        changes: Piecewise,
        weights: Array | Callable[[Array], Array],
        tolerance: float,
    ) -> Array:
        """The transpose of `tangent` times `weights`, which may be a function of the prediction."""

        def seeds(record: Record) -> Record:
            values = weights(self.observe(record, scalars)) if callable(weights) else weights
            return self.observer.transposed(values, **_only(scalars, OF_THE_HYDROPHONES))

        def solve() -> list[Array]:
            stepper, directions = self._stepper(scalars), Directions(changes, self.index)
            return [
                sweeps.run_adjoint(
                    self.model,
                    stepper,
                    self._functions(f),
                    directions,
                    seeds,
                    tolerance,
                    self._tick("adjoint"),
                )
            ]

        self.solves["adjoint"] += 1
        return self._remembered("adjoint", f, scalars, solve, None if callable(weights) else weights)[0]

    def refined_prediction(self, f: Nonlinearity, scalars: Scalars) -> Array:
        """The prediction with one degree more, twice the steps, and curved walls moved by their likely error."""

        def solve() -> list[Array]:
            problem = self._changed(_only(scalars, OF_THE_MEDIUM))
            plan = replace(self.model.plan, degree=self.model.plan.degree + 1, steps=2 * self.model.steps)
            finer = settled(problem.replace(mesh=swollen(problem.mesh)), plan, self.model.comm)
            record, _ = sweeps.run(finer, finer.stepper, self._functions(f), self.index, self._tick("refined", finer))
            return [Observer(finer, self.series)(record, **_only(scalars, OF_THE_HYDROPHONES))]

        return self._remembered("refined", f, scalars, solve)[0]

    def _functions(self, f: Nonlinearity) -> list[Nonlinearity]:
        return [f if index == self.index else own for index, own in enumerate(self.model.functions)]

    def _changed(self, changes: dict[str, float]) -> Problem:
        medium = self.medium.replace(**changes)
        if self._region is None:
            return self.problem.replace(medium=medium)
        return self.problem.replace(region=self.problem.region | {self._region: medium})

    def _stepper(self, scalars: Scalars) -> Stepper:
        changes = _only(scalars, OF_THE_MEDIUM)
        if changes != self._latest[0]:
            try:
                self._latest = changes, self.model.stepper_for(self._changed(changes))
            except InputError as error:
                raise ComputationError(f"the fit left the physical range: {error}") from None
        return self._latest[1]

    def _tick(self, kind: str, model: Model | None = None) -> Callable[[int], None]:
        label, steps = f"solve {self.solves['forward']} ({kind})", (model or self.model).steps

        def tick(done: int) -> None:
            if self._progress is not None:
                self._progress(label, done, steps)
            if self._checkpoint is not None and self._checkpoint.interrupted():
                raise KeyboardInterrupt

        return tick

    def _remembered(
        self,
        kind: str,
        f: Nonlinearity,
        scalars: Scalars,
        solve: Callable[[], list[Array] | Record],
        more: Array | None = None,
    ) -> list[Array]:
        self.solves["forward"] += 1  # a tangent or an adjoint runs the forward solve too
        if self._checkpoint is None:
            return list(solve())
        inputs = [
            pieces_of(f).coefficients,
            np.array(list(scalars.values())),
            np.zeros(0) if more is None else more,
        ]
        name = f"{kind}-{hashlib.sha256(b''.join(array.tobytes() for array in inputs)).hexdigest()[:24]}"
        stored = self._checkpoint.load(name)
        if stored is None:
            stored = {str(place): array for place, array in enumerate(solve())}
            if not self._identified:
                self._checkpoint.save(_IDENTITY, identity(self.model, self.model.steps))
                self._identified = True
            self._checkpoint.save(name, stored)
        return list(stored.values())


def _only(scalars: Scalars, names: tuple[str, ...]) -> dict[str, float]:
    return {name: float(value) for name, value in scalars.items() if name in names}
