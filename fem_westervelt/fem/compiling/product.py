"""Sparse products for the time loops, where SciPy's checks would cost more than the arithmetic."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from ...arrays import Array, Sparse
from .compiler import library, require_layouts
from .structs import address, declare, sparse_rows


class Product:
    """A matrix that multiplies a vector, or a C-ordered block of columns, by `@`."""

    def __init__(self, matrix: Sparse) -> None:
        self.shape, self._data = matrix.shape, sparse_rows(matrix)
        self._library = library("fem/compiling/product.c")
        require_layouts(self._library, "product.c", SparseRows=self._data)

    def __matmul__(self, values: Array) -> Array:
        result = np.zeros((self.shape[0], *values.shape[1:]))
        self.bound(np.ascontiguousarray(values), result)()
        return result

    def bound(self, values: Array, result: Array) -> Callable[[], None]:
        """A call that repeats result = matrix @ values, but for the empty rows. Keep all three alive."""
        columns, single = values.shape[1] if values.ndim > 1 else 1, values.dtype == np.float32
        assert (len(result), len(values)) == self.shape and result.dtype == float
        assert values.dtype == float or (single and columns == 1)
        multiply = declare(
            self._library.multiply_single if single else self._library.multiply, object, int, object, object
        )
        return functools.partial(multiply, ctypes.addressof(self._data), columns, address(values), address(result))

    def reader(self, values: Array) -> Callable[[], Array]:
        """A call that returns matrix @ values as they are then, always in the same array."""
        result = np.zeros((self.shape[0], *values.shape[1:]))
        multiply = self.bound(values, result)

        def read() -> Array:
            multiply()
            return result

        return read
