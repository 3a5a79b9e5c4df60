"""Solves that are counted, reported, and remembered for resuming.

A method is deterministic, so to resume it is enough to run it again and answer its solves from the checkpoint.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..arrays import Array
from ..models.finite_element.checkpoints import FOREIGN, Checkpoints
from ..models.progress import Progress
from .shot_groups import ShotGroups


class Solves:
    """Collective.

    Attributes:
        counts: Of "forward" solves, those within sweeps included; of "tangent" columns; of "adjoint" solves.
        before_saving: Called once, before the next solve is stored.
    """

    def __init__(self, groups: ShotGroups, progress: Progress | None, checkpoint: Checkpoints | None) -> None:
        self.groups, self._progress, self.checkpoint = groups, progress, checkpoint
        self.counts: Counter[str] = Counter()
        self.before_saving: list[Callable[[], None]] = []

    def ticker(self, kind: str, steps: int) -> Callable[[int], None]:
        label = f"solve {self.counts['forward']} ({kind})"

        def tick(done: int) -> None:
            if self._progress is not None:
                self._progress(label, done, steps)
            if not self.groups.shares:  # else the ranks are not in step, and can agree only between solves
                self._stop_if_asked()

        return tick

    def each(
        self, kind: str, inputs: Sequence[Array], shots: Iterable[str], solve: Callable[[str], Sequence[Array]]
    ) -> dict[str, list[Array]]:
        """`inputs` are all that tells this solve from another of its kind."""
        digest = hashlib.sha256(b"".join(array.tobytes() for array in inputs)).hexdigest()[:24]
        names = {shot: "-".join(filter(None, [kind, shot, digest])) for shot in shots}
        self.counts["forward"] += len(names)
        stored = {shot: self.checkpoint.load(name) if self.checkpoint else None for shot, name in names.items()}
        solved = self.groups.each([shot for shot in names if stored[shot] is None], lambda shot: list(solve(shot)))
        for shot, arrays in solved.items() if self.checkpoint else ():
            while self.before_saving:
                self.before_saving.pop()()
            assert self.checkpoint
            self.checkpoint.save(names[shot], {str(place): np.asarray(array) for place, array in enumerate(arrays)})
        if self.groups.shares:
            self._stop_if_asked()
        return {
            shot: solved[shot] if own is None else [own[key] for key in own if key != FOREIGN]
            for shot, own in stored.items()
        }

    def _stop_if_asked(self) -> None:
        if self.checkpoint is not None and self.checkpoint.interrupted():
            raise KeyboardInterrupt
