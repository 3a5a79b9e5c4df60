"""Running a file reader in a subprocess, which hands its arrays back in a .npz file."""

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

_ZIP_LOCAL_HEADER = struct.Struct("<26xHH")


class WorkerError(Exception):
    """A worker process failed. The message is the last line that it wrote to stderr."""

    @property
    def lacks_library(self) -> bool:
        return str(self).startswith(("ModuleNotFoundError", "ImportError"))


def run_worker(script: Path, input_path: Path) -> dict[str, Array]:
    """Run `python script INPUT OUTPUT.npz`, and return the arrays that it saved."""
    # A library may be built with MPI, and must not take itself for a rank of this run.
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_", "HYDRA"))}
    with tempfile.TemporaryDirectory() as folder:
        output_path = f"{folder}/answer.npz"
        process = subprocess.run(
            [sys.executable, "-P", str(script), str(input_path), output_path],
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            stdin=subprocess.DEVNULL,
            check=False,
        )
        if process.returncode or not os.path.exists(output_path):
            raise WorkerError((process.stderr.strip().splitlines() or ["it crashed"])[-1])
        return _memory_map_npz(output_path)


def _memory_map_npz(path: str) -> dict[str, Array]:
    """Memory-map the arrays of an uncompressed .npz file, which `numpy.load` would copy into memory."""
    arrays = {}
    with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        for member in archive.infolist():
            name_length, extra_length = _ZIP_LOCAL_HEADER.unpack_from(memory, member.header_offset)
            file.seek(member.header_offset + _ZIP_LOCAL_HEADER.size + name_length + extra_length)
            read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, is_fortran_order, dtype = read_header(file)
            array = np.ndarray(shape, dtype, memory, file.tell(), order="F" if is_fortran_order else "C")
            arrays[member.filename.removesuffix(".npy")] = array
    return arrays


def read_hdf5(path: Path) -> dict[str, Array]:
    """Return the arrays of an HDF5 or MATLAB 7.3 file, keyed by paths of the form "/group/name"."""
    try:
        return run_worker(Path(__file__).with_name("hdf5_worker.py"), path.resolve())
    except WorkerError as error:
        if error.lacks_library:
            raise InputError(f"needs a reader of HDF5 ({error}). Run: pip install pymatreader") from None
        raise InputError(f"cannot be read as HDF5 ({error!s:.150}); save it again.") from None
