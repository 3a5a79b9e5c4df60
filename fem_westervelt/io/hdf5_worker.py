"""A script that converts an HDF5 or MATLAB 7.3 file to arrays named by their paths: `hdf5_worker.py FILE OUT.npz`.

It runs as a subprocess because h5py and DOLFINx bring HDF5 libraries that cannot be loaded into the same process.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

_MAX_DATASET_BYTES = 4e9


def _hdf5_items(input_path: str) -> Iterator[tuple[str, Any]]:
    """Yield (path, value) for every dataset and attribute.

    A group's attributes become its members. Those of the dataset group/name go to group/__attributes__/name.
    """
    import h5py

    with h5py.File(input_path) as file:
        names: list[str] = []
        file.visit(names.append)  # This follows no link to another file.
        for name, item in [("", file), *((name, file[name]) for name in names)]:
            if isinstance(item, h5py.Group):
                yield from _attribute_items(item, name)
            elif isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
                if item.nbytes > _MAX_DATASET_BYTES:
                    raise ValueError(f"'{name}' is too large")
                group, _, dataset = name.rpartition("/")
                yield name, item[()]
                yield from _attribute_items(item, f"{group}/__attributes__/{dataset}")


def _attribute_items(item: Any, group: str) -> Iterator[tuple[str, Any]]:
    for key, value in item.attrs.items():
        is_text = np.asarray(value).dtype == object and all(isinstance(entry, str) for entry in np.ravel(value))
        yield f"{group}/{key.replace('/', ' ')}", np.asarray(value, dtype=str) if is_text else value


def _matlab_items(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _matlab_items(value, f"{prefix}{name}/")
        else:
            yield prefix + name, value


def main(input_path: str, output_path: str) -> None:
    with open(input_path, "rb") as file:
        is_matlab = file.read(6) == b"MATLAB"
    if is_matlab:
        from pymatreader import read_mat

        items = _matlab_items(read_mat(input_path))
    else:
        items = _hdf5_items(input_path)

    arrays: dict[str, Any] = {}
    for name, value in items:
        try:
            array = np.asarray(value)
        except ValueError:
            continue  # This is a MATLAB cell array with items of different shapes.
        if not array.dtype.hasobject:
            arrays["/" + name.lstrip("/")] = np.char.decode(array, "latin-1") if array.dtype.kind == "S" else array
    np.savez(output_path, **arrays)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {error}")
