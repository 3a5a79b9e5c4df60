"""Run as `python hdf5_worker.py FILE OUT.npz`: an HDF5 or MATLAB 7.3 file as plain arrays, named by their paths.

It is a process of its own because h5py and DOLFINx bring HDF5 libraries that cannot share one.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

_MOST_BYTES = 4e9


def _of_hdf5(source: str) -> Iterator[tuple[str, Any]]:
    """A group's attributes stand beside its members, and a dataset's in the group `__attributes__` beside it."""
    import h5py

    with h5py.File(source) as file:
        names: list[str] = []
        file.visit(names.append)  # it follows no link to another file
        for name, item in [("", file), *((name, file[name]) for name in names)]:
            if isinstance(item, h5py.Group):
                yield from _attributes(item, name)
            elif isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
                if item.nbytes > _MOST_BYTES:
                    raise ValueError(f"'{name}' is too large")
                group, _, dataset = name.rpartition("/")
                yield name, item[()]
                yield from _attributes(item, f"{group}/__attributes__/{dataset}")


def _attributes(item: Any, group: str) -> Iterator[tuple[str, Any]]:
    for key, value in item.attrs.items():
        is_text = np.asarray(value).dtype == object and all(isinstance(word, str) for word in np.ravel(value))
        yield f"{group}/{key.replace('/', ' ')}", np.asarray(value, dtype=str) if is_text else value


def _of_matlab(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        yield from _of_matlab(value, f"{prefix}{name}/") if isinstance(value, dict) else [(prefix + name, value)]


def main(source: str, target: str) -> None:
    with open(source, "rb") as file:
        is_matlab = file.read(6) == b"MATLAB"
    if is_matlab:
        from pymatreader import read_mat

    arrays: dict[str, Any] = {}
    for name, value in _of_matlab(read_mat(source)) if is_matlab else _of_hdf5(source):
        try:
            array = np.asarray(value)
        except ValueError:
            continue  # a MATLAB cell of unlike things
        if not array.dtype.hasobject:
            arrays["/" + name.lstrip("/")] = np.char.decode(array, "latin-1") if array.dtype.kind == "S" else array
    np.savez(target, **arrays)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {error}")
