/* The modified-equation leapfrog: fourth order from two stiffness actions.
 *
 * The memory ξ lives half a step ahead of u. The first action, on w, predicts the change of the pressure.
 * The second, on that change, adds the term step² p_t / 12 that a plain leapfrog leaves out of w.
 * Loss and the layers follow the trapezoid, to second order. The layers stay out of the second action.
 * Shock capturing acts on the pressure at the start of the step.
 */
#pragma once
#include "system.h"

/* What multiplies the predicted change of the pressure in the second action. */
INLINE Real correction(const System *s, const Medium *medium)
{
    double weights = 0;
    for (int64_t term = 0; term < medium->terms; term++)
        weights += medium->weights[term];
    return s->step / 12 * weights + medium->viscosity / 2;
}

/* ξ ← kept ξ + fed p, over one step. */
INLINE Real fed(const System *s, double rate) { return s->step / (1 + s->step / 2 * rate); }
INLINE Real kept(const System *s, double rate) { return (1 - s->step / 2 * rate) / (1 + s->step / 2 * rate); }

/* The chain of `stretch_mass`, in one pass with a node's states in registers. */
INLINE void damp_by(int terms, const System *s, int64_t count, const Real *restrict weights, Value *restrict states,
                    const Value *restrict p, Value *restrict change)
{
    const Real step = s->step, shift = s->kernel.shift, slow = 1 / (1 + step / 2 * shift), half = step / 2;
    EACH(i, count) {
        Value feed = p[i], loss = {0};
        Real direct = 0;
        UNROLLED for (int term = 0; term < terms; term++) {
            const Value state = states[term * count + i], rate = slow * (feed - shift * state);
            feed = state + half * rate, loss += weights[term * count + i] * rate;
            direct = half * slow * (direct + weights[(terms - 1 - term) * count + i]);
        }
        change[i] = (change[i] - step * loss) / (1 + direct);
        feed = p[i] + change[i] / 2;
        UNROLLED for (int term = 0; term < terms; term++) {
            const Value state = states[term * count + i], rate = slow * (feed - shift * state);
            feed = state + half * rate, states[term * count + i] = state + step * rate;
        }
    }
}

/* Solve change' = change - step · stretch(p + change' / 2), in place. */
static void damp(const System *s, const Run *run, const Chunk *chunk, const Value *restrict p, Value *restrict change)
{
    const Real *weights = s->stretch + chunk->first_term;
    Value *states = run->y + s->stretch_offset + chunk->first_term;
    UNROLLED for (int terms = 1; terms <= 3; terms++)
        if (terms == chunk->terms)
            damp_by(terms, s, chunk->count, weights, states, p, change);
}

#if !BACKWARDS
static void predict(const System *s, const Run *run, int32_t level, Step *step)
{
    const Real dt = s->step;
    _Alignas(64) Value u[CHUNK], predicted[CHUNK];
    const Filters flux = filters_at(s, run, s->flux_offset, TRAPEZOID, 1);
    _Alignas(64) Real scratch[CHUNK];
    EACH_CHUNK_OF_SWEEP(chunk, s, run, level, &flux) {
        const int64_t first = chunk->first, count = chunk->count;
        const Real factor = correction(s, s->media + chunk->medium);
        const Real *mobility = mobilities(s, chunk, level, scratch);
        Value *restrict force = run->rate + first, *restrict change = run->sum + first, *restrict y = run->y + first;
        Value *restrict p = run->stage + first, *restrict w = p + s->nodes;
        EACH(i, count) {
            change[i] = dt * mobility[i] * force[i];
            u[i] = y[i] + change[i], force[i] = (Value){0};
        }
        find_pressure(s, step, 0, chunk, u, predicted);
        EACH(i, count) w[i] = factor * (predicted[i] - p[i]);
    }
}

/* The second action, and from it the new state, p and w. Stage -1 works out p and w from the state as it is. */
static void finish_stage(const System *s, const Run *run, int32_t level, int stage, Step *step)
{
    const Real dt = s->step;
    _Alignas(64) Real scratch[CHUNK];
    EACH_CHUNK_OF_SWEEP(chunk, s, run, level, 0) {
        const Medium *medium = s->media + chunk->medium;
        const int64_t first = chunk->first, count = chunk->count;
        const Real *mobility = mobilities(s, chunk, level, scratch);
        Value *restrict force = run->rate + first, *restrict change = run->sum + first, *restrict u = run->y + first;
        Value *restrict p = run->stage + first, *restrict w = p + s->nodes;
        if (stage >= 0) {
            EACH(i, count) change[i] += dt * mobility[i] * force[i];
            if (chunk->terms)
                damp(s, run, chunk, p, change);
            EACH(i, count) u[i] += change[i];
        }
        find_pressure(s, step, stage, chunk, u, p);
        const Real viscosity = medium->viscosity;
        EACH(i, count) w[i] = viscosity * p[i], force[i] = (Value){0};
        for (int64_t term = 0; term < medium->terms; term++) {
            Value *restrict memory = run->y + memory_of(s, chunk, term);
            const Real a = stage < 0 ? 1 : kept(s, medium->rates[term]), b = stage < 0 ? 0 : fed(s, medium->rates[term]);
            const Real weight = medium->weights[term];
            EACH(i, count) memory[i] = a * memory[i] + b * p[i], w[i] += weight * memory[i];
        }
    }
}

static void run_stage(const System *s, const Run *run, int32_t level, int stage, Step *step)
{
    if (stage == 1) {
        finish_stage(s, run, level, stage, step);
        return;
    }
    add_load(s, step, (double[]){1. / 6, 4. / 6, 1. / 6}, run->rate);
    if (CAPTURING)
        add_capturing(s, run, step, level, 0, 1);
    predict(s, run, level, step);
}
#endif
