"""The file result.npz, which holds a whole result in the format of `io.packing`."""

import os
from typing import Any, BinaryIO

from ...inverse.observations.fits import ScanFit
from ...inverse.result import Fit, FittedFunction, FittedMap, Reconstruction
from ...models.records import Discretisation
from ...quantities.hydrophone_scan import HydrophoneScan
from ...quantities.piecewise import Piecewise
from ...quantities.trace import Conversion, Trace
from ...recorders.results import Exposure, Field, Focus, Fronts, Profile, Simulation, if_computed
from ...recorders.scans import ScanProfile
from ..packing import read_packed, write_packed
from ..tables.sources import SOURCE_KINDS
from ..text import as_path

FORMAT_VERSION = 1
ARCHIVE = "result.npz"

# The names and fields of these classes are the stored format. A new field needs a default, and a rename a migration.
_STORED_CLASSES = (
    *(Conversion, Fit, FittedFunction, FittedMap, Piecewise, Reconstruction, Trace, *SOURCE_KINDS),
    *(Discretisation, Exposure, Field, Focus, Fronts, Profile, Simulation, HydrophoneScan, ScanFit, ScanProfile),
)


def write_archive(result: Simulation | Reconstruction, file: BinaryIO) -> None:
    def stored_field(owner: Any, name: str) -> Any:
        value = if_computed(owner, name)
        # A distributed field is in each rank's VTK file.
        return None if isinstance(value, Field) and value.rank is not None else value

    write_packed(result, file, FORMAT_VERSION, stored_field)


def load_result(folder: str | os.PathLike[str]) -> Simulation | Reconstruction:
    """Return the result that a command or `save_result` wrote, given its folder or its result.npz."""
    path = as_path(folder, "folder")
    complaint = "is damaged, or is not a result of fem-westervelt; run the case again."
    return read_packed(path if path.is_file() else path / ARCHIVE, FORMAT_VERSION, _STORED_CLASSES, complaint)
