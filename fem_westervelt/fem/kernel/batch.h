/* The one-dimensional products of sum factorisation, on a batch of LANES cells or on LANES directions in one cell. */
#pragma once
#include "gather.h"

/* Options of a line product. With ZERO_ON_CONSTANTS a constant gives exactly 0, despite the rounding of the matrix;
 * this matters because the potential can be large. ACCUMULATE adds to the output instead of overwriting it.
 */
enum { ZERO_ON_CONSTANTS = 1, ACCUMULATE = 2 };

INLINE void store(Lanes *to, Lanes value, const Lanes *scale, int options)
{
    value = scale ? *scale * value : value;
    *to = options & ACCUMULATE ? *to + value : value;
}

/* Apply an N x N matrix to a line of nodes that lie `stride` apart, by the even-odd decomposition.
 *
 * The nodes lie symmetrically, so the matrix acts on the even and the odd part of a line separately, at half the cost.
 * Its first columns hold the block for the even part, and its last columns that for the odd part.
 * Without a `scale` the matrix must swap the parities, as a derivative does. With one it must keep them, as a
 * stiffness does, and the result is multiplied by the scale.
 */
INLINE void line_product(const Real *restrict matrix, const Lanes *restrict in, Lanes *restrict out, int stride,
                         const Lanes *scale, int options, Prefetch *prefetch)
{
    enum { ODD = N / 2, EVEN = N - ODD };
    const int swaps_parity = !scale, removes_constant = options & ZERO_ON_CONSTANTS;
    prefetch_for_line(prefetch, scale ? DIM : 2 * DIM);
    Lanes even[EVEN], odd[ODD];
    UNROLLED for (int j = 0; j < EVEN; j++) {
        const Lanes left = in[j * stride], right = in[(N - 1 - j) * stride];
        even[j] = j < ODD ? left + right : left;
        if (j < ODD)
            odd[j] = left - right;
    }
    UNROLLED for (int j = 1; j < EVEN; j++)
        if (removes_constant)
            even[j] -= j < ODD ? even[0] : even[0] / 2;
    UNROLLED for (int i = 0; i < EVEN; i++) {
        Lanes from_even = removes_constant ? (Lanes){0} : matrix[i * N] * even[0];
        Lanes from_odd = matrix[i * N + N - 1] * odd[0];
        UNROLLED for (int j = 1; j < EVEN; j++) from_even += matrix[i * N + j] * even[j];
        UNROLLED for (int j = 1; j < ODD; j++) from_odd += matrix[i * N + N - 1 - j] * odd[j];
        if (i < ODD) {
            store(out + i * stride, from_even + from_odd, scale, options);
            const Lanes mirrored = swaps_parity ? from_odd - from_even : from_even - from_odd;
            store(out + (N - 1 - i) * stride, mirrored, scale, options);
        } else { /* the middle node */
            store(out + i * stride, swaps_parity ? from_odd : from_even, scale, options);
        }
    }
}

/* Apply `line_product` to every line of a cell along one reference axis. */
INLINE void axis_product(int axis, const Real *restrict matrix, const Lanes *restrict in, Lanes *restrict out,
                         const Lanes *scale, int options, Prefetch *prefetch)
{
    const int stride = STRIDE(axis);
    for (int block = 0; block < CELL_NODES; block += N * stride)
        for (int first = block; first < block + stride; first++)
            line_product(matrix, in + first, out + first, stride, scale, options, prefetch);
}

/* With LANES_ARE_DIRECTIONS a batch takes one pass for each of its cells, and IN_PASS broadcasts that cell's lane. */
#if LANES_ARE_DIRECTIONS
enum { PASSES = LANES };
#define IN_PASS(lanes, pass) ((lanes)[pass] + (Lanes){0})
#else
enum { PASSES = 1 };
#define IN_PASS(lanes, pass) (lanes)
#endif

/* Return the index of entry (i, j) of a symmetric matrix whose lower triangle is stored row by row. */
INLINE int symmetric_entry(int i, int j)
{
    return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i;
}

/* Set `mask` to 1 in the lanes whose cells are active, and to 0 in the others. Return whether any is active. */
INLINE int mask_active_lanes(const Batches *batches, int64_t batch, int pass, int32_t level, Lanes *mask)
{
    const Spans spans = batches->spans;
#if LANES_ARE_DIRECTIONS
    const int any = is_active(spans, batch * LANES + pass, level);
    *mask = (Real)any + (Lanes){0};
#else
    /* The mask is computed as one vector: reading it whole just after writing its lanes singly would stall the core. */
    typedef int32_t Levels __attribute__((vector_size(LANES * sizeof(int32_t)), aligned(sizeof(int32_t))));
    const Levels enter = ((const Levels *)spans.enter)[batch], leave = ((const Levels *)spans.leave)[batch];
    const Levels active = -((enter <= level) & (level < leave));
    int any = 0;
    UNROLLED for (int lane = 0; lane < LANES; lane++) any |= active[lane];
    *mask = __builtin_convertvector(active, Lanes);
#endif
    return any;
}

/* Loop over each `batch` and `pass` that has an active cell, and set `mask` for it. */
#define FOR_ACTIVE_BATCHES(batch, pass, mask, batches, first, last, level) \
    for (int64_t batch = first; batch < (last); batch++)                   \
        for (int pass = 0; pass < PASSES; pass++)                          \
            if (mask_active_lanes(batches, batch, pass, level, &mask))
