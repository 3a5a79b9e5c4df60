"""Compiling this package's C files and forms once, safely beside other runs."""

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ...errors import ComputationError
from .toolchain import toolchain

_PACKAGE = Path(__file__).parents[2]


@functools.cache
def cache_folder() -> Path:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fem-westervelt"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except (OSError, RuntimeError):
        pass  # no home folder, as for an unnamed user in a container
    return Path(tempfile.mkdtemp(prefix="fem-westervelt-"))


@contextlib.contextmanager
def cache_lock() -> Iterator[None]:
    """Wait for other runs to finish compiling. The system frees the lock of a killed run."""
    with (cache_folder() / "lock").open("w") as file:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


@functools.cache
def library(source: str, *linked: Path, **constants: int) -> ctypes.CDLL:
    """Load a C file of this package, compiled for this processor with the given macros, and with other `part`s."""
    parts = [part(source, **constants), *linked]
    name = f"{Path(source).stem}-{_digest([path.name for path in parts])}.so"
    path = _built(name, "-shared", *map(str, parts), "-lm")
    try:
        code = ctypes.CDLL(str(path))
        fault = _disagreement(code, parts, constants.get("VECTOR_BYTES", toolchain().vector_bytes))
    except OSError as error:
        fault = str(error)
    if fault:
        for file in (path, *parts):
            file.unlink(missing_ok=True)
        part.cache_clear()
        raise ComputationError(
            f"the compiled code in {cache_folder()} cannot be used ({fault}). It has been removed; run again. "
            "If this recurs, set XDG_CACHE_HOME to another folder, or CC to gcc or clang."
        )
    return code


@functools.cache
def part(source: str, **constants: int) -> Path:
    """An object file. Libraries that share it compile it once.

    Its vectors are as wide as the processor allows, unless `VECTOR_BYTES` is among the macros.
    """
    name = Path(source).stem
    macros = {"PART": name, "VECTOR_BYTES": toolchain().vector_bytes} | constants
    flags = [f"-D{macro}={value}" for macro, value in macros.items()]
    key = _digest(((_PACKAGE / source).read_text(), _headers(), flags, toolchain()))
    return _built(f"{name}-{key}.o", *flags, "-c", str(_PACKAGE / source))


def require_layouts(code: ctypes.CDLL, source: str, **structs: ctypes.Structure) -> None:
    """Check that structs made in Python have the sizes of the C types that they are named after here."""
    for kind, struct in structs.items():
        if (size := _size_of(code, Path(source).stem, kind)) != ctypes.sizeof(struct):
            raise ComputationError(
                f"{kind} has {size} bytes in {source}, but {ctypes.sizeof(struct)} in Python. "
                "Install fem-westervelt again, and remove any flags from CC that change the layout of structs."
            )


def _disagreement(code: ctypes.CDLL, parts: list[Path], vector_bytes: int) -> str | None:
    """Describe the first type whose size differs between the parts of a library, if there is one."""
    names = [path.name.partition("-")[0] for path in parts]
    for name in names:
        if _size_of(code, name, "Lanes") != vector_bytes:
            return f"{name}.c was not compiled for vectors of {vector_bytes} bytes"
    for kind in re.findall(r"(?m)^EXPORT_SIZE\((\w+)\)", "".join(_headers())):
        if len({_size_of(code, name, kind) for name in names} - {None}) > 1:
            return f"its parts disagree on the size of {kind}"
    return None


def _size_of(code: ctypes.CDLL, part_name: str, kind: str) -> int | None:
    """Read what `EXPORT_SIZE` of lanes.h has recorded; None if that part does not know the type."""
    try:
        return ctypes.c_int64.in_dll(code, f"{part_name}_size_of_{kind}").value
    except ValueError:
        return None


@functools.cache
def _headers() -> list[str]:
    return [path.read_text() for path in sorted(_PACKAGE.rglob("*.h"))]


def _digest(inputs: object) -> str:
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:24]


def _built(name: str, *arguments: str) -> Path:
    """A file of the cache. It gets its name only once it is whole."""
    target = cache_folder() / name
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
            built = Path(scratch) / name
            toolchain().run(*arguments, "-o", str(built))
            built.replace(target)
    return target
