"""The output folder: one run at a time, and nothing in it lost."""

import contextlib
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
from ..atomic import writing
from ..cases.case import Case
from ..text import path_of
from .fields import pieces_written
from .files import SUMMARY, Result, summary, write_files, write_summary
from .manifest import JOURNAL, earlier_summary, is_good, listed, obstacle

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
    path_of(folder, "folder")

    def claim() -> None:
        stack.enter_context(claimed(Path(folder)))
        if not overwrite:
            refuse_earlier_results(Path(folder), "pass overwrite=True")

    def save() -> None:
        if (place := commit(result, Path(folder), case, beside_obstacles=False)) != Path(folder):
            log.warning(f"{folder} holds a finished result, so this unfinished one is in {place}.")

    with contextlib.ExitStack() as stack:
        on_root(comm, claim)
        with pieces_written(result, Path(folder), comm):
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


def refuse_earlier_results(folder: Path, remedy: str) -> None:
    if earlier_summary(folder) is not None:
        raise InputError(f"{folder}: already holds {SUMMARY} and its result. Choose another folder, or {remedy}.")


def refuse_obstacles(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse to write over an input, or over anything that no run of ours has listed."""
    ours, read = listed(folder), _identities(inputs)
    for name in names:
        if _identities([folder / name]) & read:
            raise InputError(f"{folder}: the result {name} would replace the case's own data; choose another folder.")
        if found := obstacle(folder, name, ours):
            raise InputError(
                f"{folder}: already holds {found}, which no earlier run has listed as its own. "
                "Move it, or choose another folder."
            )


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """The same for every name and link of a file."""
    return {(status.st_dev, status.st_ino) for status in (path.stat() for path in paths if path.exists())}


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    shutil.rmtree(folder / _STAGING, ignore_errors=True)
    try:
        (folder / _STAGING).mkdir()
        yield folder / _STAGING
    finally:
        shutil.rmtree(folder / _STAGING, ignore_errors=True)


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def commit(result: Result, folder: Path, case: Case | None, beside_obstacles: bool = True) -> Path:
    """Write all files aside, then move them in. Returns where: a folder within, if this one had too much to lose."""
    inputs, facts = case.inputs if case else (), summary(result, case)
    with _staging(folder) as staging:
        write_files(result, staging, case)
        names = [*_files_in(staging), SUMMARY]
        spare = "result" if is_good(facts) else "partial"
        places = (folder / (spare if number == 1 else f"{spare}-{number}") for number in itertools.count(1))
        for place in itertools.chain([folder], places):
            earlier = earlier_summary(place)
            if place != folder and (is_good(earlier) or (place.exists(follow_symlinks=False) and earlier is None)):
                continue
            if is_good(earlier) and not is_good(facts):
                continue
            try:
                refuse_obstacles(place, names, inputs)
                break
            except InputError:
                if not beside_obstacles:
                    raise
        read, ours = _identities(inputs), listed(place)
        kept = {name for name in ours if _identities([place / name]) & read}
        write_summary(staging, facts, sorted({*names, *kept} - {SUMMARY}), case)
        _exchange(staging, place, names, ours - kept, kept)
    return place


def _exchange(staging: Path, folder: Path, names: list[str], spent: set[str], kept: set[str]) -> None:
    """The summary leaves first and comes last, so it vouches for all."""
    with writing(folder / JOURNAL) as file:
        file.write(json.dumps([*names, *spent, *kept]).encode())
    for name in sorted(spent, key=lambda name: name != SUMMARY):
        (folder / name).unlink()
        with contextlib.suppress(OSError):
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (staging / name).replace(folder / name)
    (folder / JOURNAL).unlink()


@contextlib.contextmanager
def additions(folder: Path, replacing: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder to write into. Its files are then moved in, and listed if a result is there.

    Args:
        replacing: Names that may be replaced although they are not listed.
    """
    with _staging(folder) as staging:
        yield staging
        ours, facts, names = listed(folder), earlier_summary(folder), []
        for name in _files_in(staging):
            if obstacle(folder, name, {*ours, *replacing}):
                log.warning(f"{folder / name} was not written, because a file of yours has that name.")
            else:
                names.append(name)
        if facts is not None:
            with writing(folder / SUMMARY) as file:
                file.write(
                    json.dumps(facts | {"paths": sorted({*ours, *names} - {SUMMARY})}, indent=2).encode() + b"\n"
                )
        for name in names:
            (staging / name).replace(folder / name)
