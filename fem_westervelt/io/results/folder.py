"""The output folder: one run at a time, and nothing in it replaced unless asked."""

import contextlib
import fcntl
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...errors import InputError
from ...parallel import WORLD, Communicator, on_root
from ..cases.case import Case
from .files import SUMMARY, Result, write_files

PICTURES = (
    "nonlinearity.png",
    "fit.png",
    "convergence.png",
    "traces.png",
    "curves.png",
    "field.png",
    "maps.png",
    "field.gif",
    "pictures.txt",
)
_ALWAYS_OURS = (
    SUMMARY,
    "result.npz",
    "resolved_case.toml",
    "traces.csv",
    "nonlinearity.csv",
    "history.csv",
    "maps.csv",
    "fit",
    "noisy",
    "field.vtu",
    "snapshots",
    "snapshots.pvd",
    *PICTURES,
)


def save_result(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    case: Case | None = None,
    overwrite: bool = False,
    comm: Communicator = WORLD,
) -> None:
    """Write a result as the commands do, without pictures. Collective.

    Args:
        case: Adds the resolved case, and the error against its truth.
    """

    def save() -> None:
        with claimed(Path(folder)):
            if not overwrite:
                refuse_earlier_results(Path(folder), getattr(result, "curves", ()), "pass overwrite=True")
            commit(result, Path(folder), case)

    on_root(comm, save)


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder and keep other runs out. A folder that was made for nothing is removed again."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
        if not os.access(folder, os.W_OK):
            raise PermissionError(13, "Permission denied")
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}); choose another folder.") from None
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            made = []
            raise InputError(f"{folder}: another run is writing there; choose another folder.") from None
        except OSError:
            pass  # some cluster file systems have no locks
        yield
    finally:
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()
        os.close(handle)


def refuse_earlier_results(folder: Path, curves: Iterable[str], remedy: str) -> None:
    for name in (*_ALWAYS_OURS, *(f"{curve}.csv" for curve in curves)):
        if (folder / name).exists():
            raise InputError(f"{folder}: already holds {name}. Choose another folder, or {remedy}.")


def commit(result: Result, folder: Path, case: Case | None) -> None:
    """Write all files aside, then move them in. The summary leaves first and comes last, so it vouches for all."""
    staging = folder / ".staging"
    shutil.rmtree(staging, ignore_errors=True)
    try:
        write_files(result, staging, case)
        earlier = set(PICTURES)
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            earlier |= set(json.loads((folder / SUMMARY).read_text())["files"])
        new = sorted(os.listdir(staging), key=lambda name: name == SUMMARY)
        (folder / SUMMARY).unlink(missing_ok=True)
        for name in (earlier | set(new)) & set(os.listdir(folder)):
            (folder / name).replace(staging / f".replaced-{name}")
        for name in new:
            (staging / name).replace(folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
