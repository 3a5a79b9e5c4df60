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
        for (; c < columns; c++) {
            double sums[4] = {0}; /* apart, so that the additions overlap */
            int64_t k = a->starts[i];
            for (; k + 4 <= a->starts[i + 1]; k += 4)
                UNROLLED for (int j = 0; j < 4; j++)
                    sums[j] += a->values[k + j] * x[a->columns[k + j] * columns + c];
            for (; k < a->starts[i + 1]; k++)
                sums[0] += a->values[k] * x[a->columns[k] * columns + c];
            y[a->rows[i] * columns + c] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        }
    }
}

/* The same for one column in single precision. */
void multiply_single(const SparseRows *a, int64_t columns, const float *x, double *y)
{
    for (int64_t i = 0; i < a->count; i++) {
        double sum = 0;
        for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++) {
            __asm__(""); /* as in row_times */
            sum += a->values[k] * x[a->columns[k]];
        }
        y[a->rows[i]] = sum;
    }
}
