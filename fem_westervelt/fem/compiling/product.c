/* The sparse product y = A x. The entries of y in the empty rows of A are left as they are. */
#include "sparse.h"

/* Multiply the i-th stored row by the first `vectors` · LANES of the columns of x. */
INLINE void multiply_columns(const SparseRows *a, int64_t i, int64_t columns, const double *x, double *y, int vectors)
{
    Lanes sums[4] = {0};
    for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++)
        for (int v = 0; v < vectors; v++)
            sums[v] += a->values[k] * ((const Lanes *)(x + a->columns[k] * columns))[v];
    for (int v = 0; v < vectors; v++)
        ((Lanes *)(y + a->rows[i] * columns))[v] = sums[v];
}

/* Both x and y are row-major, with so many columns. */
EXPORTED void multiply(const SparseRows *a, int64_t columns, const double *x, double *y)
{
    for (int64_t i = 0; i < a->count; i++) {
        int64_t column = 0;
        for (; column + 4 * LANES <= columns; column += 4 * LANES)
            multiply_columns(a, i, columns, x + column, y + column, 4);
        for (; column + LANES <= columns; column += LANES)
            multiply_columns(a, i, columns, x + column, y + column, 1);
        for (; column < columns; column++)
            ROW_TIMES_IN_DOUBLE(y[a->rows[i] * columns + column], a, i, x + column, columns);
    }
}

EXPORTED void multiply_float_vector(const SparseRows *a, const float *x, double *y)
{
    for (int64_t i = 0; i < a->count; i++)
        ROW_TIMES_IN_DOUBLE(y[a->rows[i]], a, i, x, 1);
}
