"""What a Gmsh script would do besides drawing, found without running it."""

import re
from collections.abc import Iterator
from pathlib import Path

_ACTIVE = {
    *("System", "SystemCall", "NonBlockingSystemCall", "OnelabRun", "ExternalProcess", "CommandLine", "Solver"),
    *("Save", "Print", "CreateDir", "DeleteFile", "RenameFile", "Plugin", "SendToServer", "LogFileName"),
}
_READING = {"Include", "Merge", "MergeWithBoundingBox"}
_DRAWINGS = {".brep", ".step", ".stp", ".iges", ".igs", ".stl", ".STEP", ".STP", ".IGES", ".IGS", ".STL"}
_SCRIPTS = {".geo", ".geo_unrolled", ".pos", ".opt", ".msh"}  # a .msh without its header is run as a script
_INERT = r"//[^\n]*|/\*.*?\*/|\"[^\"]*\"|'[^']*'"
_WORD = r"[A-Za-z_]\w*|[>;()]"
# Gmsh skips a branch by its raw text, and cuts a long string short. Then a comment or a string is not inert.
_NOT_INERT = re.compile(r"EndIf|EndFor|Else|Return|\0|^[\"'].{1000}", re.DOTALL)
_LARGEST = 100_000_000


def side_effects(path: Path) -> list[str]:
    """Each line that runs a program, writes a file or reads one that cannot be checked, with its place."""
    return list(dict.fromkeys(_in_file(path.resolve(), set())))


def _in_file(path: Path, seen: set[Path], merged: bool = True) -> Iterator[str]:
    """Gmsh tells a `merged` file's kind by its name and its start, and also merges NAME.opt."""
    if merged and (options := path.with_name(path.name + ".opt")).exists():
        yield from _in_file(options, seen)
    if not path.is_file() or (merged and path.suffix not in _DRAWINGS and path.suffix.lower() not in _SCRIPTS):
        yield f"{path}: is read, and cannot be checked"
        return
    with path.open("rb") as file:
        if merged and (path.suffix in _DRAWINGS or file.read(11) == b"$MeshFormat"):
            return
    if (place := path.parent.resolve() / path.name) in seen:
        return
    seen.add(place)
    if path.stat().st_size > _LARGEST:
        yield f"{path}: is too large to check"
        return
    yield from _in_script(path, path.read_bytes().decode("latin-1"), seen)


def _in_script(path: Path, text: str, seen: set[Path]) -> Iterator[str]:
    tokens = list(re.finditer(f"{_INERT}|{_WORD}", text, re.DOTALL | re.ASCII))
    if "\0" in text or any(token[0][0] in "/\"'" and _NOT_INERT.search(token[0]) for token in tokens):
        tokens = list(re.finditer(_WORD, text, re.ASCII))
    tokens = [token for token in tokens if token[0][0] != "/"]
    printing, before = False, ""
    for token in tokens:
        word = token[0]
        printing = word == "Printf" or (printing and word != ";")
        named = (
            re.match(r"\s*(?:\"([^\"\0]*)\"|'([^'\0]*)')\s*;", text[token.end() :][:1000]) if word in _READING else None
        )
        if named:
            name = (named[1] or named[2] or "").encode("latin-1").decode(errors="surrogateescape")
            yield from _in_file(path.parent / name, seen, merged=word != "Include")
        elif word in _ACTIVE or word in _READING or (printing and (before, word) == (")", ">")):
            start = text.rfind("\n", 0, token.start()) + 1
            statement = " ".join(text[max(start, token.start() - 100) :][:500].partition(";\n")[0].split())
            shown = "".join(letter if letter.isprintable() else "?" for letter in statement)
            yield f"{path.name}, line {text.count(chr(10), 0, start) + 1}: {shown}"
        before = word
