"""Any supported file as a `Table`: text, NumPy, MATLAB, HDF5 or Excel."""

import contextlib
import functools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, choices
from ..text import MAX_DATA_BYTES, decode, plain_text
from ..workers import read_hdf5
from .arrays import table_of_arrays
from .table import Table, parse_table

_ZIP = b"PK\x03\x04"


def read_table(path: Path, sheet: str | None = None) -> Table:
    """The kind of file is told by its content, not by its name."""
    with _undamaged():
        if _is_workbook(path):
            return parse_table(plain_text(_sheet_as_text(path, sheet)))
    if sheet is not None:
        raise InputError("sheet applies only to .xlsx files; remove it.")
    arrays = read_arrays(path)
    if arrays is None:
        return parse_table(decode(path.read_bytes()))
    table = table_of_arrays(arrays)
    for name, complaint in table.left_out.items():  # only a trace's reader can warn of them
        raise InputError(f"the array '{name}' {complaint}")
    return table


def read_arrays(path: Path, mapped: bool = False) -> dict[str, Any] | None:
    """Nested, by name; None if the file is text or a workbook. With `mapped`, a .npy file stays on the disk."""
    magic = _magic(path)
    with _undamaged():
        if magic.startswith(_ZIP) and not _is_workbook(path):
            with np.load(path, allow_pickle=False) as archive:
                return _plain_members(archive)
        if magic.startswith(b"\x93NUMPY"):
            return {"": (np.asarray if mapped else np.array)(np.load(path, mmap_mode="r", allow_pickle=False))}
        if magic.startswith((b"MATLAB 7.3", b"\x89HDF")):
            return _nested(read_hdf5(path))
        if magic.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            from scipy.io import loadmat

            return dict(loadmat(path, simplify_cells=True))
    return None


def _plain_members(archive: Any) -> dict[str, Array]:
    """The arrays of a .npz file. Python objects beside them, such as a dictionary of notes, are never unpickled."""
    arrays = {}
    for name in archive:
        try:
            arrays[name] = archive[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
    return arrays


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _is_workbook(path: Path) -> bool:
    return _magic(path).startswith(_ZIP) and "xl/workbook.xml" in _members(path)


@contextlib.contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"is damaged, or holds more than plain numbers ({error!s:.100}); export it again.") from None


def _nested(by_path: dict[str, Array]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for path, array in by_path.items():
        *groups, name = path[1:].split("/")
        inner = functools.reduce(lambda outer, group: outer.setdefault(group, {}), groups, tree)
        inner[name] = array.item() if array.size == 1 and not array.dtype.names else array
    return tree


def _members(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_DATA_BYTES:
            raise InputError(
                f"unpacks to more than the limit of {MAX_DATA_BYTES / 1e6:g} MB; export only what you need."
            )
        return archive.namelist()


def _sheet_as_text(path: Path, sheet: str | None) -> str:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"has no sheet '{sheet}'. {choices(sheet, book.sheetnames)}")
        texts = {}
        for page in [book[sheet]] if sheet else book.worksheets:
            page.reset_dimensions()  # some programs state them wrongly
            rows = [["" if cell is None else " ".join(str(cell).split()) for cell in row] for row in page.values]
            # Text that was pasted in without being split still has its own separators.
            separator = ";" if any(any(row[1:]) for row in rows) else ""
            if sheet or sum(any(cell.lstrip("+-.")[:1].isdigit() for cell in row) for row in rows) > 2:
                texts[page.title] = "\n".join(
                    separator.join(cell.replace(separator, " ") if separator else cell for cell in row) for row in rows
                )
    if len(texts) > 1:
        raise InputError(f'has numbers on several sheets ({", ".join(texts)}); choose one with sheet = "NAME".')
    return next(iter(texts.values()), "")
