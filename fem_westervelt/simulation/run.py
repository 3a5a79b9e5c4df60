"""The time loop of one finite-element run, with its recorders, its progress and its checkpoint."""

import logging

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.finite_element.checkpoints import SAVED_RANK_COUNT, Checkpoints, has_same_nodes, model_identity
from ..models.finite_element.discrete import DiscreteModel
from ..models.progress import Progress, ThrottledProgress
from ..models.stepping.redistribution import OVER_RANKS, redistributed, with_cell_numbering
from ..parallel import any_rank
from ..planning.memory import refuse_if_too_long
from ..recorders import RECORDERS, FrontLoss
from ..recorders.recorder import Recorder, checkpoint_key
from ..recorders.traces import Traces
from .settling import Settling, with_steps, with_whole_periods

log = logging.getLogger("fem_westervelt")

# Steps are taken in batches, between which the run reports its progress and checks for a request to stop. A batch has
# at most this many steps, and about this many dofs × steps on each rank. The first batches are shorter.
_MAX_BATCH_STEPS, _MAX_BATCH_WORK = 32, 2**22
_SPEED_MARGIN_KEY = "haste"  # This name is part of the checkpoint format.
_FINAL_STEPS_KEY = "final_steps"  # This is 0 while a steady run is still settling.
_GROWTH = 1.5  # A steady run that reaches its provisional end moves that by this factor.


class Run:
    """One solve of a discrete model from t = 0, or from a checkpoint, to the final time. Collective.

    With `time.end = "steady"`, the run first lets the wave settle, with no recorders and an end that recedes. It then
    fixes its end, and records the last periods.

    Attributes:
        planned: The model up to the end that it was planned for. Checkpoints and refinements start from it.
        model: The same model up to the run's own end.
        settling: What has measured a steady run's wave; otherwise None.
        level: The time level that has been reached.
        traces: What the hydrophones and the monitors have recorded up to it.
        front_loss: With shock capturing, the last of the `recorders`; otherwise None.
    """

    def __init__(self, model: DiscreteModel, progress: Progress | None, checkpoint: Checkpoints | None) -> None:
        self.planned = with_whole_periods(model) if model.problem.time.is_steady else model
        self._progress, self._checkpoint = progress, checkpoint
        self._reset()

    def solve(self, state: dict[str, Array] | None) -> None:
        """Step to the final time, from a checkpoint's `state` if there is one."""
        model = self.planned
        model.stepper.drive.checksum_eagerly = self._checkpoint is not None
        speed_margin = float(state.get(_SPEED_MARGIN_KEY, np.inf)) if state else 1.0
        model.stepper.run_from_start(model.functions, lambda: self._attempt(state), speed_margin)

    def settled_end(self) -> float:
        """Let a steady problem's wave settle, and return the time at which the run would then end."""

        def attempt() -> float:
            self._reset()
            self._settle()
            return self.model.problem.time.end

        return self.planned.stepper.run_from_start(self.planned.functions, attempt)

    def report_second_solve(self, label: str, done: int, total: int) -> None:
        """Show the progress of a solve that follows this run. If the user interrupts it, save this run and stop."""
        if self._progress is not None:
            self._progress(label, done, total)
        if self._checkpoint is not None and self._checkpoint.interrupted():
            self._save(self._checkpoint)

    def _reset(self) -> None:
        self.model = model = self.planned
        self.level = 0
        self.traces = Traces(model)
        # This is constructed first, because `Power` looks for the stepper's record of the dissipated energy.
        self.front_loss = FrontLoss(model) if model.plan.capturing else None
        self.recorders: list[Recorder] = [self.front_loss] if self.front_loss else []
        self.settling = Settling(model) if model.problem.time.is_steady else None
        self._is_settling = self.settling is not None
        if not self._is_settling:
            self._add_recorders()

    def _add_recorders(self) -> None:
        self.recorders[:0] = [kind(self.model) for kind in RECORDERS if kind.wanted(self.model.problem)]

    def _attempt(self, state: dict[str, Array] | None) -> None:
        """Run the time loop. If the wave outruns the active region, the stepper widens it and calls this again."""
        self._reset()
        if state is not None and state.get(_SPEED_MARGIN_KEY, np.inf) == self.model.stepper.speed_margin:
            self._resume(state)
        else:
            self.traces.probes.sample(0)
            for recorder in self.recorders:
                recorder.record(0)
        if self._is_settling:
            self._settle()
            self._add_recorders()
            for recorder in self.recorders:
                recorder.record(self.level)
        self._advance_to(self.model.steps)

    def _settle(self) -> None:
        """Step until the wave has settled, and then put the end one averaging window later."""
        assert self.settling
        while not self.settling.is_settled:
            if (level := self.settling.next_sample(self.level)) >= self.model.steps:
                self._move_end(int(_GROWTH * level))
            self._advance_to(level)
        self._move_end(self.level + self.settling.window)
        self._is_settling = False

    def _move_end(self, steps: int) -> None:
        samples = self.traces.state(self.level)
        self.model = with_steps(self.planned, steps)
        refuse_if_too_long(self.model.problem, steps, self.model.comm)
        self.traces = Traces(self.model)
        self.traces.restore(samples, self.level)

    def _advance_to(self, last: int) -> None:
        model, stepper, checkpoint = self.model, self.model.stepper, self._checkpoint
        longest_batch = self._longest_batch()
        while (first := self.level) < last:
            batch = min(longest_batch, 1 + first // _MAX_BATCH_STEPS, last - first)
            try:
                stepper.advance_to(first, first + batch, self.traces.probes)
            finally:
                self.level = stepper.reached_level
            for recorder in self.recorders:
                recorder.record(self.level)
            if self.settling and self._is_settling:
                self.settling.record(self.level)
            if self._progress is not None:
                for done in range(first + 1, self.level + 1):
                    self._progress("settling" if self._is_settling else "simulating", done, model.steps)
            if checkpoint is not None and checkpoint.due():
                self._save(checkpoint)

    def _longest_batch(self) -> int:
        # Recorders need every time level, and a script's own `progress` may interrupt the run at the very step shown.
        comm = self.model.comm
        is_scripted = not isinstance(self._progress, ThrottledProgress | None)
        if self.recorders or (self._checkpoint is not None and any_rank(comm, is_scripted)):
            return 1
        return min(_MAX_BATCH_STEPS, 1 + _MAX_BATCH_WORK * comm.size // self.model.space.dofs)

    def _save(self, checkpoint: Checkpoints) -> None:
        model, stepper = self.planned, self.planned.stepper
        state = {"steps": np.array([self.level, model.steps]), _SPEED_MARGIN_KEY: np.array(stepper.speed_margin)}
        state |= stepper.checkpoint_state()
        if self.settling:
            state |= self.settling.state() | {_FINAL_STEPS_KEY: np.array(0 if self._is_settling else self.model.steps)}
        state |= {OVER_RANKS + name: samples for name, samples in self.traces.state(self.level).items()}
        state |= {checkpoint_key(recorder): recorder.arrays for recorder in self.recorders}
        checkpoint.save(
            "state", with_cell_numbering(model.space, state) | model_identity(model, self.level), apart=True
        )
        if checkpoint.interrupted():
            raise KeyboardInterrupt

    def _resume(self, state: dict[str, Array]) -> None:
        model = self.planned
        level, steps = map(int, state["steps"])
        if steps != model.steps:
            raise InputError("the checkpoint has another number of steps; start afresh.")
        if not has_same_nodes(model, state):
            if "stepper" in state:
                raise InputError(
                    f"the {model.scheme} stepper's checkpoint was made on {state[SAVED_RANK_COUNT]} rank(s); "
                    "resume on as many."
                )
            assert self._checkpoint
            state = redistributed(model.space, self._checkpoint.parts("state"))
        if self.settling:
            self.settling.restore(state)
            self._is_settling = not state[_FINAL_STEPS_KEY]
            self._move_end(int(state[_FINAL_STEPS_KEY]) or max(model.steps, int(_GROWTH * level)))
            if not self._is_settling:
                self._add_recorders()
        self.level = level
        model.stepper.resume(state, self.level)
        self.traces.restore({key.removeprefix(OVER_RANKS): array for key, array in state.items()}, self.level)
        restored = []
        for recorder in self.recorders:
            stored = state.get(checkpoint_key(recorder))
            if stored is not None:  # A recorder that the checkpoint lacks has missed the start, so it is dropped.
                recorder.arrays[:] = stored
                restored.append(recorder)
        self.recorders = restored
        if self.front_loss:  # The stepper needs the averaging weight of the next step.
            self.front_loss.record(self.level)
        log.info("Resuming at step %d of %d.", self.level, self.model.steps)
