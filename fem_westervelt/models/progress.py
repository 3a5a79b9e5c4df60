"""Reporting the progress of a long computation."""

import time
from collections.abc import Callable

type Progress = Callable[[str, int, int], None]  # Its arguments are a label, the work done and the total work.


class ThrottledProgress:
    """A `Progress` that passes on at most one report in every interval of `seconds`.

    It marks a callback that only displays progress, so a run need not report every step to it.
    """

    def __init__(self, show: Progress, seconds: float) -> None:
        self._show, self._interval = show, seconds
        self._last_shown = time.monotonic()

    def __call__(self, label: str, done: int, total: int) -> None:
        if time.monotonic() - self._last_shown > self._interval:
            self._last_shown = time.monotonic()
            self._show(label, done, total)
