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

/* y += A x */
static inline void add_product(const SparseRows *a, const Value *x, Value *y)
{
    for (int64_t i = 0; i < a->count; i++) {
        Value sum = {0};
        for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++)
            sum += a->values[k] * x[a->columns[k]];
        y[a->rows[i]] += sum;
    }
}

/* x += Aᵀ y */
static inline void add_transposed_product(const SparseRows *a, const Value *y, Value *x)
{
    for (int64_t i = 0; i < a->count; i++) {
        const Value factor = y[a->rows[i]];
        for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++)
            x[a->columns[k]] += a->values[k] * factor;
    }
}
