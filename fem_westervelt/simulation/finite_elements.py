"""One run of the finite elements, with everything that is kept along the way."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import ComputationError, InputError
from ..models.finite_element.checkpoints import FOREIGN, Checkpoints, has_same_nodes, identity, resumed_model
from ..models.finite_element.discrete import DiscreteModel
from ..models.finite_element.forecast import announce
from ..models.finite_element.preparation import prepare, with_stable_step
from ..models.progress import Progress, Throttled
from ..models.stepping.redistribution import AT_NODES, OVER_COPIES, OVER_RANKS, moved, with_places
from ..parallel import MPI, Communicator, on_any
from ..physics.problem import Problem
from ..planning.emission import Sources
from ..planning.fronts import LEAST_DEGREE
from ..planning.memory import dof_count, fits_in_memory
from ..planning.rescaling import refined
from ..recorders import RECORDERS, Maps, Recorder
from ..recorders.completeness import map_warnings
from ..recorders.exposure import at_focus, at_hydrophones
from ..recorders.field import gathered_field
from ..recorders.focus import find_focus
from ..recorders.fronts import FrontLoss
from ..recorders.results import Deferred, Field, Focus, Simulation
from ..recorders.traces import Traces, final_curves, noisy_samples
from .error_estimate import estimate_error
from .focal_frequency import frequency_at
from .requirements import simulation_requirements

log = logging.getLogger("fem_westervelt")

_REFINEMENTS = 2
TOLERATED_ESTIMATE = 1.25  # times the accuracy: the estimate is no sharper than that
# Steps, and node-steps on a rank, between looks at the clock and for a request to stop. A young run looks more often.
_MOST_AT_ONCE, _WORK_AT_ONCE = 32, 2**22
_UNASKED_WORK = 2e9  # node-steps that a refinement may take where the accuracy is only the default


def simulate_finite_elements(
    problem: Problem, comm: Communicator, progress: Progress | None = None, checkpoint: Checkpoints | None = None
) -> Simulation:
    """Solve the problem, and repeat that if the run meets a front or misses its accuracy. Collective."""
    _check_output(problem)
    state = checkpoint.load("state") if checkpoint else None
    model = resumed_model(problem, lambda: simulation_requirements(problem, comm), comm, checkpoint, state)
    while True:
        result = (run := _Run(model, progress, checkpoint)).result(state)
        finer = _capturing(model, run.front) or _refinement(model, result)
        if finer is None:
            break
        state, model = None, finer
    accuracy, estimate = model.plan.accuracy, result.error_estimate
    if accuracy and estimate and estimate > TOLERATED_ESTIMATE * accuracy and not _has_fronts(result):
        result.warnings.append(
            f"The estimated error is {estimate:.2g}, where mesh.accuracy is {accuracy:g}. Ask for a smaller "
            "mesh.accuracy, leave cells, degree and steps open, or smooth the source."
        )
    return result


def _check_output(problem: Problem) -> None:
    output = problem.output
    if output.maps is False and {"frequency", "harmonics"} & output.model_fields_set:
        raise InputError("output.maps: is false, so frequency and harmonics have no effect; remove them.")
    frequencies = [output.frequency, *(source.frequency for source in problem.transducer.values())]
    if "harmonics" in output.model_fields_set and not any(frequencies):
        raise InputError("output.harmonics: needs the fundamental; add output.frequency.")
    if output.field is False:
        if output.parallel:
            raise InputError("output.parallel: says how the field is written, and output.field is false; remove one.")
        if any(kind.wanted(problem) for kind in RECORDERS) or "harmonics" in output.model_fields_set:
            raise InputError("output.field: is false, but maps and snapshots are part of the field; remove one.")
        if not problem.sensors:
            raise InputError("output.field: is false, and there is no sensor, so nothing would be kept; add one.")


def _has_fronts(result: Simulation) -> bool:
    """No mesh makes a jump right in L², so the accuracy then holds for the low harmonics, and nothing is refined."""
    return result.fronts is not None and result.fronts.region is not None


def _capturing(model: DiscreteModel, front: dict[str, float]) -> DiscreteModel | None:
    """A model with shock capturing, if the run met a front that was not foreseen."""
    problem, requirements = model.problem, model.plan.requirements
    if not front or requirements.front or problem.solver.shock_capturing is False or model.scheme != "explicit":
        return None
    if model.plan.degree < LEAST_DEGREE and problem.mesh.degree:
        return None
    if model.comm.rank == 0:
        log.info("A front has formed, so the run is repeated with shock capturing.")
    return prepare(problem, replace(requirements, front=front["front"], period=front["period"]), model.comm)


def _refinement(model: DiscreteModel, result: Simulation) -> DiscreteModel | None:
    """A finer model, if the run missed its accuracy and that can be mended."""
    problem, plan, estimate = model.problem, model.plan, result.error_estimate
    if not (plan.accuracy and estimate and estimate > plan.accuracy) or plan.refinements == _REFINEMENTS:
        return None
    if _has_fronts(result):
        return None
    finer = refined(problem, plan, 2 * estimate / plan.accuracy)
    same = (finer.degree, finer.cell_counts, finer.steps) == (plan.degree, plan.cell_counts, plan.steps)
    costly = (
        not problem.mesh.accuracy
        and dof_count(problem, finer) * finer.steps * model.spatial.active_fraction > _UNASKED_WORK
    )
    if same or costly or not fits_in_memory(problem, finer, model.comm):
        return None
    try:
        candidate = with_stable_step(problem, replace(finer, refinements=plan.refinements + 1), model.comm)
    except InputError:
        return None
    if candidate.steps != (problem.time.steps or candidate.steps):  # the stated steps would be unstable
        return None
    if model.comm.rank == 0:
        log.info(f"The estimated error is {estimate:.2g}, so the run is repeated on a finer mesh.")
    return candidate


class _Run:
    def __init__(self, model: DiscreteModel, progress: Progress | None, checkpoint: Checkpoints | None) -> None:
        self._model, self._progress, self._checkpoint = model, progress, checkpoint

    def result(self, state: dict[str, Array] | None) -> Simulation:
        model = self._model
        announce(model)
        self._begin()
        model.stepper.drive.checksummed = self._checkpoint is not None
        try:
            speed_margin = float(state.get("haste", np.inf)) if state else 1.0
            model.stepper.solving(model.functions, lambda: self._to_the_end(state), speed_margin)
        except ComputationError as error:
            error.partial = self._simulation(self._traces.until(self._level), complete=False)
            raise
        return self._finished()

    @property
    def front(self) -> dict[str, float]:
        return self._traces.monitors.front

    def _begin(self) -> None:
        self._level, self._traces = 0, Traces(self._model)
        self._front_loss = FrontLoss(self._model) if self._model.plan.capturing else None
        self._recorders = [kind(self._model) for kind in RECORDERS if kind.wanted(self._model.problem)]
        self._recorders += [self._front_loss] if self._front_loss else []

    def _to_the_end(self, state: dict[str, Array] | None) -> None:
        model, stepper, checkpoint = self._model, self._model.stepper, self._checkpoint
        self._begin()
        resumes = state is not None and state.get("haste", np.inf) == stepper.speed_margin
        if state is not None and resumes:
            self._resume(state)
        probes, notes = self._traces.probes, [recorder.note for recorder in self._recorders]
        for note in () if resumes else (probes.note, *notes):
            note(0)
        most = self._steps_at_once()
        while (first := self._level) < model.steps:
            try:
                stepper.advance_to(first, min(first + min(most, 1 + first // _MOST_AT_ONCE), model.steps), probes)
            finally:
                self._level = stepper.reached
            for note in notes:
                note(self._level)
            if self._progress is not None:
                for done in range(first + 1, self._level + 1):
                    self._progress("simulating", done, model.steps)
            if checkpoint is not None and checkpoint.due():
                self._save(checkpoint)

    def _steps_at_once(self) -> int:
        """Recorders look at every level, and a script's `progress` may interrupt the run at the very step shown."""
        model, scripted = self._model, not isinstance(self._progress, Throttled | None)
        if self._recorders or (self._checkpoint is not None and on_any(model.comm, scripted)):
            return 1
        return min(_MOST_AT_ONCE, 1 + _WORK_AT_ONCE * model.comm.size // model.space.dofs)

    def _save(self, checkpoint: Checkpoints) -> None:
        model, stepper = self._model, self._model.stepper
        state = {
            "steps": np.array([self._level, model.steps]),
            "haste": np.array(stepper.speed_margin),
            **stepper.stored(),
        }
        state |= {OVER_RANKS + name: array for name, array in self._traces.kept(self._level).items()}
        state |= {_key_of(own): own.arrays for own in self._recorders}
        checkpoint.save("state", with_places(model.space, state) | identity(model, self._level), apart=True)
        if checkpoint.interrupted():
            raise KeyboardInterrupt

    def _resume(self, state: dict[str, Array]) -> None:
        model, self._level = self._model, int(state["steps"][0])
        if state["steps"][1] != model.steps:
            raise InputError("the checkpoint has another number of steps; start afresh.")
        if not has_same_nodes(model, state):
            if "stepper" in state:
                raise InputError(
                    f"the implicit stepper's checkpoint was made on {state[FOREIGN]} rank(s); resume on as many."
                )
            assert self._checkpoint
            state = moved(model.space, self._checkpoint.parts("state"))
        model.stepper.resume(state, self._level)
        self._traces.restore({key.removeprefix(OVER_RANKS): array for key, array in state.items()}, self._level)
        stored = {own: state.get(_key_of(own), state.get(own.name)) for own in self._recorders}
        self._recorders = [own for own in stored if stored[own] is not None]  # format 1 has no maps of power
        for recorder in self._recorders:
            recorder.arrays[:] = stored[recorder]
        if self._front_loss:
            self._front_loss.note(self._level)
        log.info("Resuming at step %d of %d.", self._level, self._model.steps)

    def _simulation(self, traces: dict[str, Array], complete: bool, **parts: Any) -> Simulation:
        model = self._model
        positions = {name: np.array(sensor.position) for name, sensor in model.problem.hydrophone.items()}
        parts = {"curves": {}, "noisy": {}, "field": None, "focus": None, "warnings": []} | parts
        return Simulation(
            model.discretisation, model.times[: self._level + 1], traces, positions, complete=complete, **parts
        )

    def _finished(self) -> Simulation:
        model, problem, curves = self._model, self._model.problem, final_curves(self._model)
        traces, warnings, estimate = self._traces.until(self._level), [*model.warnings, *self._traces.warnings()], None
        fronts = self._front_loss.fronts() if self._front_loss else None
        if problem.sensors and problem.output.error_estimate:
            try:
                estimate = estimate_error(
                    model,
                    traces,
                    {name: own.pressure for name, own in curves.items()},
                    bool(fronts and fronts.region),
                    partial(self._tick, "estimating the error"),
                )
            except (InputError, ComputationError) as error:
                warnings.append(f"There is no error estimate, because the second solve failed: {error}")
        maps = next((own for own in self._recorders if isinstance(own, Maps)), None)
        field: Any = None
        at_nodes = {name: values for own in self._recorders for name, values in own.at_nodes().items()}
        if model.plan.requirements.whole_field:
            field = gathered_field(model, self._recorders, at_nodes)
        elif problem.output.field is None and model.comm.rank == 0:
            field = Deferred(lambda: _final_field(problem))
        media = model.media_at(model.hydrophones)
        exposure, too_short = at_hydrophones(problem, model.step, traces, media, self._traces.monitors.resolved)
        warnings += too_short
        if maps:
            warnings += map_warnings(model, Sources(problem), at_nodes, *self._traces.along_beam())
        focus = self._focus(maps.beam, at_nodes, warnings) if maps and model.space.dimension > 1 else None
        return self._simulation(
            traces,
            complete=True,
            curves=curves,
            noisy=noisy_samples(problem, model.steps, traces, curves),
            field=field,
            focus=focus,
            warnings=warnings,
            error_estimate=estimate,
            fronts=fronts,
            exposure=exposure,
        )

    def _focus(self, beam: Array, maps: dict[str, Array], warnings: list[str]) -> Focus | None:
        if (focus := find_focus(self._model, beam)) is None:
            return None
        frequency = None
        try:
            frequency = frequency_at(self._model, focus.position, partial(self._tick, "recording at the focus"))
        except (InputError, ComputationError) as error:
            warnings.append(f"The focus has no mechanical index, because the solve for its frequency failed: {error}")
        return replace(focus, exposure=at_focus(self._model, focus.position, maps, frequency))

    def _tick(self, label: str, done: int, total: int) -> None:
        if self._progress is not None:
            self._progress(label, done, total)
        if self._checkpoint is not None and self._checkpoint.interrupted():
            self._save(self._checkpoint)


def _key_of(recorder: Recorder) -> str:
    return (OVER_COPIES if isinstance(recorder, FrontLoss) else AT_NODES) + recorder.name


def _final_field(problem: Problem) -> Field | None:
    """On this rank alone, since the others do not know that it was asked for."""
    log.info("The run did not keep its final field, so it runs again. Set output.field = true to keep it.")
    output = problem.output.replace(field=True, error_estimate=False)
    return simulate_finite_elements(problem.replace(output=output), MPI.COMM_SELF).field
