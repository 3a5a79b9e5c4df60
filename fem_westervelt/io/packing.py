"""Dataclasses as an .npz file of plain arrays and JSON, with nothing pickled.

Its entry "layout" is JSON that mirrors the object. There a dataclass is {"kind": its name, "items": its fields}, a dict
is {"items": its items}, and an array is {"array": the name of another entry}.
"""

import dataclasses
import json
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .text import reading


def write_packed(root: Any, file: BinaryIO, version: int, field_of: Callable[[Any, str], Any] = getattr) -> None:
    """Write a dataclass with all that it holds. `field_of` returns the value to store for a field of an object."""
    arrays: dict[str, Any] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"array{len(arrays)}"
            arrays[name] = value
            return {"array": name}
        if dataclasses.is_dataclass(value):
            items = {field.name: pack(field_of(value, field.name)) for field in dataclasses.fields(value)}
            return {"kind": type(value).__name__, "items": items}
        if isinstance(value, dict):
            return {"items": {key: pack(item) for key, item in value.items()}}
        return list(map(pack, value)) if isinstance(value, tuple) else value

    np.savez(file, layout=json.dumps({"format_version": version, "result": pack(root)}), **arrays)


def read_packed(path: Path, version: int, kinds: Iterable[type], complaint: str) -> Any:
    """Return the dataclass in a file that holds only these `kinds`. `complaint` is the message for any other file."""
    classes = {kind.__name__: kind for kind in kinds}

    def unpack(value: Any, arrays: dict[str, Array]) -> Any:
        if isinstance(value, list):
            return [unpack(item, arrays) for item in value]
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays[value["array"]]
        items = {key: unpack(item, arrays) for key, item in value["items"].items()}
        return classes[value["kind"]](**items) if "kind" in value else items

    with reading(path, limit=2**62):
        try:
            with np.load(path, allow_pickle=False) as archive:
                layout = json.loads(str(archive["layout"]))
                if layout["format_version"] > version:
                    raise InputError("was written by a newer release; upgrade fem-westervelt.")
                return unpack(layout["result"], archive)
        except InputError:
            raise
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError):
            raise InputError(complaint) from None
