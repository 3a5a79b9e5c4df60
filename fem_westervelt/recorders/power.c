/* Weighted sums in time of p², and of the rate at which a medium's loss absorbs energy. */
#include "../fem/compiling/lanes.h"

typedef struct {
    int64_t terms;
    double of_change;            /* multiplies the square of p's change over a step */
    const double *rates, *gains; /* of each memory ξ' = p - rate ξ; the gain multiplies ξ'² */
} Loss;

typedef struct {
    int64_t nodes, blocks;
    const int64_t (*block)[4]; /* see averaging.py */
    const Loss *losses;
    double step;
    const Real *p;
    Real *sums; /* [p², absorbed, old p, each memory half a step ahead][node] */
} Power;

void update_power(const Power *m, int64_t level, double weight_in_time)
{
    const Real weight = weight_in_time, step = m->step;
    FLUSH_SUBNORMALS;
    for (int64_t block = 0; block < m->blocks; block++) {
        if (level < m->block[block][2])
            continue;
        const int64_t first = m->block[block][0], count = m->block[block][1] - first;
        const Loss *loss = m->losses + m->block[block][3];
        const Real *restrict p = m->p + first, of_change = weight * loss->of_change;
        Real *restrict squares = m->sums + first, *restrict absorbed = squares + m->nodes, *restrict old = absorbed + m->nodes;
        EACH(i, count) squares[i] += weight * p[i] * p[i];
        if (loss->of_change)
            EACH(i, count) absorbed[i] += of_change * (p[i] - old[i]) * (p[i] - old[i]), old[i] = p[i];
        for (int64_t term = 0; term < loss->terms; term++) {
            Real *restrict memory = old + (1 + term) * m->nodes;
            const Real decay = loss->rates[term], slow = 1 / (1 + step / 2 * decay), gain = weight * loss->gains[term];
            EACH(i, count) {
                const Real rate = slow * (p[i] - decay * memory[i]);
                absorbed[i] += gain * rate * rate, memory[i] += step * rate;
            }
        }
    }
    KEEP_SUBNORMALS;
}
