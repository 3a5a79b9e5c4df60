"""Reading the general-purpose file formats: text, NumPy, MATLAB, HDF5 and Excel."""

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, suggest_known
from ..text import MAX_DATA_BYTES, decode, normalise_characters
from ..workers import read_hdf5
from .arrays import refuse_skipped_arrays, table_from_arrays
from .table import Table, parse_table

ZIP_MAGIC = b"PK\x03\x04"
NPY_MAGIC = b"\x93NUMPY"


def read_table(path: Path, sheet: str | None = None) -> Table:
    """Read any supported file as a table. The format is detected from the content, not from the name."""
    arrays = read_arrays(path) if sheet is None else None
    if arrays is None:
        return parse_table(read_text(path, sheet))
    table = table_from_arrays(arrays)
    refuse_skipped_arrays(table.skipped)  # Only the reader of traces can turn these into warnings.
    return table


def read_text(path: Path, sheet: str | None = None) -> str:
    """Return the contents of a text file, or a sheet of a workbook as delimited text."""
    if is_workbook(path):
        with _reporting_damage():
            return normalise_characters(_sheet_as_text(path, sheet))
    if sheet is not None:
        raise InputError("sheet applies only to .xlsx files; remove it.")
    return decode(path.read_bytes())


def read_arrays(path: Path, mapped: bool = False) -> dict[str, Any] | None:
    """Return a file's arrays by name, with groups as nested dictionaries, or None for text or a workbook.

    With `mapped`, a .npy file is memory-mapped rather than loaded.
    """
    magic = _magic(path)
    with _reporting_damage():
        if magic.startswith(ZIP_MAGIC) and not is_workbook(path):
            with np.load(path, allow_pickle=False) as archive:
                return _npz_arrays(archive)
        if magic.startswith(NPY_MAGIC):
            on_disk = np.load(path, mmap_mode="r", allow_pickle=False)
            return {"": np.asarray(on_disk) if mapped else np.array(on_disk)}
        if magic.startswith((b"MATLAB 7.3", b"\x89HDF")):
            return _nest_by_path(read_hdf5(path))
        if magic.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            from scipy.io import loadmat

            return dict(loadmat(path, simplify_cells=True))
    return None


def _npz_arrays(archive: Any) -> dict[str, Array]:
    """Return the arrays of a .npz file. Pickled objects, such as a dictionary of notes, are skipped unread."""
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


def is_workbook(path: Path) -> bool:
    if not _magic(path).startswith(ZIP_MAGIC):
        return False
    with _reporting_damage():
        return "xl/workbook.xml" in _zip_member_names(path)


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # Each library raises different errors for a damaged file.
        raise InputError(f"is damaged, or holds more than plain numbers ({error!s:.100}); export it again.") from None


def _nest_by_path(by_path: dict[str, Array]) -> dict[str, Any]:
    """Turn a dictionary keyed by "/group/name" into nested dictionaries, with single values as Python scalars."""
    tree: dict[str, Any] = {}
    for path, array in by_path.items():
        *group_names, name = path[1:].split("/")
        group = tree
        for group_name in group_names:
            group = group.setdefault(group_name, {})
        group[name] = array.item() if array.size == 1 and not array.dtype.names else array
    return tree


def _zip_member_names(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_DATA_BYTES:
            raise InputError(
                f"unpacks to more than the limit of {MAX_DATA_BYTES / 1e6:g} MB; export only what you need."
            )
        return archive.namelist()


def _sheet_as_text(path: Path, sheet: str | None) -> str:
    """Return the named sheet of a workbook, or else its only sheet with numbers, as delimited text."""
    import openpyxl

    with path.open("rb") as file:
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in workbook.sheetnames:
            raise InputError(f"has no sheet '{sheet}'. {suggest_known(sheet, workbook.sheetnames)}")
        worksheets = [workbook[sheet]] if sheet else workbook.worksheets
        texts = {}
        for worksheet in worksheets:
            worksheet.reset_dimensions()  # Some programs state them wrongly.
            rows = [["" if cell is None else " ".join(str(cell).split()) for cell in row] for row in worksheet.values]
            numeric_row_count = sum(any(cell.lstrip("+-.")[:1].isdigit() for cell in row) for row in rows)
            if sheet or numeric_row_count > 2:
                texts[worksheet.title] = _join_cells(rows)
    if len(texts) > 1:
        raise InputError(f'has numbers on several sheets ({", ".join(texts)}); choose one with sheet = "NAME".')
    return next(iter(texts.values()), "")


def _join_cells(rows: list[list[str]]) -> str:
    if not any(any(row[1:]) for row in rows):  # Text that was pasted into one column still has its delimiters.
        return "\n".join("".join(row) for row in rows)
    return "\n".join(";".join(cell.replace(";", " ") for cell in row) for row in rows)
