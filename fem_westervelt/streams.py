"""Standard output that may be closed early, as by `head`, or shared with other ranks."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any, TextIO

_LAUNCHER_VARIABLES = ("PMI_SIZE", "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE")


def rank() -> int:
    """MPI is started only under a launcher, so that the quick commands stay quick."""
    if not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return 0
    from .parallel import WORLD

    return int(WORLD.rank)


class _Forgiving:
    """Once its reader has gone it writes nowhere, and the run goes on to save its result."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._forgiven():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._forgiven():
            self._stream.flush()

    @contextlib.contextmanager
    def _forgiven(self) -> Iterator[None]:
        with contextlib.suppress(ValueError):  # only the main thread may
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc takes it over as it loads, and would abort
        try:
            yield
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def forgiving() -> Iterator[None]:
    out, err = _Forgiving(sys.stdout), _Forgiving(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):  # type: ignore[type-var]
        try:
            yield
        finally:
            out.flush()
