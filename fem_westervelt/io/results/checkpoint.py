"""Keeping the progress of a long run in a folder."""

import contextlib
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import WORLD, Communicator, largest, on_root
from ..atomic import writing

FORMAT_VERSION = 2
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
        self.folder, self._interval, self._resume = Path(folder), interval, resume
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
        reasons = {
            "format_version": "was made by a newer release; upgrade",
            "ranks": f"was made on {stored.get('ranks')} rank(s); resume on as many",
            "problem": "belongs to another case or other data; restore them",
        }
        for key, reason in reasons.items():
            if stored.get(key) != self._identity[key] and (key, stored.get(key)) != ("format_version", 1):
                raise InputError(f"{self.folder}: the checkpoint {reason}, or start afresh.")
        return int(stored["format_version"])

    def load(self, name: str) -> dict[str, Array] | None:
        path = self.folder / f"{name}.checkpoint.npz"
        if not (self._ours and on_root(self._comm, path.exists)):
            return None
        parts: list[dict[str, Array]] = [{} for _ in range(self._comm.size)]

        def read() -> None:
            try:
                with np.load(path) as archive:
                    for key, array in archive.items():
                        rank, _, own = key.partition(".")
                        parts[int(rank)][own] = array
            except (zipfile.BadZipFile, ValueError, EOFError):
                raise InputError(f"{path}: the checkpoint is damaged; delete this file, and resume again.") from None

        on_root(self._comm, read)
        return self._comm.scatter(parts) if self._comm.size > 1 else parts[0]

    def save(self, name: str, arrays: dict[str, Array]) -> None:
        start = time.monotonic()
        parts: list[dict[str, Any]] = self._comm.gather(arrays) if self._comm.size > 1 else [arrays]

        def write() -> None:
            if not self._ours:
                self.remove()
                with writing(self.folder / _IDENTITY) as file:
                    file.write(json.dumps(self._identity | {"case": self.origin}).encode())
            with writing(self.folder / f"{name}.checkpoint.npz") as file:
                np.savez(
                    file,
                    **{f"{rank}.{key}": array for rank, part in enumerate(parts) for key, array in part.items()},
                )

        on_root(self._comm, write)
        self._ours, now = True, time.monotonic()
        self._next_save = now + max(self._interval, 20 * (now - start))

    def due(self) -> bool:
        return largest(self._comm, self._stop or time.monotonic() >= self._next_save)

    def interrupted(self) -> bool:
        return largest(self._comm, self._stop)
