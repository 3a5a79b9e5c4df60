"""Saving the progress of a long run in a folder, and resuming from it.

`identity.json` says which problem and format the folder belongs to. Each named set of arrays is a file
`NAME.checkpoint.npz`, with the keys `RANK.KEY`. If the ranks write apart, that file only names their generation, and
their arrays are in `NAME.GENERATION.RANK.checkpoint.npz`.
"""

import contextlib
import json
import os
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...models.finite_element.checkpoints import SAVED_RANK_COUNT
from ...models.finite_element.discrete import DiscreteModel
from ...models.finite_element.preparation import build, prepare
from ...parallel import WORLD, Communicator, any_rank, on_each_rank, on_root
from ...physics.problem import Problem
from ...planning.plan import Plan, Requirements
from ..atomic import atomic_write
from ..text import as_path
from . import version_1

FORMAT_VERSION = 3
_IDENTITY_FILE = "identity.json"
_ARRAY_FILES = "*.checkpoint.npz"
_WAIT_PER_SAVE = 20  # The next save waits this many times as long as the last took, so saving costs under 5 %.


class Checkpoint:
    """Give this to `simulate` or `reconstruct`; give it again to carry on after an interruption.

    The methods that a run calls are described in the protocol `Checkpoints`.

    Args:
        interval: Seconds between a simulation's saves, stretched so that saving takes under 5 % of the time.
        resume: False starts afresh, and replaces the checkpoint in the folder at the first save.

    Attributes:
        origin: The case file, by which a command recognises its own unfinished run.
        version: The version of the format that is being resumed, or None when starting afresh.
    """

    origin = ""

    def __init__(self, folder: str | os.PathLike[str], interval: float = 10.0, resume: bool = True) -> None:
        self.folder = as_path(folder, "folder")
        self._interval, self._resume = interval, resume
        self._comm = WORLD
        self._is_interrupted = False
        self.version: int | None = None

    def interrupt(self) -> None:
        """Ask the run to save and raise KeyboardInterrupt after its current step. This is safe in a signal handler."""
        self._is_interrupted = True

    def exists(self) -> bool:
        """Return whether the folder holds a checkpoint. A damaged one counts, but a user's identity.json does not."""
        if "problem" in self._stored_identity():
            return True
        return (self.folder / _IDENTITY_FILE).exists() and any(self.folder.glob(_ARRAY_FILES))

    def stored_origin(self) -> str | None:
        return self._stored_identity().get("case")

    def remove(self) -> None:
        """Delete the checkpoint's own files, and its folder if that leaves it empty."""
        if self.exists():
            for pattern in (_ARRAY_FILES, f".{_ARRAY_FILES}.partial", _IDENTITY_FILE):
                for path in self.folder.glob(pattern):
                    path.unlink()
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()

    def open(self, fingerprint: str, comm: Communicator) -> None:
        self._comm = comm
        self._next_save = time.monotonic() + self._interval
        self._identity = {"format_version": FORMAT_VERSION, "ranks": comm.size, "problem": fingerprint}
        self.version = on_root(comm, self._resumable_version)
        self._holds_this_run = self.version is not None

    def predates(self, version: int) -> bool:
        return self.version is not None and self.version < version

    def prepare_model(
        self, problem: Problem, requirements: Requirements, comm: Communicator, stored: dict[str, Array] | None
    ) -> DiscreteModel:
        if self.version == 1:
            return version_1.prepared_model(problem, requirements, comm, stored)
        return prepare(problem, requirements, comm)

    def build_model(self, problem: Problem, plan: Plan, comm: Communicator) -> DiscreteModel:
        return version_1.rebuilt_model(problem, plan, comm) if self.version == 1 else build(problem, plan, comm)

    def load(self, name: str) -> dict[str, Array] | None:
        if not (self._holds_this_run and on_root(self._comm, self._path(name).exists)):
            return None

        def read() -> dict[str, Array]:
            index = self._read_index(name)
            if index["ranks"] == self._comm.size:
                return self._read_part(name, index, self._comm.rank)
            return next(filter(None, self.parts(name)), {}) | {SAVED_RANK_COUNT: index["ranks"]}

        return on_each_rank(self._comm, read)

    def parts(self, name: str) -> Iterator[dict[str, Array]]:
        index = self._read_index(name)
        return (self._read_part(name, index, rank) for rank in range(int(index["ranks"])))

    def save(self, name: str, arrays: dict[str, Array], apart: bool = False) -> None:
        comm = self._comm
        start = time.monotonic()
        generation = on_root(comm, self._begin_generation)
        part = {f"{comm.rank}.{key}": array for key, array in arrays.items()}
        contents: dict[str, Any] = {"index.ranks": comm.size}
        if comm.size == 1:
            contents |= part
        elif apart:
            contents["index.generation"] = generation
            on_each_rank(comm, lambda: _write(self._path(name, generation, comm.rank), part))
        else:
            for gathered in comm.gather(part) or ():
                contents |= gathered

        def commit() -> None:
            # The ranks' files count only once this one names their generation, so a run may be killed at any time.
            _write(self._path(name), contents)
            if apart:
                for path in self.folder.glob(f"{name}.*.*.checkpoint.npz"):
                    if not path.name.startswith(f"{name}.{generation}."):
                        path.unlink()

        on_root(comm, commit)
        self._holds_this_run = True
        now = time.monotonic()
        self._next_save = now + max(self._interval, _WAIT_PER_SAVE * (now - start))

    def due(self) -> bool:
        return any_rank(self._comm, self._is_interrupted or time.monotonic() >= self._next_save)

    def interrupted(self) -> bool:
        return any_rank(self._comm, self._is_interrupted)

    def _stored_identity(self) -> dict[str, Any]:
        """Return the contents of identity.json, or nothing if it is missing, damaged or not a checkpoint's."""
        with contextlib.suppress(OSError, ValueError, TypeError):
            stored = dict(json.loads((self.folder / _IDENTITY_FILE).read_text()))
            return stored if "format_version" in stored else {}
        return {}

    def _resumable_version(self) -> int | None:
        """Return the version of the stored checkpoint, or None to start afresh. Refuse one that cannot be resumed."""
        if self.folder.is_file() or ((self.folder / _IDENTITY_FILE).exists() and not self.exists()):
            raise InputError(f"{self.folder}: a file of yours stands where the checkpoint goes; choose another folder.")
        if not (self._resume and self.exists()):
            return None
        if not (stored := self._stored_identity()):
            raise InputError(f"{self.folder}: the checkpoint is damaged; start afresh.")
        if stored["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{self.folder}: the checkpoint was made by a newer release; upgrade, or start afresh.")
        if stored.get("problem") != self._identity["problem"]:
            raise InputError(
                f"{self.folder}: the checkpoint belongs to another case or other data; restore them, or start afresh."
            )
        version_1.check_ranks(stored, self.folder, self._comm)
        return int(stored["format_version"])

    def _begin_generation(self) -> int:
        """Replace another run's checkpoint by this run's identity, if need be, and return a new generation number."""
        if not self._holds_this_run:
            self.remove()
            with atomic_write(self.folder / _IDENTITY_FILE) as file:
                file.write(json.dumps(self._identity | {"case": self.origin}).encode())
        return time.time_ns()

    def _path(self, *words: object) -> Path:
        return self.folder / f"{'.'.join(map(str, words))}.checkpoint.npz"

    def _read_index(self, name: str) -> dict[str, Array]:
        return {"ranks": np.array(self._comm.size)} | _read(self._path(name), "index.")

    def _read_part(self, name: str, index: dict[str, Array], rank: int) -> dict[str, Array]:
        path = self._path(name, index["generation"], rank) if "generation" in index else self._path(name)
        return _read(path, f"{rank}.")


def _read(path: Path, prefix: str) -> dict[str, Array]:
    try:
        with np.load(path) as archive:
            return {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}
    except (zipfile.BadZipFile, ValueError, EOFError, FileNotFoundError):
        raise InputError(f"{path}: the checkpoint is damaged; delete this file, and resume again.") from None


def _write(path: Path, contents: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        np.savez(file, **contents)
