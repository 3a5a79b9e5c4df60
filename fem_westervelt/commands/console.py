"""Messages and progress on the terminal."""

import contextlib
import logging
import sys
from collections.abc import Iterator

from ..models.progress import Progress, Throttled

_SECONDS_BETWEEN_LINES = 10  # where the output is a log file


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr if prefix else sys.stdout, flush=True)


@contextlib.contextmanager
def console(speaks: bool, quiet: bool) -> Iterator[Progress | None]:
    """Print the package's log, and yield a function that shows progress. Only one rank `speaks`."""
    log = logging.getLogger("fem_westervelt")
    handler = _Lines() if speaks else logging.NullHandler()
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        if quiet or not speaks:
            yield None
        elif sys.stdout.isatty():
            from rich import progress

            with progress.Progress(*progress.Progress.get_default_columns(), transient=True) as bar:
                task = bar.add_task("preparing", total=None)
                yield Throttled(
                    lambda label, done, total: bar.update(task, description=label, completed=done, total=total),
                    0.1,
                )
        else:
            yield Throttled(lambda label, done, total: log.info(f"{label}: {done / total:.0%}"), _SECONDS_BETWEEN_LINES)
    finally:
        log.removeHandler(handler)
