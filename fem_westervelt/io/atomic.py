"""Atomic writes: a file is either replaced completely or left as it was."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..arrays import Array


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file, which replaces `path` if the block succeeds. Any OSError names `path`."""
    temporary = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    with atomic_write(path) as file:
        values = np.column_stack(list(columns.values()))
        np.savetxt(file, values, fmt="%.15g", delimiter=",", header=",".join(columns), comments="", encoding="utf-8")
