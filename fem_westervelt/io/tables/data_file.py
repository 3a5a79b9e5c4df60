"""A data file, with the views of it that the readers of different formats need."""

from functools import cached_property
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..text import decode
from .arrays import table_from_arrays
from .containers import NPY_MAGIC, ZIP_MAGIC, read_arrays, read_table
from .table import Table, parse_table

_HEAD_BYTES = 8192


class DataFile:
    """A file of unknown format. Each view is computed at most once, however many readers try the file.

    Attributes:
        head: The first bytes, by which most formats are recognised.
    """

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path, self.sheet = path, sheet
        with path.open("rb") as file:
            self.head = file.read(_HEAD_BYTES)

    @cached_property
    def head_text(self) -> str:
        """The first bytes decoded as text, or "" for a binary file."""
        if self.head.startswith((ZIP_MAGIC, NPY_MAGIC, b"MATLAB")):
            return ""
        try:
            return decode(self.head)
        except InputError:
            return ""

    @cached_property
    def arrays(self) -> dict[str, Any] | None:
        """The nested arrays of a NumPy, MATLAB or HDF5 file, or None for any other file."""
        return None if self.sheet is not None else read_arrays(self.path)

    @cached_property
    def table(self) -> Table:
        return read_table(self.path, self.sheet) if self.arrays is None else table_from_arrays(self.arrays)

    def table_below(self, header_lines: int) -> Table:
        """Parse the text below a header. The header is blanked, so that errors name the file's line numbers."""
        return parse_table("\n" * header_lines + decode(self.path.read_bytes()).split("\n", header_lines)[-1])
