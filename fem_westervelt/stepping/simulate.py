"""`simulate`: one run, with everything that is kept along the way."""

import logging

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..errors import ComputationError, InputError
from ..fem.kernel.product import Product
from ..parallel import WORLD, Communicator, summed
from ..physics.fingerprint import fingerprint
from ..physics.problem import Problem
from ..physics.trace import Trace
from .checkpoints import Checkpoints
from .forecast import announce
from .interpolation import time_interpolation
from .model import Model
from .recorders.diagnostics import Monitors
from .recorders.focus import find_focus
from .recorders.maps import Maps
from .results import Field, Profile, Simulation
from .sweeps import Progress

log = logging.getLogger("fem_westervelt")


def simulate(
    problem: Problem,
    *,
    comm: Communicator = WORLD,
    progress: Progress | None = None,
    checkpoint: Checkpoints | None = None,
) -> Simulation:
    """Solve the problem from t = 0 to its end. Collective.

    Args:
        progress: Called with a label, the steps done and their total.
        checkpoint: A `Checkpoint` to save to as the run goes, and to resume from.

    Raises:
        InputError: Before the long work starts.
        ComputationError: Its `partial` holds the traces so far.
    """
    _check_output(problem)
    if checkpoint is not None:
        checkpoint.open(fingerprint(problem), comm)
    run = _Run(Model(problem, comm))
    announce(run.model)
    try:
        run.start(checkpoint.load("state") if checkpoint else None)
        while run.level < run.model.steps:
            run.advance()
            if progress is not None:
                progress("simulating", run.level, run.model.steps)
            if checkpoint is not None and checkpoint.due():
                checkpoint.save("state", run.state())
                if checkpoint.interrupted():
                    raise KeyboardInterrupt
    except ComputationError as error:
        error.partial = run.result()
        raise
    return run.result()


def _check_output(problem: Problem) -> None:
    output = problem.output
    if output.noise_seed is not None and not any(sensor.noise for sensor in problem.sensors.values()):
        raise InputError("output.noise_seed: no sensor states its noise; add noise to a hydrophone or a curve.")
    if output.maps is False and {"frequency", "harmonics"} & output.model_fields_set:
        raise InputError("output.maps: is false, so frequency and harmonics have no effect; remove them.")
    frequencies = [output.frequency, *(source.frequency for source in problem.transducer.values())]
    if "harmonics" in output.model_fields_set and not any(frequencies):
        raise InputError("output.harmonics: needs the fundamental; add output.frequency.")


class _Run:
    def __init__(self, model: Model) -> None:
        self.model, self.level = model, 0
        output = model.problem.output
        self._monitors = Monitors(model)
        self._sampler = Product(sparse.vstack([model.hydrophones, self._monitors.sampler]))
        self._sample = self._sampler.reader(model.stepper.pressure)
        self._traces = np.zeros((model.steps + 1, self._sampler.shape[0]))
        wanted = bool(model.problem.transducer or output.frequency) if output.maps is None else output.maps
        self._maps = Maps(model) if wanted else None
        levels = np.unique(np.linspace(model.steps, 0, output.snapshots).round().astype(int))
        self._snapshot_of = {level: row for row, level in enumerate(levels.tolist())}
        self._snapshots = np.zeros((len(levels), model.space.nodes))

    def _kept(self) -> dict[str, Array]:
        kept = {"traces": self._traces[: self.level + 1], "snapshots": self._snapshots}
        return kept | ({"maps": self._maps.arrays} if self._maps else {})

    def state(self) -> dict[str, Array]:
        return self._kept() | {
            "stepper": self.model.stepper.snapshot(),
            "steps": np.array([self.level, self.model.steps]),
        }

    def start(self, state: dict[str, Array] | None) -> None:
        stepper = self.model.stepper
        stepper.start(self.model.functions)
        if state is None:
            self._note()
            return
        if state["steps"][1] != self.model.steps or state["stepper"].shape != stepper.snapshot().shape:
            raise InputError(
                "the checkpoint has another mesh or step; give the earlier cells and steps, or start afresh."
            )
        self.level = int(state["steps"][0])
        stepper.restore(state["stepper"], self.level)
        for name, array in self._kept().items():
            array[:] = state[name]
        log.info("Resuming at step %d of %d.", self.level, self.model.steps)

    def advance(self) -> None:
        self.model.stepper.advance(self.level)
        self.level += 1
        self._note()

    def _note(self) -> None:
        pressure = self.model.stepper.pressure
        self._traces[self.level] = self._sample()
        if self._maps is not None:
            self._maps.update(self.level, pressure)
        if self.level in self._snapshot_of:
            self._snapshots[self._snapshot_of[self.level]] = self.model.operators.with_axis(pressure)

    def result(self) -> Simulation:
        model, problem = self.model, self.model.problem
        complete = self.level == model.steps
        recorded = summed(model.comm, self._traces[: self.level + 1])
        traces = dict(zip(problem.hydrophone, recorded.T.copy(), strict=False))
        warnings, curves, noisy, field, focus = [], {}, {}, None, None
        if complete:
            warnings = self._monitors.warnings(recorded[:, len(traces) :])
            final = summed(model.comm, model.curves @ model.stepper.pressure)
            curves = {
                name: Profile(problem.curve[name].coordinates, final[rows]) for name, rows in model.curve_rows.items()
            }
            noisy, field = _noisy(model, traces, curves), self._field()
            if self._maps is not None and model.space.dimension > 1:
                focus = find_focus(model, self._maps.beam)
        positions = {name: np.array(sensor.position) for name, sensor in problem.hydrophone.items()}
        for warning in warnings if model.comm.rank == 0 else ():
            log.warning(warning)
        time = model.times[: self.level + 1]
        return Simulation(
            model.discretisation, time, traces, positions, curves, noisy, field, focus, warnings, complete
        )

    def _field(self) -> Field | None:
        model, space = self.model, self.model.space
        cells = space.cell_nodes[space.original_cell < space.domain.stated_cells]
        used = np.zeros(space.nodes, dtype=bool)
        used[cells] = True
        values = {"pressure": model.operators.with_axis(model.stepper.pressure)} | (
            self._maps.by_name() if self._maps else {}
        )
        numbers = np.cumsum(used, dtype=np.int32) + ((model.comm.exscan(int(used.sum())) or 0) - 1)

        def joined(array: Array, axis: int = 0) -> Array:
            parts = model.comm.gather(array) if model.comm.size > 1 else None
            return np.concatenate(parts, axis) if parts else array

        field = Field(
            points=joined(space.points[used]),
            cells=joined(numbers[cells]),
            cell_type=space.cell_type,
            degree=space.degree,
            axisymmetric=space.domain.axisymmetric,
            values={name: joined(array[used]) for name, array in values.items()},
            snapshot_times=model.times[list(self._snapshot_of)],
            snapshots=joined(self._snapshots[:, used], axis=1),
        )
        return field if model.comm.rank == 0 else None


def _noisy(model: Model, traces: dict[str, Array], curves: dict[str, Profile]) -> dict[str, Trace | Profile]:
    problem = model.problem
    if problem.output.noise_seed is None:
        return {}
    random = np.random.default_rng(problem.output.noise_seed)
    noisy: dict[str, Trace | Profile] = {}
    for name, sensor in problem.hydrophone.items():
        if sensor.noise:
            time = np.linspace(0, problem.time.end, (sensor.samples or model.steps) + 1)[1:]
            noisy[name] = Trace(
                time,
                random.normal(time_interpolation(time[-1], model.steps, time) @ traces[name], sensor.noise),
            )
    for name, curve in problem.curve.items():
        if curve.noise:
            noisy[name] = Profile(curves[name].points, random.normal(curves[name].pressure, curve.noise))
    return noisy
