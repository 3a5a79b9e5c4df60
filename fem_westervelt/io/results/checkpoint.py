"""Keeping the progress of a long run in a folder."""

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
from ...models.finite_element.checkpoints import FOREIGN
from ...parallel import WORLD, Communicator, on_all, on_any, on_root
from ..atomic import writing
from ..text import path_of

FORMAT_VERSION = 3
_IDENTITY = "identity.json"
_PARTS = "*.checkpoint.npz"


class Checkpoint:
    """Give this to `simulate` or `reconstruct`; give it again to carry on after an interruption.

    Args:
        interval: Seconds between a simulation's saves, stretched so that saving takes under 5 % of the time.
        resume: False starts afresh, and replaces the checkpoint in the folder at the first save.
    """

    origin = ""  # the case file, by which a command finds its own unfinished run

    def __init__(self, folder: str | os.PathLike[str], interval: float = 10.0, resume: bool = True) -> None:
        self.folder, self._interval, self._resume = path_of(folder, "folder"), interval, resume
        self._comm, self._stop = WORLD, False
        self.version: int | None = None

    def interrupt(self) -> None:
        """Ask the run to save and raise KeyboardInterrupt after its current step. Safe in a signal handler."""
        self._stop = True

    def exists(self) -> bool:
        """A damaged checkpoint counts; someone else's file of the same name does not."""
        return "problem" in self._stored() or ((self.folder / _IDENTITY).exists() and any(self.folder.glob(_PARTS)))

    def stored_origin(self) -> str | None:
        return self._stored().get("case")

    def _stored(self) -> dict[str, Any]:
        with contextlib.suppress(OSError, ValueError, TypeError):
            stored = dict(json.loads((self.folder / _IDENTITY).read_text()))
            return stored if "format_version" in stored else {}
        return {}

    def remove(self) -> None:
        """Delete the checkpoint's own files, and its folder if that leaves it empty."""
        for pattern in (_PARTS, f".{_PARTS}.partial", _IDENTITY) if self.exists() else ():
            for path in self.folder.glob(pattern):
                path.unlink()
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()

    def open(self, fingerprint: str, comm: Communicator) -> None:
        self._comm, self._next_save = comm, time.monotonic() + self._interval
        self._identity = {"format_version": FORMAT_VERSION, "ranks": comm.size, "problem": fingerprint}
        self.version = on_root(comm, self._stored_version)
        self._ours = self.version is not None

    def _stored_version(self) -> int | None:
        if self.folder.is_file() or ((self.folder / _IDENTITY).exists() and not self.exists()):
            raise InputError(f"{self.folder}: a file of yours stands where the checkpoint goes; choose another folder.")
        if not (self._resume and self.exists()):
            return None
        if not (stored := self._stored()):
            raise InputError(f"{self.folder}: the checkpoint is damaged; start afresh.")
        if stored["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{self.folder}: the checkpoint was made by a newer release; upgrade, or start afresh.")
        if stored.get("problem") != self._identity["problem"]:
            raise InputError(
                f"{self.folder}: the checkpoint belongs to another case or other data; restore them, or start afresh."
            )
        if stored["format_version"] == 1 and stored.get("ranks") != self._comm.size:
            raise InputError(
                f"{self.folder}: the checkpoint was made on {stored.get('ranks')} rank(s); resume on as many."
            )
        return int(stored["format_version"])

    def predates(self, version: int) -> bool:
        return self.version is not None and self.version < version

    def _path(self, *words: object) -> Path:
        return self.folder / f"{'.'.join(map(str, words))}.checkpoint.npz"

    def _read(self, path: Path, prefix: str) -> dict[str, Array]:
        try:
            with np.load(path) as archive:
                return {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}
        except (zipfile.BadZipFile, ValueError, EOFError, FileNotFoundError):
            raise InputError(f"{path}: the checkpoint is damaged; delete this file, and resume again.") from None

    def _part(self, name: str, index: dict[str, Array], rank: int) -> dict[str, Array]:
        path = self._path(name, index["generation"], rank) if "generation" in index else self._path(name)
        return self._read(path, f"{rank}.")

    def _index(self, name: str) -> dict[str, Array]:
        return {"ranks": np.array(self._comm.size)} | self._read(self._path(name), "index.")

    def load(self, name: str) -> dict[str, Array] | None:
        def read() -> dict[str, Array]:
            if (index := self._index(name))["ranks"] == self._comm.size:
                return self._part(name, index, self._comm.rank)
            return next(filter(None, self.parts(name)), {}) | {FOREIGN: index["ranks"]}

        return on_all(self._comm, read) if self._ours and on_root(self._comm, self._path(name).exists) else None

    def parts(self, name: str) -> Iterator[dict[str, Array]]:
        index = self._index(name)
        return (self._part(name, index, rank) for rank in range(int(index["ranks"])))

    def save(self, name: str, arrays: dict[str, Array], apart: bool = False) -> None:
        start, comm = time.monotonic(), self._comm
        index: dict[str, Any] = {"index.ranks": comm.size}
        own: dict[str, Any] = {f"{comm.rank}.{key}": array for key, array in arrays.items()}

        def begin() -> int:
            if not self._ours:
                self.remove()
                with writing(self.folder / _IDENTITY) as file:
                    file.write(json.dumps(self._identity | {"case": self.origin}).encode())
            return time.time_ns()

        def write(path: Path, contents: dict[str, Any]) -> None:
            with writing(path) as file:
                np.savez(file, **contents)

        def finish() -> None:
            """The ranks' files count only once this one names them, so a run may be killed at any time."""
            write(self._path(name), index)
            for path in self.folder.glob(f"{name}.*.*.checkpoint.npz") if apart else ():
                if not path.name.startswith(f"{name}.{generation}."):
                    path.unlink()

        generation = on_root(comm, begin)
        if apart and comm.size > 1:
            index["index.generation"] = generation
            on_all(comm, lambda: write(self._path(name, generation, comm.rank), own))
        else:
            index |= {
                key: array
                for part in (comm.gather(own) if comm.size > 1 else [own]) or ()
                for key, array in part.items()
            }
        on_root(comm, finish)
        self._ours, now = True, time.monotonic()
        self._next_save = now + max(self._interval, 20 * (now - start))

    def due(self) -> bool:
        return on_any(self._comm, self._stop or time.monotonic() >= self._next_save)

    def interrupted(self) -> bool:
        return on_any(self._comm, self._stop)
