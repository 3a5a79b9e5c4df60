/* The stiffness action of Gauss-Lobatto spectral elements, by sum factorisation and without a matrix.
 *
 * DIM (1 to 3) and N (nodes along an edge) are set at compile time, so every loop has a fixed length.
 * Each arithmetic operation works on a batch of LANES cells, or with WIDE on LANES directions in one cell.
 */
#pragma once
#include "sparse.h"

#define EACH_AXIS(axis) UNROLLED for (int axis = 0; axis < DIM; axis++)
#define STRIDE(axis) ((axis) == 0 ? 1 : (axis) == 1 ? N : N * N)

enum { NODES = N * STRIDE(DIM - 1), FACTORS = DIM * (DIM + 1) / 2 };

typedef struct {
    int64_t count;
    const int32_t *nodes; /* [batch][node][lane] */
    const Lanes *factors;
    const int64_t *line_starts;
    const int32_t *lines; /* a node in each cache line that a batch touches and the one before did not */
} Batches;

typedef struct {
    Batches boxes;   /* right-angled cells: factors[batch][axis] */
    Batches general; /* all others: factors[batch][node][entry of a symmetric matrix] */
    const double *derivative, *derivative_transposed, *line_stiffness; /* folded; the last is W^-1 D^T W D */
    const double *weights;                                             /* of the quadrature, for each node */
    SparseRows axis; /* the values on the axis of revolution, from their neighbours */
} Kernel;

/* The nodes that the next batch will need, in an order that no processor could guess. Fetching them a few at a
 * time amid the arithmetic hides the wait for memory. */
typedef struct {
    const int32_t *line, *last_line;
    const Value *w, *force;
} Ahead;

INLINE Ahead ahead_of(const Batches *batches, int64_t batch, const Value *w, const Value *force)
{
    const int64_t *starts = batches->line_starts + batch + 1;
    return (Ahead){batches->lines + starts[0], batches->lines + starts[1], w, force};
}

INLINE void fetch_some(Ahead *ahead)
{
    if (DIM > 1 && !WIDE && ahead->line < ahead->last_line) {
        __builtin_prefetch(ahead->w + *ahead->line);
        __builtin_prefetch(ahead->force + *ahead->line++);
    }
}

INLINE void store(Lanes *to, Lanes value, const Lanes *scale, int add)
{
    value = scale ? *scale * value : value;
    *to = add ? *to + value : value;
}

/* Apply an N x N matrix to every line of nodes along one axis. Boxes pass their `scale`.
 *
 * The nodes lie symmetrically, so the matrix acts on the even and the odd part of a line apart, at half the cost.
 * Its first columns hold the even half and its last the odd one. A derivative swaps the two; a stiffness does not.
 */
INLINE void along(int axis, const double *restrict matrix, const Lanes *restrict in, Lanes *restrict out,
                  const Lanes *scale, int add, Ahead *ahead)
{
    enum { ODD = N / 2, EVEN = N - ODD };
    const int stride = STRIDE(axis), swaps = !scale;
    for (int block = 0; block < NODES; block += N * stride)
        for (int first = block; first < block + stride; first++) {
            fetch_some(ahead);
            Lanes even[EVEN], odd[ODD];
            UNROLLED for (int j = 0; j < EVEN; j++) {
                const Lanes near = in[first + j * stride], far = in[first + (N - 1 - j) * stride];
                even[j] = j < ODD ? near + far : near;
                if (j < ODD)
                    odd[j] = near - far;
            }
            UNROLLED for (int i = 0; i < EVEN; i++) {
                Lanes a = matrix[i * N] * even[0], b = matrix[i * N + N - 1] * odd[0];
                UNROLLED for (int j = 1; j < EVEN; j++) a += matrix[i * N + j] * even[j];
                UNROLLED for (int j = 1; j < ODD; j++) b += matrix[i * N + N - 1 - j] * odd[j];
                store(out + first + i * stride, i < ODD ? a + b : swaps ? b : a, scale, add);
                if (i < ODD)
                    store(out + first + (N - 1 - i) * stride, swaps ? b - a : a - b, scale, add);
            }
        }
}

#if WIDE
#define EACH_PASS(pass) for (int pass = 0; pass < LANES; pass++)
#define FACTOR(factors, pass) ((factors)[pass] + (Lanes){0})
#else
#define EACH_PASS(pass) for (int pass = 0; pass < 1; pass++)
#define FACTOR(factors, pass) (factors)
#endif

INLINE void gather(const int32_t *nodes, const Value *from, Lanes *to)
{
    for (int node = 0; node < NODES; node++, nodes += LANES) {
#if WIDE
        to[node] = from[*nodes];
#else
        Lanes values;
        UNROLLED for (int lane = 0; lane < LANES; lane++)
            values[lane] = from[nodes[lane]];
        to[node] = values;
#endif
    }
}

INLINE void scatter(const int32_t *nodes, const Lanes *from, const double *weights, Value *to)
{
    for (int node = 0; node < NODES; node++, nodes += LANES) {
        const Lanes values = weights ? weights[node] * from[node] : from[node];
#if WIDE
        to[*nodes] -= values;
#else
        UNROLLED for (int lane = 0; lane < LANES; lane++) /* one by one: the cells share nodes */
            to[nodes[lane]] -= values[lane];
#endif
    }
}

INLINE int symmetric_entry(int i, int j)
{
    return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i;
}

/* force -= K w. The axis entries of w must be 0, and are filled in. */
void subtract_stiffness(const Kernel *kernel, Value *w, Value *force)
{
    _Alignas(64) Lanes values[NODES], result[NODES], flux[DIM][NODES];
    add_product(&kernel->axis, w, w);

    for (int64_t batch = 0; batch < kernel->boxes.count; batch++)
        EACH_PASS(pass) {
            const int32_t *nodes = kernel->boxes.nodes + batch * NODES * LANES + pass;
            Ahead ahead = ahead_of(&kernel->boxes, batch, w, force);
            gather(nodes, w, values);
            EACH_AXIS(axis) {
                const Lanes factor = FACTOR(kernel->boxes.factors[batch * DIM + axis], pass);
                along(axis, kernel->line_stiffness, values, result, &factor, axis > 0, &ahead);
            }
            scatter(nodes, result, kernel->weights, force);
        }

    for (int64_t batch = 0; batch < kernel->general.count; batch++)
        EACH_PASS(pass) {
            const int32_t *nodes = kernel->general.nodes + batch * NODES * LANES + pass;
            const Lanes *factors = kernel->general.factors + batch * NODES * FACTORS;
            Ahead ahead = ahead_of(&kernel->general, batch, w, force);
            gather(nodes, w, values);
            EACH_AXIS(axis) along(axis, kernel->derivative, values, flux[axis], 0, 0, &ahead);
            for (int node = 0; node < NODES; node++, factors += FACTORS) {
                Lanes gradient[DIM];
                EACH_AXIS(i) gradient[i] = flux[i][node];
                EACH_AXIS(i) {
                    Lanes sum = {0};
                    EACH_AXIS(j) sum += FACTOR(factors[symmetric_entry(i, j)], pass) * gradient[j];
                    flux[i][node] = sum;
                }
            }
            EACH_AXIS(axis) along(axis, kernel->derivative_transposed, flux[axis], result, 0, axis > 0, &ahead);
            scatter(nodes, result, 0, force);
        }
}
