"""The file result.npz, which holds a whole result with nothing pickled.

Its entry "layout" is JSON that mirrors the result. There a dataclass is {"kind": its name, "items": its fields}, a dict
is {"items": its items}, and an array is {"array": the name of another entry}.
"""

import dataclasses
import json
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...inverse.observations.fits import ScanFit
from ...inverse.result import Fit, FittedFunction, Reconstruction
from ...models.records import Discretisation
from ...quantities.hydrophone_scan import HydrophoneScan
from ...quantities.piecewise import Piecewise
from ...quantities.trace import Conversion, Trace
from ...recorders.results import Exposure, Field, Focus, Fronts, Profile, Simulation, if_computed
from ...recorders.scans import ScanProfile
from ..text import as_path, reading

FORMAT_VERSION = 1
ARCHIVE = "result.npz"

# The names and fields of these classes are the stored format. A new field needs a default, and a rename a migration.
_STORED_CLASSES = {
    cls.__name__: cls
    for classes in (
        (Conversion, Fit, FittedFunction, Piecewise, Reconstruction, Trace),
        (Discretisation, Exposure, Field, Focus, Fronts, Profile, Simulation),
        (HydrophoneScan, ScanFit, ScanProfile),
    )
    for cls in classes
}


def write_archive(result: Simulation | Reconstruction, file: BinaryIO) -> None:
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"array{len(arrays)}"
            arrays[name] = value
            return {"array": name}
        if isinstance(value, Field) and value.rank is not None:  # A distributed field is in each rank's VTK file.
            return None
        if dataclasses.is_dataclass(value):
            fields = {field.name: encode(if_computed(value, field.name)) for field in dataclasses.fields(value)}
            return {"kind": type(value).__name__, "items": fields}
        if isinstance(value, dict):
            return {"items": {key: encode(item) for key, item in value.items()}}
        if isinstance(value, tuple):
            return list(map(encode, value))
        return value

    layout = json.dumps({"format_version": FORMAT_VERSION, "result": encode(result)})
    np.savez(file, layout=layout, **arrays)


def load_result(folder: str | os.PathLike[str]) -> Simulation | Reconstruction:
    """Return the result that a command or `save_result` wrote, given its folder or its result.npz."""
    path = as_path(folder, "folder")
    if not path.is_file():
        path = path / ARCHIVE
    with reading(path, limit=2**62):
        try:
            with np.load(path, allow_pickle=False) as archive:
                layout = json.loads(str(archive["layout"]))
                if layout["format_version"] > FORMAT_VERSION:
                    raise InputError("was written by a newer release; upgrade fem-westervelt.")
                return _decode(layout["result"], archive)
        except InputError:
            raise
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError):
            raise InputError("is damaged, or is not a result of fem-westervelt; run the case again.") from None


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    items = {key: _decode(item, arrays) for key, item in value["items"].items()}
    return _STORED_CLASSES[value["kind"]](**items) if "kind" in value else items
