/* Gather the nodes of a batch of cells from a vector, scatter them back, and prefetch those of the next batch.
 *
 * DIM (1 to 3) and N (the nodes along an edge) are set at compile time, so every loop has a fixed length.
 */
#pragma once
#include "kernel.h"

#define FOR_AXES(axis) UNROLLED for (int axis = 0; axis < DIM; axis++)
#define STRIDE(axis) ((axis) == 0 ? 1 : (axis) == 1 ? N : N * N)

enum { CELL_NODES = N * STRIDE(DIM - 1), NODE_FACTORS = DIM * (DIM + 1) / 2 };

/* The entries of one batch in `NodeIndices`. */
typedef struct {
    const int32_t *contiguous, *almost, *scattered, *end;
} BatchNodes;

INLINE BatchNodes batch_nodes(const NodeIndices *indices, int64_t batch)
{
    const int64_t *starts = indices->entry_starts + 3 * batch;
    const int32_t *entries = indices->entries;
    return (BatchNodes){entries + starts[0], entries + starts[1], entries + starts[2], entries + starts[3]};
}

#define FOR_CONTIGUOUS(entry, nodes) for (const int32_t *entry = nodes.contiguous; entry < nodes.almost; entry += 2)
#define FOR_ALMOST(entry, nodes) for (const int32_t *entry = nodes.almost; entry < nodes.scattered; entry += 3)
#define FOR_SCATTERED(entry, nodes) for (const int32_t *entry = nodes.scattered; entry < nodes.end; entry += 1 + LANES)

INLINE int32_t almost_index(const int32_t *entry, int lane) { return lane < LANES - 1 ? entry[1] + lane : entry[2]; }

/* List the index of each local node of the cell in one lane. */
INLINE void cell_indices(BatchNodes nodes, int lane, int32_t indices[CELL_NODES])
{
    FOR_CONTIGUOUS(entry, nodes) indices[entry[0]] = entry[1] + lane;
    FOR_ALMOST(entry, nodes) indices[entry[0]] = almost_index(entry, lane);
    FOR_SCATTERED(entry, nodes) indices[entry[0]] = entry[1 + lane];
}

/* What remains to be prefetched: this batch's cache lines of the force, then the next batch's of w, and alongside them
 * the next batch's geometric factors.
 *
 * A core can wait for only so many cache lines at once, and stalls at one more. So each part of the work on a batch
 * prefetches a share that matches its share of the time.
 */
typedef struct {
    const int32_t *next_line, *first_line_of_w, *end;
    const Value *w, *force;
    const char *factors; /* or NULL */
} Prefetch;

INLINE Prefetch start_prefetch(const NodeIndices *indices, int64_t batch, const Value *w, const Value *force,
                               const Lanes *factors)
{
    /* Below 3D a batch takes less time than a fetch, so look one batch further ahead. */
    const int64_t *starts = indices->cache_line_starts + batch + (DIM < 3);
    const int32_t *lines = indices->cache_lines;
    return (Prefetch){lines + starts[0], lines + starts[1], lines + starts[2], w, force, (const char *)factors};
}

/* The tenths of a vector of factors that each part of the work prefetches, of the 60 that a node has in 3D. A node is
 * in six line products, has its flux computed once, and is moved twice, by the gather and by the scatter.
 */
enum { TENTHS_PER_LINE = 4 * N, TENTHS_PER_FLUX = 20, TENTHS_PER_MOVE = 10 };

/* A batch of hexahedra fills the L1 cache, and needs its few slots for outstanding misses, so 3D prefetches into L2. */
enum { LOCALITY = DIM == 3 ? 2 : 3 };

INLINE void prefetch_factors(Prefetch *prefetch, int tenths)
{
    if (DIM == 3 && !LANES_ARE_DIRECTIONS && prefetch->factors) {
        UNROLLED for (int byte = 0; byte < tenths * VECTOR_BYTES / 10; byte += CACHE_LINE)
            __builtin_prefetch(prefetch->factors + byte, 0, LOCALITY);
        prefetch->factors += tenths * VECTOR_BYTES / 10;
    }
}

/* Prefetch the share of one line of nodes, where a batch takes `products` line products for each of its lines. */
INLINE void prefetch_for_line(Prefetch *prefetch, int products)
{
    prefetch_factors(prefetch, TENTHS_PER_LINE);
    UNROLLED for (int count = 0; count * products * CACHE_LINE < 2 * N * VECTOR_BYTES; count++)
        if (DIM > 1 && !LANES_ARE_DIRECTIONS && prefetch->next_line < prefetch->end) {
            const Value *vector = prefetch->next_line < prefetch->first_line_of_w ? prefetch->force : prefetch->w;
            __builtin_prefetch(vector + *prefetch->next_line++, 0, LOCALITY);
        }
}

/* Replace the last lane. This uses bit masks, because a compiler may pass a vector through memory to set one lane. */
INLINE Lanes with_last_lane(Lanes values, Real last)
{
    typedef __typeof__(values == values) Bits;
    Lanes indicator = {0};
    indicator[LANES - 1] = 1;
    const Bits is_last = indicator > 0;
    return (Lanes)(((Bits)values & ~is_last) | ((Bits)(last - (Lanes){0}) & is_last));
}

/* Copy a batch's values from a vector to `local`. With LANES_ARE_DIRECTIONS, copy those of its cell number `pass`. */
INLINE void gather(BatchNodes nodes, int pass, const Value *vector, Lanes *local, Prefetch *prefetch)
{
    FOR_CONTIGUOUS(entry, nodes) {
        prefetch_factors(prefetch, TENTHS_PER_MOVE);
        local[entry[0]] = *(const Lanes *)(vector + entry[1] + pass);
    }
    FOR_ALMOST(entry, nodes) {
        prefetch_factors(prefetch, TENTHS_PER_MOVE);
#if LANES_ARE_DIRECTIONS
        local[entry[0]] = vector[almost_index(entry, pass)];
#else
        local[entry[0]] = with_last_lane(*(const Lanes *)(vector + entry[1]), vector[entry[2]]);
#endif
    }
    FOR_SCATTERED(entry, nodes) {
        prefetch_factors(prefetch, TENTHS_PER_MOVE);
#if LANES_ARE_DIRECTIONS
        local[entry[0]] = vector[entry[1 + pass]];
#else
        Lanes values;
        UNROLLED for (int lane = 0; lane < LANES; lane++)
            values[lane] = vector[entry[1 + lane]];
        local[entry[0]] = values;
#endif
    }
}

INLINE Lanes weighted(const Lanes *local, const Real *weights, int32_t node)
{
    return weights ? weights[node] * local[node] : local[node];
}

/* Subtract `local`, times the weights if there are any, from a vector. Up to these, it is the transpose of `gather`. */
INLINE void scatter_subtract(BatchNodes nodes, int pass, const Lanes *local, const Real *weights, Value *vector,
                             Prefetch *prefetch)
{
    FOR_CONTIGUOUS(entry, nodes) {
        prefetch_factors(prefetch, TENTHS_PER_MOVE);
        *(Lanes *)(vector + entry[1] + pass) -= weighted(local, weights, entry[0]);
    }
    FOR_ALMOST(entry, nodes) {
        prefetch_factors(prefetch, TENTHS_PER_MOVE);
        const Lanes values = weighted(local, weights, entry[0]);
#if LANES_ARE_DIRECTIONS
        vector[almost_index(entry, pass)] -= values;
#else
        *(Lanes *)(vector + entry[1]) -= with_last_lane(values, 0);
        vector[entry[2]] -= values[LANES - 1];
#endif
    }
    FOR_SCATTERED(entry, nodes) {
        prefetch_factors(prefetch, TENTHS_PER_MOVE);
        const Lanes values = weighted(local, weights, entry[0]);
#if LANES_ARE_DIRECTIONS
        vector[entry[1 + pass]] -= values;
#else
        UNROLLED for (int lane = 0; lane < LANES; lane++) /* The cells may share a node, so go one by one. */
            vector[entry[1 + lane]] -= values[lane];
#endif
    }
}
