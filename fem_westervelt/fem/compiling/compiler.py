"""Compile the package's C files on first use, into a cache that simultaneous runs can share."""

import contextlib
import fcntl
import functools
import hashlib
import io
import os
import runpy
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cffi

from ...errors import ComputationError
from .declarations import PACKAGE, c_sources, exported_declarations
from .toolchain import toolchain

type Library = Any  # a loaded shared library, whose attributes are its exported functions


@functools.cache
def cache_folder() -> Path:
    """Return the folder for compiled code and forms, which is a temporary one if the user's cache is not writable."""
    # There may be no home folder, as for an unnamed user in a container.
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fem-westervelt"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.mkdtemp(prefix="fem-westervelt-"))


@contextlib.contextmanager
def cache_lock() -> Iterator[None]:
    """Wait for other runs to finish compiling. The operating system frees the lock of a killed run."""
    with (cache_folder() / "lock").open("w") as file:
        with contextlib.suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


@functools.cache
def c_interface() -> Any:
    """Return the cffi `FFI` object that knows the exported structs and functions. It is parsed once, and cached."""
    declarations = exported_declarations()

    def parse(target: str) -> None:
        parser = cffi.FFI()
        parser.cdef(declarations)
        parser.set_source("interface", None)
        with contextlib.redirect_stdout(io.StringIO()):  # cffi announces the file that it writes.
            parser.emit_python_code(target)

    module = _cached_file(f"interface-{_digest((declarations, cffi.__version__))}.py", parse)
    return runpy.run_path(str(module))["ffi"]


@functools.cache
def load_library(source: str, *linked: Path, **macros: int) -> Library:
    """Compile a C file for this processor with the given macros, link it with further object files, and load it.

    `source` is a path within the package.
    """
    objects = [compile_object(source, **macros), *linked]
    path = _cached_file(
        f"{Path(source).stem}-{_digest([file.name for file in objects])}.so",
        lambda target: toolchain().run("-shared", *map(str, objects), "-lm", "-o", target),
    )
    interface = c_interface()
    try:
        library = interface.dlopen(str(path))
        fault = _type_mismatch(library, objects, macros.get("VECTOR_BYTES", toolchain().vector_bytes))
    except (OSError, interface.error) as error:
        fault = str(error)
    if fault:
        for file in (path, *objects):
            file.unlink(missing_ok=True)
        compile_object.cache_clear()
        raise ComputationError(
            f"the compiled code in {cache_folder()} cannot be used ({fault}). It has been removed; run again. "
            "If this recurs, set XDG_CACHE_HOME to another folder, or CC to gcc or clang."
        )
    return library


@functools.cache
def compile_object(source: str, **macros: int) -> Path:
    """Return the object file of a C file. Its vectors are the processor's widest, unless `VECTOR_BYTES` is given."""
    path = PACKAGE / source
    definitions = {"FILE_STEM": path.stem, "VECTOR_BYTES": toolchain().vector_bytes} | macros
    flags = [f"-D{name}={value}" for name, value in definitions.items()]
    texts = [text for file, text in c_sources().items() if file == path or file.suffix == ".h"]
    return _cached_file(
        f"{path.stem}-{_digest((texts, flags, toolchain()))}.o",
        lambda target: toolchain().run(*flags, "-c", str(path), "-o", target),
    )


def _type_mismatch(library: Library, objects: list[Path], vector_bytes: int) -> str | None:
    """Describe a number type of lanes.h whose size differs between the object files of a library, if there is one."""
    stems = [file.name.partition("-")[0] for file in objects]
    lanes, reals, values = zip(*(getattr(library, f"{stem}_type_sizes") for stem in stems), strict=True)
    for stem, size in zip(stems, lanes, strict=True):
        if size != vector_bytes:
            return f"{stem}.c was not compiled for vectors of {vector_bytes} bytes"
    for type_name, sizes in (("Real", reals), ("Value", values)):
        if len(set(sizes)) > 1:
            return f"its parts disagree on the size of {type_name}"
    return None


def _digest(inputs: object) -> str:
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:24]


def _cached_file(name: str, write: Callable[[str], None]) -> Path:
    """Return a file of the cache. A missing one is written to a temporary path, and renamed once it is complete."""
    target = cache_folder() / name
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
            temporary = Path(scratch) / name
            write(str(temporary))
            temporary.replace(target)
    return target
