"""Handing NumPy arrays to compiled code."""

import contextlib
import ctypes
import mmap
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse

_HUGE_PAGE, _WORTH_A_HUGE_PAGE = 2**21, 2**18  # in bytes, and in values


def struct(**fields: Any) -> ctypes.Structure:
    """A C struct with these fields in this order, which keeps alive what it points to.

    An int becomes int64_t, a float double, an array or None a pointer, and a struct is embedded.
    A list of structs becomes a pointer to an array of them.
    """
    layout: list[tuple[str, Any]] = []
    values, alive = [], []
    for name, value in fields.items():
        if isinstance(value, list):
            alive.append(value)
            value = np.frombuffer(b"".join(map(bytes, value)), dtype=np.int64)
        alive.append(value)
        if isinstance(value, ctypes.Structure):
            layout.append((name, type(value)))
        elif value is None or isinstance(value, np.ndarray):
            layout.append((name, ctypes.c_void_p))
            value = address(value)
        else:
            layout.append((name, ctypes.c_double if isinstance(value, float) else ctypes.c_int64))
        values.append(value)
    result = type("Struct", (ctypes.Structure,), {"_fields_": layout})(*values)
    result.alive = alive
    return result


def aligned_zeros(*shape: int, dtype: type = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape))
    memory = _in_huge_pages(size, dtype) if size >= _WORTH_A_HUGE_PAGE else np.zeros(size + 16, dtype)
    first = -memory.ctypes.data % 64 // memory.itemsize
    return memory[first : first + size].reshape(shape)


def _in_huge_pages(size: int, dtype: type) -> Array:
    """NumPy asks for them only from 4 MB, and in vain where it reuses memory."""
    length = size * np.dtype(dtype).itemsize
    memory = mmap.mmap(-1, length + -length % _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # not every system has them
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, dtype)


def address(array: Array | None) -> int | None:
    if array is None:
        return None
    assert array.flags.c_contiguous
    return array.ctypes.data


def declare(function: Any, *arguments: type, returns: type | None = None) -> Any:
    """Set a C function's types: `int` is int64_t, `float` double, and `object` any pointer."""
    kinds: dict[type | None, Any] = {int: ctypes.c_int64, float: ctypes.c_double, object: ctypes.c_void_p, None: None}
    function.argtypes = [kinds[argument] for argument in arguments]
    function.restype = kinds[returns]
    return function


def sparse_rows(matrix: Sparse) -> ctypes.Structure:
    """`SparseRows` of sparse.h: the rows that are not empty."""
    matrix = sparse.csr_array(matrix)
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return struct(
        count=len(rows),
        rows=rows.astype(np.int32),
        starts=np.r_[matrix.indptr[rows], matrix.nnz].astype(np.int64),
        columns=matrix.indices.astype(np.int32, copy=False),
        values=matrix.data.astype(float, copy=False),
    )
