"""Standard streams that may be closed early, as by `head`, or be shared with other ranks."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any, TextIO

_LAUNCHER_VARIABLES = ("PMI_SIZE", "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE")


def world_rank() -> int:
    """Return this process's rank. MPI is started only under a launcher, so that the quick commands stay quick."""
    if not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return 0
    from .parallel import WORLD

    return int(WORLD.rank)


class _PipeSafeStream:
    """A stream that discards its output once the reader has gone, so that the run goes on to save its result."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._discard_on_broken_pipe():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._discard_on_broken_pipe():
            self._stream.flush()

    @contextlib.contextmanager
    def _discard_on_broken_pipe(self) -> Iterator[None]:
        # PETSc installs a handler for SIGPIPE as it loads, which would abort. Only the main thread may replace it.
        with contextlib.suppress(ValueError):
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        try:
            yield
        except BrokenPipeError:
            with open(os.devnull, "w") as null_device:
                os.dup2(null_device.fileno(), self._stream.fileno())


@contextlib.contextmanager
def ignoring_broken_pipes() -> Iterator[None]:
    out, err = _PipeSafeStream(sys.stdout), _PipeSafeStream(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):  # type: ignore[type-var]
        try:
            yield
        finally:
            out.flush()
