"""Choose the C compiler and its flags for this processor once, so that all object files of a library match."""

import contextlib
import functools
import os
import platform
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass

from ...errors import ComputationError, InputError

COMPILER_KILLED = "the C compiler was killed, by an interrupt or for want of memory. Its work was discarded; run again."

_FLAGS = ("-O3", "-std=gnu11", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd")
_TUNINGS = (("-march=native",), ("-mcpu=native",), ())  # the first that the compiler accepts is used
_VECTOR_BYTES_BY_MACRO = {"__AVX512F__": 64, "__AVX__": 32}
# When one of its passes is killed, the compiler's driver survives and exits with an ordinary status.
_KILLED_PASS = re.compile(r"signal terminated program|due to signal|\bKilled\b|out of memory|memory exhausted")


@dataclass(frozen=True)
class Toolchain:
    """All that an object file depends on, apart from its source. The `repr` is part of the cache key.

    Attributes:
        command: The compiler with its flags.
        macros: What the compiler predefines under these flags, which includes its version and the instruction sets.
        processor: The processor's features, because different machines may share a home folder.
    """

    command: tuple[str, ...]
    macros: tuple[str, ...]
    processor: str

    @property
    def vector_bytes(self) -> int:
        """The size of the widest vector register that this compiler can use here."""
        defined = {words[1] for words in map(str.split, self.macros) if len(words) > 1}
        return max((size for macro, size in _VECTOR_BYTES_BY_MACRO.items() if macro in defined), default=16)

    def run(self, *arguments: str) -> None:
        outcome = _run_compiler([*self.command, *arguments])
        if outcome.returncode:
            raise _compiler_error(outcome)


def c_compiler() -> list[str]:
    """Return the command that CC names, or else the system's compiler."""
    command = shlex.split(os.environ.get("CC", "").strip() or shutil.which("cc") or "gcc")
    if not shutil.which(command[0]):
        raise InputError(f"the C compiler '{command[0]}' was not found. Install gcc, or set CC to another.")
    return command


@functools.cache
def toolchain() -> Toolchain:
    """Return the toolchain. Flags are tried on an empty file, so no later failure is mistaken for a refused flag."""
    for tuning in _TUNINGS:
        command = (*c_compiler(), *_FLAGS, *tuning)
        outcome = _run_compiler([*command, "-dM", "-E", "-x", "c", os.devnull])
        if outcome.returncode == 0:
            return Toolchain(command, tuple(sorted(outcome.stdout.splitlines())), _processor_features())
    raise _compiler_error(outcome)


def _run_compiler(command: list[str]) -> subprocess.CompletedProcess[str]:
    """Run the compiler and return its outcome, which may be a failure. Raise `ComputationError` if it was killed."""
    in_english = os.environ | {"LC_ALL": "C"}
    outcome = subprocess.run(command, capture_output=True, text=True, errors="replace", env=in_english, check=False)
    # A shell that wraps the compiler reports a signal as 128 plus its number.
    signalled = not 0 <= outcome.returncode < 128
    if signalled or (outcome.returncode and _KILLED_PASS.search(outcome.stderr)):
        raise ComputationError(COMPILER_KILLED)
    return outcome


def _compiler_error(outcome: subprocess.CompletedProcess[str]) -> InputError:
    return InputError(f"the C compiler failed; set CC to gcc or clang. It said: {outcome.stderr[-600:]}")


def _processor_features() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.platform()
