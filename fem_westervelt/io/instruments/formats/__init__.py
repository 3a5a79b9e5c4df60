"""The readers of instruments' file formats. To add one, write a module here and list it in `FORMATS`.

The module defines two functions of a `DataFile`. `recognises(file)` returns whether the file has its format.
`read(file)` returns `Acquisition.from_segments(...)`, or a `Table` in which the generic reader then finds the times and
channels. The first format that recognises a file reads it, and a file that none recognises is read as a table.
"""

import importlib
from types import ModuleType

from ....errors import InputError
from ...tables.data_file import DataFile
from ...tables.scan_table import lists_records
from ...tables.table import Table
from ..acquisition import Acquisition
from ..generic import acquisition_from_table
from ..non_trace import SCAN_IS_NO_TRACE
from ..scans import soniq

FORMATS = [
    "gw_instek",
    "keysight_arrays",
    "keysight_bin",
    "keysight_segments",
    "keysight_y_values",
    "labview_tdms",
    "lecroy_trc",
    "rigol_binary",
    "rigol_increments",
    "rohde_schwarz",
    "rohde_schwarz_text",
    "tektronix_isf",
    "tektronix_mathcad",
    "tektronix_wfm",
]


def find_format(file: DataFile) -> ModuleType | None:
    readers = [importlib.import_module(f".{name}", __name__) for name in FORMATS]
    return next((reader for reader in readers if reader.recognises(file)), None)


def read_acquisition(file: DataFile, time_unit: str | None, interval: float | None) -> Acquisition:
    """Read a file of any format. `time_unit` and `interval` (s) are the user's, and may not contradict the file."""
    try:
        contents = _read_contents(file)
        if isinstance(contents, Table):
            return acquisition_from_table(contents, time_unit, interval)
    except InputError:
        if soniq.recognises(file) or lists_records(file):
            raise InputError(SCAN_IS_NO_TRACE) from None
        raise
    if time_unit not in (None, "s"):
        raise InputError("has its own times; remove time_unit.")
    file_intervals = [channel.time[1] - channel.time[0] for channel in contents.channels]
    if interval is not None and any(abs(file_interval / interval - 1) > 1e-6 for file_interval in file_intervals):
        raise InputError(f"states an interval of {file_intervals[0]:g} s, not {interval:g} s; remove interval.")
    return contents


def _read_contents(file: DataFile) -> Acquisition | Table:
    # If a sheet is named, `file.table` refuses anything but a workbook.
    reader = find_format(file) if file.sheet is None else None
    if reader is None:
        return file.table
    try:
        return reader.read(file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each format and library raises different errors for a damaged file.
        raise InputError(f"is damaged or cut short ({error!s:.100}); save it again.") from None
