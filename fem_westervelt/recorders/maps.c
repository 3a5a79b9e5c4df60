/* Peaks and Fourier sums at every node. */
#include "../fem/compiling/sparse.h"

typedef struct {
    int64_t nodes, blocks;
    const int64_t (*block)[4]; /* see averaging.py */
    SparseRows axis;
    Real *p;
    Real *maps; /* [older p, old p, highest, lowest, then the real and imaginary part of each harmonic][node] */
} Maps;

void update_maps(const Maps *m, int64_t level, int64_t parts, const double *phases)
{
    const int64_t nodes = m->nodes;
    FLUSH_SUBNORMALS;
    for (int64_t i = 0; i < m->axis.count; i++)
        m->p[m->axis.rows[i]] = row_times(&m->axis, i, m->p);
    for (int64_t block = 0; block < m->blocks; block++) {
        if (level < m->block[block][2])
            continue;
        const int64_t first = m->block[block][0], count = m->block[block][1] - first;
        const Real *restrict p = m->p + first;
        Real *older = m->maps + first, *old = older + nodes, *highest = old + nodes, *lowest = highest + nodes;
        EACH(i, count) {
            /* A peak between the steps is the vertex of the parabola through three of them. */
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
            EACH(i, count) sum[i] += phase * p[i];
        }
    }
    KEEP_SUBNORMALS;
}
