"""The declarations that Python shares with C, collected from the C files themselves.

A struct or a function whose line begins with `EXPORTED` is handed to cffi as it is written there. So each layout and
each signature is stated once. The names must be unique within the package.
"""

import functools
import os
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[2]

# These types depend on how a library is compiled, so Python sees them only behind pointers.
_NUMBER_TYPES = "typedef struct Real Real; typedef Real Lanes, Value;"
_INCLUDE = re.compile(r'^#include "(.+)"', re.MULTILINE)
_EXPORTED = re.compile(r"^EXPORTED (typedef struct \{.*?^\} \w+|[^{]+\))", re.MULTILINE | re.DOTALL)


@functools.cache
def c_sources() -> dict[Path, str]:
    """Return the text of every C file and header of the package, each after the headers that it includes."""
    sources: dict[Path, str] = {}

    def add(path: Path) -> None:
        if path not in sources:
            text = path.read_text(encoding="utf-8")
            for header in _INCLUDE.findall(text):
                add(Path(os.path.normpath(path.parent / header)))
            sources[path] = text

    for path in sorted(PACKAGE.rglob("*.[ch]")):
        add(path)
    return sources


def exported_declarations() -> str:
    """Return the C declarations of all exported structs and functions, and of the type sizes of lanes.h."""
    declarations = [_NUMBER_TYPES]
    for path, text in c_sources().items():
        declarations += [f"{declaration};" for declaration in _EXPORTED.findall(text)]
        if path.suffix == ".c":
            declarations.append(f"extern const int64_t {path.stem}_type_sizes[3];")
    return "\n".join(declarations)
