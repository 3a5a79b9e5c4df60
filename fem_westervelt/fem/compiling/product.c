/* y = A x, for x with any number of columns. */
#include "sparse.h"

INLINE void multiply_columns(const SparseRows *a, int64_t i, int64_t columns, const double *x, double *y, int vectors)
{
    Lanes sums[4] = {0};
    for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++)
        for (int v = 0; v < vectors; v++)
            sums[v] += a->values[k] * ((const Lanes *)(x + a->columns[k] * columns))[v];
    for (int v = 0; v < vectors; v++)
        ((Lanes *)(y + a->rows[i] * columns))[v] = sums[v];
}

void multiply(const SparseRows *a, int64_t columns, const double *x, double *y)
{
    for (int64_t i = 0; i < a->count; i++) {
        int64_t c = 0;
        for (; c + 4 * LANES <= columns; c += 4 * LANES)
            multiply_columns(a, i, columns, x + c, y + c, 4);
        for (; c + LANES <= columns; c += LANES)
            multiply_columns(a, i, columns, x + c, y + c, 1);
        for (; c < columns; c++)
            ROW_IN_DOUBLE(y[a->rows[i] * columns + c], a, i, x + c, columns);
    }
}

/* The same for one column in single precision. */
void multiply_single(const SparseRows *a, int64_t columns, const float *x, double *y)
{
    for (int64_t i = 0; i < a->count; i++)
        ROW_IN_DOUBLE(y[a->rows[i]], a, i, x, 1);
}
