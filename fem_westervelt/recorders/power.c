/* Update the weighted sums over time of p², and of the rate at which each medium's loss absorbs energy. */
#include "blocks.h"

/* The absorbed power is proportional to viscous_gain · (the change of p over a step)² + Σ gainⱼ (ξⱼ')², with the memory
 * variables ξⱼ' = p - rateⱼ ξⱼ.
 */
EXPORTED typedef struct {
    int64_t terms;
    double viscous_gain;
    const double *rates, *gains;
} Loss;

EXPORTED typedef struct {
    int64_t nodes, block_count;
    const NodeBlock *blocks;
    const Loss *losses; /* [medium] */
    double dt;
    const Real *p;
    Real *rows; /* the `arrays` of power.py */
} Power;

EXPORTED void update_power(const Power *power, int64_t level, double level_weight)
{
    const int64_t nodes = power->nodes;
    const Real weight = level_weight, dt = power->dt;
    FLUSH_SUBNORMALS;
    for (const NodeBlock *block = power->blocks; block < power->blocks + power->block_count; block++) {
        if (level < block->first_level)
            continue;
        const int64_t first = block->first, count = block->last - first;
        const Loss *loss = power->losses + block->medium;
        const Real *restrict p = power->p + first, viscous_gain = weight * loss->viscous_gain;
        Real *restrict squares = power->rows + first, *restrict absorbed = squares + nodes;
        Real *restrict old = absorbed + nodes;
        SIMD_FOR(i, count) squares[i] += weight * p[i] * p[i];
        if (loss->viscous_gain)
            SIMD_FOR(i, count) {
                absorbed[i] += viscous_gain * (p[i] - old[i]) * (p[i] - old[i]);
                old[i] = p[i];
            }
        for (int64_t term = 0; term < loss->terms; term++) {
            Real *restrict memory = old + (1 + term) * nodes;
            const Real decay = loss->rates[term], gain = weight * loss->gains[term];
            const Real implicit_factor = 1 / (1 + dt / 2 * decay); /* of the trapezoidal rule */
            SIMD_FOR(i, count) {
                const Real rate = implicit_factor * (p[i] - decay * memory[i]);
                absorbed[i] += gain * rate * rate;
                memory[i] += dt * rate;
            }
        }
    }
    RESTORE_SUBNORMALS;
}
