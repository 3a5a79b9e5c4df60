"""A static scan of a Gmsh script for commands that do more than build a mesh. The script is not run."""

import re
from collections.abc import Iterator
from pathlib import Path

_SIDE_EFFECT_COMMANDS = {
    *("System", "SystemCall", "NonBlockingSystemCall", "OnelabRun", "ExternalProcess", "CommandLine", "Solver"),
    *("Save", "Print", "CreateDir", "DeleteFile", "RenameFile", "Plugin", "SendToServer", "LogFileName"),
}
_READ_COMMANDS = {"Include", "Merge", "MergeWithBoundingBox"}
_CAD_SUFFIXES = {".brep", ".step", ".stp", ".iges", ".igs", ".stl", ".STEP", ".STP", ".IGES", ".IGS", ".STL"}
_SCRIPT_SUFFIXES = {".geo", ".geo_unrolled", ".pos", ".opt", ".msh"}  # A .msh without its header is run as a script.
_MAX_SCRIPT_BYTES = 100_000_000

_COMMENT_OR_STRING = r"//[^\n]*|/\*.*?\*/|\"[^\"]*\"|'[^']*'"
_WORD = r"[A-Za-z_]\w*|[>;()]"
_FILE_ARGUMENT = re.compile(r"\s*(?:\"([^\"\0]*)\"|'([^'\0]*)')\s*;")
_MAX_ARGUMENT_LENGTH = 1000
# Gmsh skips a branch by searching its raw text, and it truncates a long string. So part of a comment or a string that
# matches this may be executed.
_MAY_BE_EXECUTED = re.compile(r"EndIf|EndFor|Else|Return|\0|^[\"'].{1000}", re.DOTALL)
_SHOWN_BEFORE, _SHOWN_LENGTH = 100, 500  # characters of a reported statement: before its command, and in all


def side_effects(path: Path) -> list[str]:
    """Return each statement that runs a program, writes a file or reads one that cannot be checked, with its line."""
    return list(dict.fromkeys(_scan_file(path.resolve(), set())))


def _scan_file(path: Path, visited: set[Path], merged: bool = True) -> Iterator[str]:
    """Yield the side effects of reading a file.

    An included file is always a script. Gmsh tells the kind of a `merged` file by its suffix and its first bytes, and
    also merges the file NAME.opt beside it.
    """
    if merged and (options := path.with_name(path.name + ".opt")).exists():
        yield from _scan_file(options, visited)
    has_known_suffix = path.suffix in _CAD_SUFFIXES or path.suffix.lower() in _SCRIPT_SUFFIXES
    if not path.is_file() or (merged and not has_known_suffix):
        yield f"{path}: is read, and cannot be checked"
        return
    with path.open("rb") as file:
        if merged and (path.suffix in _CAD_SUFFIXES or file.read(11) == b"$MeshFormat"):
            return
    if (location := path.parent.resolve() / path.name) in visited:
        return
    visited.add(location)
    if path.stat().st_size > _MAX_SCRIPT_BYTES:
        yield f"{path}: is too large to check"
        return
    yield from _scan_script(path, path.read_bytes().decode("latin-1"), visited)


def _scan_script(path: Path, text: str, visited: set[Path]) -> Iterator[str]:
    in_printf, previous = False, ""
    for token in _tokens(text):
        word = token[0]
        in_printf = word == "Printf" or (in_printf and word != ";")
        prints_to_file = in_printf and (previous, word) == (")", ">")
        end = token.end()
        if word in _READ_COMMANDS and (argument := _FILE_ARGUMENT.match(text, end, end + _MAX_ARGUMENT_LENGTH)):
            name = (argument[1] or argument[2] or "").encode("latin-1").decode(errors="surrogateescape")
            yield from _scan_file(path.parent / name, visited, merged=word != "Include")
        elif word in _SIDE_EFFECT_COMMANDS or word in _READ_COMMANDS or prints_to_file:
            yield f"{path.name}, {_quoted_statement(text, token.start())}"
        previous = word


def _tokens(text: str) -> list[re.Match[str]]:
    """Return the words and strings of a script. If Gmsh might run a comment or a string, all of them count as code."""
    tokens = list(re.finditer(f"{_COMMENT_OR_STRING}|{_WORD}", text, re.DOTALL | re.ASCII))
    if "\0" in text or any(token[0][0] in "/\"'" and _MAY_BE_EXECUTED.search(token[0]) for token in tokens):
        return list(re.finditer(_WORD, text, re.ASCII))
    return [token for token in tokens if not token[0].startswith("/")]


def _quoted_statement(text: str, position: int) -> str:
    """Return the line number and the text of the statement at a position, made safe to print."""
    line_start = text.rfind("\n", 0, position) + 1
    start = max(line_start, position - _SHOWN_BEFORE)
    statement = " ".join(text[start : start + _SHOWN_LENGTH].partition(";\n")[0].split())
    printable = "".join(letter if letter.isprintable() else "?" for letter in statement)
    line_number = text.count("\n", 0, line_start) + 1
    return f"line {line_number}: {printable}"
