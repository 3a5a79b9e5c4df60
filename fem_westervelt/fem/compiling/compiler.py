"""Compiling this package's C files and forms once, safely beside other runs."""

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError

_PACKAGE = Path(__file__).parents[2]
_FLAGS = ["-O3", "-std=gnu11", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
_TUNINGS: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])  # the first that the compiler accepts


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


def c_compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC") or shutil.which("cc") or "gcc")
    if not shutil.which(command[0]):
        raise InputError(f"the C compiler '{command[0]}' was not found. Install gcc, or set CC to another.")
    return command


@functools.cache
def _processor() -> str:
    """What `-march=native` depends on: machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.platform()


@functools.cache
def library(source: str, *linked: Path, **constants: int) -> ctypes.CDLL:
    """Load a C file of this package, compiled for this processor with the given macros, and with other `part`s."""
    parts = [part(source, **constants), *linked]
    words = ["-shared", *map(str, parts), "-lm"]
    return ctypes.CDLL(str(_built(f"{Path(source).stem}-{_digest([own.name for own in parts])}.so", [words])))


@functools.cache
def part(source: str, **constants: int) -> Path:
    """An object file. Libraries that share it compile it once."""
    flags = [*_FLAGS, *(f"-D{name}={value}" for name, value in constants.items())]
    texts = [path.read_text() for path in [_PACKAGE / source, *sorted(_PACKAGE.rglob("*.h"))]]
    attempts = [[*flags, *tuning, "-c", str(_PACKAGE / source)] for tuning in _TUNINGS]
    return _built(f"{Path(source).stem}-{_digest((texts, flags, _processor()))}.o", attempts)


def _digest(inputs: object) -> str:
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:24]


def _built(name: str, attempts: list[list[str]]) -> Path:
    """A file of the cache, made with the first of these lists of arguments that the compiler accepts."""
    target = cache_folder() / name
    if target.exists():
        return target
    with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
        built = Path(scratch) / name
        for words in attempts:
            outcome = subprocess.run([*c_compiler(), *words, "-o", built], capture_output=True, text=True, check=False)
            if outcome.returncode == 0:
                return built.replace(target)
    raise InputError(f"the C compiler failed; set CC to gcc or clang. It said: {outcome.stderr[-600:]}")
