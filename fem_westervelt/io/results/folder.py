"""Saving a result in its output folder, with one run at a time and without loss.

All files are first written to a staging folder, and then moved in. They never replace an input, a file that the
manifest does not list, or a finished result by an unfinished one.
"""

import contextlib
import errno
import fcntl
import itertools
import json
import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...errors import InputError, require_type
from ...inverse.result import Reconstruction
from ...parallel import WORLD, Communicator, on_root
from ...recorders.results import Simulation
from ..atomic import atomic_write
from ..cases.case import Case
from ..text import as_path
from .fields import writing_distributed_field
from .files import SUMMARY, Result, provenance, summary_entries, write_files, write_summary
from .manifest import JOURNAL, find_conflict, is_finished, read_manifest, read_summary

log = logging.getLogger("fem_westervelt")

_STAGING = ".fem-westervelt-staging"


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
        overwrite: Replace the files that an earlier run wrote there, and no others.
    """
    require_type(result, "result", Simulation, Reconstruction)
    as_path(folder, "folder")

    def lock() -> None:
        stack.enter_context(locked_folder(Path(folder)))
        if not overwrite:
            refuse_earlier_results(Path(folder), "pass overwrite=True")

    def save() -> None:
        destination = commit_result(result, Path(folder), case, divert_on_conflict=False)
        if destination != Path(folder):
            log.warning(f"{folder} holds a finished result, so this unfinished one is in {destination}.")

    with contextlib.ExitStack() as stack:
        on_root(comm, lock)
        with writing_distributed_field(result, Path(folder), comm):
            on_root(comm, save)


@contextlib.contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Create the folder, and lock it against other runs. Folders that were created and stay empty are removed."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, "Permission denied")
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}); choose another folder.") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            created = []  # The other run needs them.
            raise InputError(f"{folder}: another run is writing there; choose another folder.") from None
        except OSError:
            pass  # Some cluster file systems have no locks.
        yield
    finally:
        with contextlib.suppress(OSError):
            for path in created:
                path.rmdir()
        os.close(descriptor)


def refuse_earlier_results(folder: Path, remedy: str) -> None:
    if read_summary(folder) is not None:
        raise InputError(f"{folder}: already holds {SUMMARY} and its result. Choose another folder, or {remedy}.")


def refuse_conflicts(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Raise `InputError` if writing these names would replace an input, or a file that the manifest does not list."""
    manifest, input_ids = read_manifest(folder), _file_ids(inputs)
    for name in names:
        if _file_ids([folder / name]) & input_ids:
            raise InputError(f"{folder}: the result {name} would replace the case's own data; choose another folder.")
        if conflict := find_conflict(folder, name, manifest):
            raise InputError(
                f"{folder}: already holds {conflict}, which no earlier run has listed as its own. "
                "Move it, or choose another folder."
            )


def _file_ids(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """Return the device and inode of each file that exists. They are the same for all its names and links."""
    return {(status.st_dev, status.st_ino) for status in (path.stat() for path in paths if path.exists())}


@contextlib.contextmanager
def _staging_folder(folder: Path) -> Iterator[Path]:
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    try:
        staging.mkdir()
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def commit_result(result: Result, folder: Path, case: Case | None, divert_on_conflict: bool = True) -> Path:
    """Write a result into a locked folder, in place of the earlier one, and return the folder that now holds it.

    That is a subfolder if the result is unfinished and the earlier one is finished. It is also one if a user's file is
    in the way, unless `divert_on_conflict` is False: then `InputError` is raised.
    """
    inputs = case.inputs if case else ()
    entries = summary_entries(result, case)
    with _staging_folder(folder) as staging:
        write_files(result, staging, case)
        names = [*_files_in(staging), SUMMARY]
        for destination in _destinations(folder, is_finished(entries)):
            try:
                refuse_conflicts(destination, names, inputs)
                break
            except InputError:
                if not divert_on_conflict:
                    raise
        # An earlier run's file that is an input of this one is kept, and stays in the manifest.
        manifest, input_ids = read_manifest(destination), _file_ids(inputs)
        kept = {name for name in manifest if _file_ids([destination / name]) & input_ids}
        write_summary(staging, entries | provenance(staging, case), {*names, *kept})
        _replace_files(staging, destination, names, manifest - kept, kept)
    return destination


def _destinations(folder: Path, finished: bool) -> Iterator[Path]:
    """Yield the folders that may take a result, best first: `folder` itself, and then numbered subfolders."""
    if finished or not is_finished(read_summary(folder)):
        yield folder
    stem = "result" if finished else "partial"
    for number in itertools.count(1):
        subfolder = folder / (stem if number == 1 else f"{stem}-{number}")
        earlier = read_summary(subfolder)
        is_the_users = earlier is None and subfolder.exists(follow_symlinks=False)
        if not (is_the_users or is_finished(earlier)):
            yield subfolder


def _replace_files(staging: Path, folder: Path, names: list[str], obsolete: set[str], kept: set[str]) -> None:
    """Swap the staged files in. The summary goes first and arrives last, so a folder that has one is complete."""
    with atomic_write(folder / JOURNAL) as file:
        file.write(json.dumps([*names, *obsolete, *kept]).encode())
    for name in sorted(obsolete, key=lambda name: name != SUMMARY):
        (folder / name).unlink()
        with contextlib.suppress(OSError):  # Only empty subfolders are removed.
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (staging / name).replace(folder / name)
    (folder / JOURNAL).unlink()


@contextlib.contextmanager
def adding_files(folder: Path, replacing: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a staging folder. Its files are then moved into `folder`, and added to the manifest if there is one.

    Args:
        replacing: The names of files that may be replaced although the manifest does not list them.
    """
    with _staging_folder(folder) as staging:
        yield staging
        manifest = read_manifest(folder)
        names = []
        for name in _files_in(staging):
            if find_conflict(folder, name, {*manifest, *replacing}):
                log.warning(f"{folder / name} was not written, because a file of yours has that name.")
            else:
                names.append(name)
        if (entries := read_summary(folder)) is not None:
            write_summary(folder, entries, {*manifest, *names})
        for name in names:
            (staging / name).replace(folder / name)
