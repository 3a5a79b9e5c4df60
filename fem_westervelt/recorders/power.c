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
    const Loss *losses; /* [medium], or [part] if the loss varies */
    int64_t parts;      /* 0 unless the loss varies */
    const Real *fields; /* [part][node]: the weight of each part */
    double dt;
    const Real *p;
    Real *rows; /* the `arrays` of power.py */
} Power;

/* Add the power of a loss that varies. Its parts share their rates, and so their memory variables. */
static void absorb_in_parts(const Power *power, int64_t first, int64_t count, Real weight)
{
    const int64_t nodes = power->nodes;
    const Real *restrict p = power->p + first, dt = power->dt;
    Real *restrict absorbed = power->rows + nodes + first, *restrict old = absorbed + nodes;
    for (int64_t part = 0; part < power->parts; part++) {
        const Real *restrict field = power->fields + part * nodes + first;
        const Real gain = weight * power->losses[part].viscous_gain;
        SIMD_FOR(i, count) absorbed[i] += gain * field[i] * (p[i] - old[i]) * (p[i] - old[i]);
    }
    SIMD_FOR(i, count) old[i] = p[i];
    for (int64_t term = 0; term < power->losses->terms; term++) {
        Real *restrict memory = old + (1 + term) * nodes;
        const Real decay = power->losses->rates[term], implicit_factor = 1 / (1 + dt / 2 * decay);
        for (int64_t part = 0; part < power->parts; part++) {
            const Real *restrict field = power->fields + part * nodes + first;
            const Real gain = weight * power->losses[part].gains[term];
            SIMD_FOR(i, count) {
                const Real rate = implicit_factor * (p[i] - decay * memory[i]);
                absorbed[i] += gain * field[i] * rate * rate;
            }
        }
        SIMD_FOR(i, count) memory[i] += dt * implicit_factor * (p[i] - decay * memory[i]);
    }
}

EXPORTED void update_power(const Power *power, int64_t level, double level_weight)
{
    const int64_t nodes = power->nodes;
    const Real weight = level_weight, dt = power->dt;
    FLUSH_SUBNORMALS;
    for (const NodeBlock *block = power->blocks; block < power->blocks + power->block_count; block++) {
        if (level < block->first_level)
            continue;
        const int64_t first = block->first, count = block->last - first;
        const Real *restrict p = power->p + first;
        Real *restrict squares = power->rows + first, *restrict absorbed = squares + nodes;
        Real *restrict old = absorbed + nodes;
        SIMD_FOR(i, count) squares[i] += weight * p[i] * p[i];
        if (power->parts) {
            absorb_in_parts(power, first, count, weight);
            continue;
        }
        const Loss *loss = power->losses + block->medium;
        const Real viscous_gain = weight * loss->viscous_gain;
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
