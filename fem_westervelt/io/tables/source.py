"""A file of numbers, looked at in whichever way a reader needs, each way at most once."""

import contextlib
from functools import cached_property
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..text import decode
from .arrays import table_of_arrays
from .containers import read_arrays, read_table
from .table import Table, parse_table

_HEAD = 8192  # bytes


class Source:
    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path, self.sheet = path, sheet
        with path.open("rb") as file:
            self.head = file.read(_HEAD)

    @cached_property
    def text(self) -> str:
        """The start of a text file, and nothing of any other."""
        with contextlib.suppress(InputError):
            return "" if self.head.startswith((b"PK\x03\x04", b"MATLAB", b"\x93NUMPY")) else decode(self.head)
        return ""

    @cached_property
    def arrays(self) -> dict[str, Any] | None:
        """Those of a NumPy, MATLAB or HDF5 file."""
        return None if self.sheet is not None else read_arrays(self.path)

    @cached_property
    def table(self) -> Table:
        return read_table(self.path, self.sheet) if self.arrays is None else table_of_arrays(self.arrays)

    def table_below(self, lines: int) -> Table:
        """Of the text after so many lines, which keep their numbers."""
        return parse_table("\n" * lines + decode(self.path.read_bytes()).split("\n", lines)[-1])
