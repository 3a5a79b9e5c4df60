/* Update the peak pressures and the Fourier sums at every node. */
#include "../fem/compiling/sparse.h"
#include "blocks.h"

EXPORTED typedef struct {
    int64_t nodes, block_count;
    const NodeBlock *blocks;
    SparseRows axis; /* gives the pressure on the axis of revolution from that beside it */
    Real *p;
    Real *rows; /* the `arrays` of maps.py */
} Maps;

/* `phases` holds the real and the imaginary part of each harmonic's weight at this level, `parts` numbers in all. */
EXPORTED void update_maps(const Maps *maps, int64_t level, int64_t parts, const double *phases)
{
    const int64_t nodes = maps->nodes;
    FLUSH_SUBNORMALS;
    for (int64_t i = 0; i < maps->axis.count; i++)
        maps->p[maps->axis.rows[i]] = row_times(&maps->axis, i, maps->p);
    for (const NodeBlock *block = maps->blocks; block < maps->blocks + maps->block_count; block++) {
        if (level < block->first_level)
            continue;
        const int64_t first = block->first, count = block->last - first;
        const Real *restrict p = maps->p + first;
        Real *older = maps->rows + first, *old = older + nodes, *highest = old + nodes, *lowest = highest + nodes;
        SIMD_FOR(i, count) {
            /* A peak between the levels is the vertex of the parabola through three of them. */
            const Real before = old[i] - older[i], after = p[i] - old[i];
            const Real vertex = old[i] + (before + after) * (before + after) / (8 * (before - after));
            const Real peak = before * after < 0 ? vertex : p[i];
            const Real high = peak > p[i] ? peak : p[i], low = peak < p[i] ? peak : p[i];
            highest[i] = high > highest[i] ? high : highest[i];
            lowest[i] = low < lowest[i] ? low : lowest[i];
            older[i] = old[i];
            old[i] = p[i];
        }
        for (int64_t part = 0; part < parts; part++) {
            const Real phase = phases[part];
            Real *sum = lowest + (1 + part) * nodes;
            SIMD_FOR(i, count) sum[i] += phase * p[i];
        }
    }
    RESTORE_SUBNORMALS;
}
