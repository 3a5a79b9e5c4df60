/* Products with a sparse matrix. */
#pragma once
#include "lanes.h"

/* A matrix in compressed sparse row (CSR) format, of which only the `count` non-empty rows are stored. */
EXPORTED typedef struct {
    int64_t count;
    const int32_t *rows; /* the number of each stored row in the whole matrix */
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
} SparseRows;

/* Return the product of the i-th stored row with x. */
INLINE Value row_times(const SparseRows *a, int64_t i, const Value *x)
{
    Value sum = {0};
    for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++) {
        __asm__(""); /* This stops vectorisation: rows are short, and vector gathers would take longer. */
        sum += (Real)a->values[k] * x[a->columns[k]];
    }
    return sum;
}

/* Set `result` to the same product, summed in double precision. The entries of x have either precision, and lie
 * `stride` apart. Four partial sums let the additions overlap.
 */
#define ROW_TIMES_IN_DOUBLE(result, a, i, x, stride)                                 \
    do {                                                                             \
        double sums[4] = {0};                                                        \
        int64_t k = (a)->starts[i];                                                  \
        for (; k + 4 <= (a)->starts[(i) + 1]; k += 4)                                \
            UNROLLED for (int j = 0; j < 4; j++)                                     \
                sums[j] += (a)->values[k + j] * (x)[(a)->columns[k + j] * (stride)]; \
        for (; k < (a)->starts[(i) + 1]; k++)                                        \
            sums[0] += (a)->values[k] * (x)[(a)->columns[k] * (stride)];             \
        result = (sums[0] + sums[1]) + (sums[2] + sums[3]);                          \
    } while (0)

/* x += factor · (the i-th stored row) */
INLINE void add_row(const SparseRows *a, int64_t i, Value factor, Value *x)
{
    for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++)
        x[a->columns[k]] += (Real)a->values[k] * factor;
}

/* y += A x */
static inline void add_product(const SparseRows *a, const Value *x, Value *y)
{
    for (int64_t i = 0; i < a->count; i++)
        y[a->rows[i]] += row_times(a, i, x);
}

/* x += Aᵀ y */
static inline void add_transposed_product(const SparseRows *a, const Value *y, Value *x)
{
    for (int64_t i = 0; i < a->count; i++)
        add_row(a, i, y[a->rows[i]], x);
}
