/* Arithmetic on a batch of LANES cells, or with WIDE on LANES directions in one cell. */
#pragma once
#include "gather.h"

INLINE void store(Lanes *to, Lanes value, const Lanes *scale, int add)
{
    value = scale ? *scale * value : value;
    *to = add ? *to + value : value;
}

/* Apply an N x N matrix to a line of nodes. Boxes pass their `scale`.
 *
 * The nodes lie symmetrically, so the matrix acts on the even and the odd part of a line apart, at half the cost.
 * Its first columns hold the even half and its last the odd one. A derivative swaps the two; a stiffness does not.
 * A matrix that `levels` gives 0 for a constant, and must do so despite its rounding: the potential can be large.
 */
INLINE void on_line(const Real *restrict matrix, int levels, const Lanes *restrict in, Lanes *restrict out, int stride,
                    const Lanes *scale, int add, Ahead *ahead)
{
    enum { ODD = N / 2, EVEN = N - ODD };
    const int swaps = !scale;
    fetch_some(ahead, scale ? DIM : 2 * DIM);
    Lanes even[EVEN], odd[ODD];
    UNROLLED for (int j = 0; j < EVEN; j++) {
        const Lanes near = in[j * stride], far = in[(N - 1 - j) * stride];
        even[j] = j < ODD ? near + far : near;
        if (j < ODD)
            odd[j] = near - far;
    }
    UNROLLED for (int j = 1; j < EVEN; j++)
        if (levels)
            even[j] -= j < ODD ? even[0] : even[0] / 2;
    UNROLLED for (int i = 0; i < EVEN; i++) {
        Lanes a = levels ? (Lanes){0} : matrix[i * N] * even[0], b = matrix[i * N + N - 1] * odd[0];
        UNROLLED for (int j = 1; j < EVEN; j++) a += matrix[i * N + j] * even[j];
        UNROLLED for (int j = 1; j < ODD; j++) b += matrix[i * N + N - 1 - j] * odd[j];
        store(out + i * stride, i < ODD ? a + b : swaps ? b : a, scale, add);
        if (i < ODD)
            store(out + (N - 1 - i) * stride, swaps ? b - a : a - b, scale, add);
    }
}

/* The same to every line along one axis. */
INLINE void along(int axis, const Real *restrict matrix, int levels, const Lanes *restrict in, Lanes *restrict out,
                  const Lanes *scale, int add, Ahead *ahead)
{
    const int stride = STRIDE(axis);
    for (int block = 0; block < NODES; block += N * stride)
        for (int first = block; first < block + stride; first++)
            on_line(matrix, levels, in + first, out + first, stride, scale, add, ahead);
}

#if WIDE
enum { PASSES = LANES };
#define FACTOR(factors, pass) ((factors)[pass] + (Lanes){0})
#else
enum { PASSES = 1 };
#define FACTOR(factors, pass) (factors)
#endif

INLINE int symmetric_entry(int i, int j)
{
    return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i;
}

/* 1 in the lanes whose cells are live, else 0. Returns whether any is. */
INLINE int live_lanes(const Batches *batches, int64_t batch, int pass, int32_t level, Lanes *mask)
{
    const Spans spans = batches->spans;
#if WIDE
    const int any = is_live(spans, batch * LANES + pass, level);
    *mask = (Real)any + (Lanes){0};
#else
    /* As one vector: read whole just after its lanes were written singly, the mask would stall the core. */
    typedef int32_t Levels __attribute__((vector_size(LANES * sizeof(int32_t)), aligned(sizeof(int32_t))));
    const Levels live = -((((const Levels *)spans.enter)[batch] <= level) & (level < ((const Levels *)spans.leave)[batch]));
    int any = 0;
    UNROLLED for (int lane = 0; lane < LANES; lane++) any |= live[lane];
    *mask = __builtin_convertvector(live, Lanes);
#endif
    return any;
}

#define EACH_LIVE(batches, first, last, level)           \
    for (int64_t batch = first; batch < (last); batch++) \
        for (int pass = 0; pass < PASSES; pass++)        \
            if (live_lanes(batches, batch, pass, level, &mask))
