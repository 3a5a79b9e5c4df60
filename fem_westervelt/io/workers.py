"""Readers that run in a process of their own, and answer with arrays."""

import mmap
import os
import struct
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..arrays import Array
from ..errors import InputError


class WorkerError(Exception):
    """Its message is the worker's last line."""

    @property
    def lacks_library(self) -> bool:
        return str(self).startswith(("ModuleNotFoundError", "ImportError"))


def run_worker(script: Path, source: Path) -> dict[str, Array]:
    # A library may be built with MPI, and must not take itself for a rank of this run.
    alone = {key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_", "HYDRA"))}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", str(script), str(source), target := f"{folder}/answer.npz"]
        outcome = subprocess.run(
            command, capture_output=True, text=True, errors="replace", env=alone, stdin=subprocess.DEVNULL, check=False
        )
        if outcome.returncode or not os.path.exists(target):
            raise WorkerError((outcome.stderr.strip().splitlines() or ["it crashed"])[-1])
        return _mapped(target)


def _mapped(path: str) -> dict[str, Array]:
    """The arrays of an uncompressed .npz, which `numpy.load` would copy into memory."""
    arrays = {}
    with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        for member in archive.infolist():
            lengths = struct.unpack_from("<26xHH", memory, member.header_offset)  # of its name and its extra field
            file.seek(member.header_offset + 30 + sum(lengths))
            is_short = npy.read_magic(file) == (1, 0)
            shape, fortran, kind = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(file)
            array = np.ndarray(shape, kind, memory, file.tell(), order="F" if fortran else "C")
            arrays[member.filename.removesuffix(".npy")] = array
    return arrays


def read_hdf5(path: Path) -> dict[str, Array]:
    """By their paths, each of which starts with a slash."""
    try:
        return run_worker(Path(__file__).with_name("hdf5_worker.py"), path.resolve())
    except WorkerError as error:
        if error.lacks_library:
            raise InputError(f"needs a reader of HDF5 ({error}). Run: pip install pymatreader") from None
        raise InputError(f"cannot be read as HDF5 ({error!s:.150}); save it again.") from None
