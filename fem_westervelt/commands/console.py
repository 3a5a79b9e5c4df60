"""Messages and progress on the terminal."""

import contextlib
import logging
import sys
from collections.abc import Iterator

from ..models.progress import Progress, ThrottledProgress

# Progress is shown at most once in so many seconds: by a bar on a terminal, and otherwise by a line of the log.
_BAR_INTERVAL, _LINE_INTERVAL = 0.1, 10


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            print(f"warning: {record.getMessage()}", file=sys.stderr, flush=True)
        else:
            print(record.getMessage(), flush=True)


@contextlib.contextmanager
def console(is_root: bool, quiet: bool, verbose: bool) -> Iterator[Progress | None]:
    """Print the package's log on the root rank, and yield a function that shows progress there, or None."""
    log = logging.getLogger("fem_westervelt")
    handler = _ConsoleHandler() if is_root else logging.NullHandler()
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO)
    try:
        if quiet or not is_root:
            yield None
        # Open MPI gives a rank a terminal as its stdout even when the run is logged to a file, but not as its stderr.
        elif sys.stdout.isatty() and sys.stderr.isatty():
            from rich import progress

            with progress.Progress(*progress.Progress.get_default_columns(), transient=True) as bar:
                task = bar.add_task("preparing", total=None)
                yield ThrottledProgress(
                    lambda label, done, total: bar.update(task, description=label, completed=done, total=total),
                    _BAR_INTERVAL,
                )
        else:
            yield ThrottledProgress(lambda label, done, total: log.info(f"{label}: {done / total:.0%}"), _LINE_INTERVAL)
    finally:
        log.removeHandler(handler)
