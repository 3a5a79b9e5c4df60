"""Running a solve for each shot: on that shot's ranks, counted, with progress, and cached in the checkpoint.

The methods are deterministic. So a fit resumes by running again, with the solves that it had finished read from the
checkpoint.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..models.finite_element.checkpoints import SAVED_RANK_COUNT, Checkpoints
from ..models.progress import Progress
from ..models.protocol import ForwardModel, ModelInfo, Ticker, Variation
from ..physics.nonlinearity import pieces_of
from .parameters import Parameters
from .shot_groups import ShotGroups

# The work for one shot, given its name. It returns plain arrays, so that a checkpoint can store them.
type Solve = Callable[[str, ForwardModel, Variation, Ticker], Sequence[Array]]


@dataclass(frozen=True, eq=False)
class ShotModels:
    """A forward model for each shot.

    Attributes:
        local: The models of the shots that this rank works on.
        infos: A description of every shot's model, which all ranks have.
        label: The name of this set of models in the progress line and in the checkpoint.
        signature: A digest of any input of these models that the checkpoint's fingerprint does not cover.
    """

    local: dict[str, ForwardModel]
    infos: dict[str, ModelInfo]
    label: str = ""
    signature: bytes = b""


class ShotSolver:
    """Runs the solves of one fit.

    Attributes:
        counts: The number of "forward" solves, including those within tangent and adjoint sweeps, of "tangent"
            columns, and of "adjoint" solves.
        before_saving: Functions that are each called once, before the next solve is stored.
    """

    def __init__(self, groups: ShotGroups, progress: Progress | None, checkpoint: Checkpoints | None) -> None:
        self.groups, self._progress, self.checkpoint = groups, progress, checkpoint
        self.counts: Counter[str] = Counter()
        self.before_saving: list[Callable[[], None]] = []

    def run(
        self,
        kind: str,
        models: ShotModels,
        parameters: Parameters,
        values: Array,
        shots: Iterable[str],
        solve: Solve,
        inputs: Sequence[Array],
    ) -> dict[str, list[Array]]:
        """Return the arrays of `solve` for each of these shots, on all ranks. It is collective.

        The checkpoint knows a solve by its `kind`, its models, the `values` of the parameters and any further `inputs`
        that it depends on.
        """
        label, digest = f"{models.label} {kind}".lstrip(), _digest(models, parameters, values, inputs)
        names = {shot: "-".join(filter(None, [label.replace(" ", "-"), shot, digest])) for shot in shots}
        self.counts["forward"] += len(names)
        cached = {shot: arrays for shot, name in names.items() if (arrays := self._load(name)) is not None}

        def solve_shot(shot: str) -> list[Array]:
            variation = parameters.variation(shot, values)
            return list(solve(shot, models.local[shot], variation, partial(self._ticker, label)))

        solved = self.groups.map([shot for shot in names if shot not in cached], solve_shot)
        for shot, arrays in solved.items():
            self._save(names[shot], arrays)
        if self.groups.is_split:
            self._stop_if_interrupted()
        return {shot: cached[shot] if shot in cached else solved[shot] for shot in names}

    def _load(self, name: str) -> list[Array] | None:
        stored = self.checkpoint.load(name) if self.checkpoint else None
        return None if stored is None else [array for key, array in stored.items() if key != SAVED_RANK_COUNT]

    def _save(self, name: str, arrays: list[Array]) -> None:
        if self.checkpoint:
            while self.before_saving:
                self.before_saving.pop()()
            self.checkpoint.save(name, {str(index): np.asarray(array) for index, array in enumerate(arrays)})

    def _ticker(self, kind: str, steps: int) -> Callable[[int], None]:
        label = f"solve {self.counts['forward']} ({kind})"

        def tick(done: int) -> None:
            if self._progress is not None:
                self._progress(label, done, steps)
            # Separate groups are not synchronised, so they can agree to stop only between solves.
            if not self.groups.is_split:
                self._stop_if_interrupted()

        return tick

    def _stop_if_interrupted(self) -> None:
        if self.checkpoint is not None and self.checkpoint.interrupted():
            raise KeyboardInterrupt


def _digest(models: ShotModels, parameters: Parameters, values: Array, inputs: Sequence[Array]) -> str:
    """Return the key of a solve in stored checkpoints. It takes f as a function, so it does not depend on the basis."""
    f = parameters.nonlinearity
    arrays = [pieces_of(f.function(values[: f.size])).coefficients, values[f.size :], *inputs]
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays) + models.signature).hexdigest()[:24]
