"""The files that describe a transducer: a table of its apodisation, and a source that a fit has calibrated."""

import os
from pathlib import Path
from typing import Any, BinaryIO

from ...errors import InputError
from ...quantities.apodisation import Apodisation
from ...quantities.description import Description
from ...quantities.fitted_source import FittedSource
from ...quantities.trace import Conversion, Trace
from ..packing import read_packed, write_packed
from ..text import as_path, reading
from . import headers
from .containers import read_table

SOURCE_FORMAT_VERSION = 1
SOURCE_KINDS = (Apodisation, Conversion, FittedSource, Trace)  # Their names and fields are the stored format.
_HEADINGS = {
    "r": ("r", "radius", "offset", "distance"),
    "amplitude": ("amplitude", "value", "apodisation"),
    "delay": ("delay",),
}


class ApodisationFile(Description):
    file: Path
    sheet: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None


def load_apodisation(spec: ApodisationFile) -> dict[str, Any]:
    """Return the keys `r`, `amplitude` and perhaps `delay` of an apodisation, in SI units."""
    with reading(spec.file):
        table = read_table(spec.file, spec.sheet)
        table.require_all_columns()
        keys = {}
        for column, values in zip(headers.columns(table), table.values.T, strict=True):
            key = next((key for key, names in _HEADINGS.items() if column.lower_name in names), None)
            if key is None and column.lower_name == "std":  # This is in the table that a fit writes.
                continue
            if key is None or key in keys:
                raise InputError("needs columns headed 'r (mm)' and 'amplitude', perhaps 'delay (ns)', and no others.")
            if key == "r":
                values = values * headers.unit_factor(column.unit, spec.length_unit, "m", "length_unit")
            elif key == "delay":
                values = values * headers.unit_factor(column.unit, spec.time_unit, "s", "time_unit")
            elif column.unit not in (None, "", "1", "%"):
                raise InputError(f"gives the amplitude in '{column.unit:.20}', but it is a ratio; mend the heading.")
            keys[key] = values / 100 if column.unit == "%" else values
        if not {"r", "amplitude"} <= keys.keys():
            raise InputError("needs columns headed 'r (mm)' and 'amplitude'.")
        return keys


def write_source(source: FittedSource, file: BinaryIO) -> None:
    write_packed(source, file, SOURCE_FORMAT_VERSION)


def read_source(file: str | os.PathLike[str]) -> FittedSource:
    """Read a file from the folder `sources` of a reconstruction, for `Transducer(calibration=…)`."""
    complaint = "is damaged, or is no fitted source; name a file in the folder sources/ of a reconstruction."
    return read_packed(as_path(file, "file"), SOURCE_FORMAT_VERSION, SOURCE_KINDS, complaint)
