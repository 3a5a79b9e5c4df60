"""Reporting the progress of a long computation."""

import time
from collections.abc import Callable

type Progress = Callable[[str, int, int], None]  # what is being done, how much is done, and of how much


class Throttled:
    """A `Progress` that only shows how far a run is, at most once in so many seconds."""

    def __init__(self, show: Progress, seconds: float) -> None:
        self._show, self._seconds, self._last = show, seconds, time.monotonic()

    def __call__(self, label: str, done: int, total: int) -> None:
        if time.monotonic() - self._last > self._seconds:
            self._last = time.monotonic()
            self._show(label, done, total)
