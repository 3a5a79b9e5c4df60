"""Sparse products for the time loops, where SciPy's checks would cost more than the arithmetic."""

import functools
from collections.abc import Callable

import numpy as np

from ...arrays import Array, Sparse
from .compiler import load_library
from .structs import pointer, sparse_rows


class SparseProduct:
    """A sparse matrix whose operator `@` multiplies a vector, or a block of columns, in compiled code."""

    def __init__(self, matrix: Sparse) -> None:
        self.shape = matrix.shape
        self._rows = sparse_rows(matrix)
        self._library = load_library("fem/compiling/product.c")

    def __matmul__(self, values: Array) -> Array:
        result = np.zeros((self.shape[0], *values.shape[1:]))
        self.bind(np.ascontiguousarray(values), result)()
        return result

    def bind(self, values: Array, result: Array) -> Callable[[], None]:
        """Return a function that sets result = matrix @ values, except in the empty rows of the matrix.

        Both arrays are C-contiguous and in double precision; a single column of `values` may be in single precision.
        """
        assert (len(result), len(values)) == self.shape
        columns = values.shape[1] if values.ndim > 1 else 1
        arrays = pointer(values), pointer(result)
        if values.dtype == np.float32 and columns == 1:
            return functools.partial(self._library.multiply_float_vector, self._rows, *arrays)
        return functools.partial(self._library.multiply, self._rows, columns, *arrays)

    def reader(self, values: Array) -> Callable[[], Array]:
        """Return a function that gives the matrix times the current contents of `values`, always in the same array."""
        result = np.zeros((self.shape[0], *values.shape[1:]))
        multiply = self.bind(values, result)

        def read() -> Array:
            multiply()
            return result

        return read
