#pragma once
#include "lanes.h"

/* The rows of a sparse matrix that are not empty. */
typedef struct {
    int64_t count;
    const int32_t *rows;
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
} SparseRows;
EXPORT_SIZE(SparseRows);

INLINE Value row_times(const SparseRows *a, int64_t i, const Value *x)
{
    Value sum = {0};
    for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++) {
        __asm__(""); /* rows are short, and vector gathers would take longer */
        sum += (Real)a->values[k] * x[a->columns[k]];
    }
    return sum;
}

/* The same for values of either precision that lie `stride` apart, in four sums so that the additions overlap. */
#define ROW_IN_DOUBLE(result, a, i, x, stride)                                  \
    do {                                                                        \
        double sums[4] = {0};                                                   \
        int64_t k = (a)->starts[i];                                             \
        for (; k + 4 <= (a)->starts[(i) + 1]; k += 4)                           \
            UNROLLED for (int j = 0; j < 4; j++)                                \
                sums[j] += (a)->values[k + j] * (x)[(a)->columns[k + j] * (stride)]; \
        for (; k < (a)->starts[(i) + 1]; k++)                                   \
            sums[0] += (a)->values[k] * (x)[(a)->columns[k] * (stride)];        \
        result = (sums[0] + sums[1]) + (sums[2] + sums[3]);                     \
    } while (0)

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
