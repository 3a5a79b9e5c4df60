"""Pass NumPy arrays to compiled code, and fill C structs by the names of their fields.

The layouts come from the C files (see declarations.py). A field that is missing, unknown or of the wrong type raises
`TypeError`, and so does an array of the wrong dtype.
"""

import contextlib
import functools
import math
import mmap
import operator
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Array, Sparse
from .compiler import c_interface

type Pointer = Any  # a typed cffi pointer, which keeps its target alive

CACHE_LINE = 64  # bytes
_HUGE_PAGE = 2**21  # bytes
_VALUES_WORTH_HUGE_PAGES = 2**18
_C_TYPES = {"float64": "double", "float32": "float", "int64": "int64_t", "int32": "int32_t", "uint8": "uint8_t"}


def struct(name: str, real: type | None = None, /, **fields: Any) -> Pointer:
    """Return a pointer to a new C struct, which keeps alive all that its fields point to.

    A pointer field takes an array, which is not copied, a `Pointer` or None. An embedded struct takes the result of
    another call, which is copied.

    Args:
        real: The dtype of the arrays behind any `Real`, `Lanes` or `Value` pointers.
    """
    result = c_interface().new(f"{name} *")
    targets = []
    for field, c_field in _checked_fields(name, fields).items():
        value = fields[field]
        try:
            if c_field.type.kind == "pointer" and (value is None or isinstance(value, np.ndarray)):
                value = real_pointer(value, real) if c_field.type.cname == "struct Real *" else pointer(value)
            elif c_field.type.kind == "primitive" and c_field.type.cname != "double":
                value = operator.index(value)
            setattr(result, field, value[0] if c_field.type.kind == "struct" else value)
        except (TypeError, ValueError, KeyError) as error:
            raise TypeError(f"{name}.{field} must be a {c_field.type.cname}: {error}") from None
        targets.append(value)
    return _keeping_alive(result, targets)


def struct_array(name: str, structs: list[Pointer]) -> Pointer:
    """Return a C array with copies of the structs."""
    return _keeping_alive(c_interface().new(f"{name}[]", [element[0] for element in structs]), structs)


def struct_table(name: str, /, **columns: Array) -> Pointer:
    """Return a C array of structs whose fields are all int64_t, from a column of integers for each field."""
    fields = _checked_fields(name, columns)
    for field, c_field in fields.items():
        if c_field.type.cname != "int64_t" or columns[field].dtype.kind != "i":
            raise TypeError(f"{name}.{field} is a {c_field.type.cname}, and its column is {columns[field].dtype}")
    table = np.stack([columns[field] for field in fields], axis=1, dtype=np.int64)
    return c_interface().from_buffer(f"{name}[]", np.ascontiguousarray(table))


def _checked_fields(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """Return cffi's description of each field of a struct, in order, provided that exactly these are given."""
    declared = dict(c_interface().typeof(name).fields)
    missing, unknown = sorted(declared.keys() - given.keys()), sorted(given.keys() - declared.keys())
    if missing or unknown:
        raise TypeError(f"{name}: missing fields {missing}, unknown fields {unknown}")
    return declared


def _keeping_alive(owner: Pointer, targets: list[Any]) -> Pointer:
    # A cffi pointer takes no attributes, but its destructor can hold references.
    return c_interface().gc(owner, lambda _, targets=targets: None)


def pointer(array: Array | None) -> Pointer:
    """Return a pointer to a C-contiguous array, or NULL. It has the array's type, so cffi refuses it for another."""
    if array is None:
        return c_interface().NULL
    return c_interface().from_buffer(_array_type(array.dtype), array)


def real_pointer(array: Array | None, real: type | None) -> Pointer:
    """Return a `Real`, `Lanes` or `Value` pointer to a C-contiguous array of dtype `real`, or NULL."""
    if array is None:
        return c_interface().NULL
    if array.dtype.type is not real:
        raise TypeError(f"the array is {array.dtype}, but Real is {real}")
    return c_interface().from_buffer("Real *", array)


@functools.cache
def _array_type(dtype: np.dtype) -> Any:
    if str(dtype) not in _C_TYPES:
        raise TypeError(f"no C function or struct takes an array of {dtype}")
    return c_interface().typeof(f"{_C_TYPES[str(dtype)]}[]")


def sparse_rows(matrix: Sparse) -> Pointer:
    """Return the `SparseRows` of sparse.h for a matrix."""
    matrix = sparse.csr_array(matrix)
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return struct(
        "SparseRows",
        count=len(rows),
        rows=rows.astype(np.int32),
        starts=np.r_[matrix.indptr[rows], matrix.nnz].astype(np.int64),
        columns=matrix.indices.astype(np.int32, copy=False),
        values=matrix.data.astype(float, copy=False),
    )


def aligned_zeros(*shape: int, dtype: type = np.float64) -> Array:
    """Return zeros that start on a cache line, so that no vector load straddles two lines."""
    size = math.prod(shape)
    if size >= _VALUES_WORTH_HUGE_PAGES:
        memory = _zeros_in_huge_pages(size, dtype)
    else:
        memory = np.zeros(size + CACHE_LINE // np.dtype(dtype).itemsize, dtype)
    first = -memory.ctypes.data % CACHE_LINE // memory.itemsize
    return memory[first : first + size].reshape(shape)


def _zeros_in_huge_pages(size: int, dtype: type) -> Array:
    # NumPy asks for huge pages only from 4 MB, and in vain where it reuses memory.
    length = size * np.dtype(dtype).itemsize
    memory = mmap.mmap(-1, length + -length % _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # Not every system has them.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, dtype)
