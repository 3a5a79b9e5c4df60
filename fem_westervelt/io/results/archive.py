"""result.npz: a whole result as plain arrays and JSON, with nothing pickled."""

import dataclasses
import json
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...inverse.result import Fit, FittedFunction, Reconstruction
from ...models.records import Discretisation
from ...quantities.piecewise import Piecewise
from ...quantities.trace import Conversion, Trace
from ...recorders.results import Exposure, Field, Focus, Fronts, Profile, Simulation, at_hand
from ..text import path_of, reading

FORMAT_VERSION = 1
NAME = "result.npz"

# These classes' names and fields are the stored format: a new field needs a default, a rename a migration.
_KINDS = {
    kind.__name__: kind
    for kinds in (
        (Conversion, Fit, FittedFunction, Piecewise, Reconstruction, Trace),
        (Discretisation, Exposure, Field, Focus, Fronts, Profile, Simulation),
    )
    for kind in kinds
}


def write_archive(result: Simulation | Reconstruction, file: BinaryIO) -> None:
    arrays: dict[str, Any] = {}

    def packed(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {"array": name}
        if isinstance(value, Field) and value.rank is not None:  # it is in the ranks' own files
            return None
        if dataclasses.is_dataclass(value):
            fields = {field.name: packed(at_hand(value, field.name)) for field in dataclasses.fields(value)}
            return {"kind": type(value).__name__, "items": fields}
        if isinstance(value, dict):
            return {"items": {key: packed(item) for key, item in value.items()}}
        return value

    layout = json.dumps({"format_version": FORMAT_VERSION, "result": packed(result)})
    np.savez(file, layout=layout, **arrays)


def load_result(folder: str | os.PathLike[str]) -> Simulation | Reconstruction:
    """Open what a command or `save_result` wrote."""
    path = path_of(folder, "folder")
    path = path if path.is_file() else path / NAME
    with reading(path, limit=2**62):
        try:
            with np.load(path, allow_pickle=False) as archive:
                layout = json.loads(str(archive["layout"]))
                if layout["format_version"] > FORMAT_VERSION:
                    raise InputError("was written by a newer release; upgrade fem-westervelt.")
                return _unpacked(layout["result"], archive)
        except InputError:
            raise
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError):
            raise InputError("is damaged, or is not a result of fem-westervelt; run the case again.") from None


def _unpacked(value: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    items = {key: _unpacked(item, arrays) for key, item in value["items"].items()}
    return _KINDS[value["kind"]](**items) if "kind" in value else items
