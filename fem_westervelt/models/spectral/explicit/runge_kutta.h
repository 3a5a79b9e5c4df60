/* The classical Runge-Kutta step, which takes any linear term. */
#pragma once
#include "system.h"

/* The stiffness of a stage, and from all its forces p and w of the next. Stage -1 works them out from the state. */
static void finish_stage(const System *s, const Run *run, int32_t level, int stage, Step *step)
{
    const int64_t n = s->nodes;
    const Filters stretch = filters_at(s, run, s->stretch_offset, stage, 1);
    const Filters flux = filters_at(s, run, s->flux_offset, stage, 1);
    _Alignas(64) Value rate[CHUNK], u[CHUNK], p[CHUNK];
    _Alignas(64) Real scratch[CHUNK];
    EACH_CHUNK_OF_SWEEP(chunk, s, run, level, &flux) {
        const Medium *medium = s->media + chunk->medium;
        const int64_t first = chunk->first, count = chunk->count;
        const Real *mobility = mobilities(s, chunk, level, scratch);
        Value *restrict force = run->rate + first, *restrict old_p = run->stage + first, *restrict w = old_p + n;

        if (run->steady)
            EACH(i, count) rate[i] = force[i] * mobility[i], force[i] = run->steady[first + i];
        else
            EACH(i, count) rate[i] = force[i] * mobility[i], force[i] = (Value){0};
        if (chunk->terms && stage >= 0) {
            stretch_mass(s, chunk, &stretch, old_p, u);
            EACH(i, count) rate[i] -= u[i];
        }
        combine(stage, s->step, count, rate, run->y + first, run->sum + first, u);
        find_pressure(s, step, stage, chunk, u, p);

        for (int64_t term = 0; term < medium->terms; term++) {
            const int64_t at = memory_of(s, chunk, term);
            const Real decay = medium->rates[term], weight = medium->weights[term], viscosity = medium->viscosity;
            Value *restrict memory = run->stage + n + at;
            if (term == 0) { /* the potential does not decay, so nothing reads its stage value */
                combine(stage, s->step, count, old_p, run->y + at, run->sum + at, rate);
                EACH(i, count) w[i] = viscosity * p[i] + weight * rate[i];
            } else {
                EACH(i, count) rate[i] = old_p[i] - decay * memory[i];
                combine(stage, s->step, count, rate, run->y + at, run->sum + at, memory);
                EACH(i, count) w[i] += weight * memory[i];
            }
        }
        EACH(i, count) old_p[i] = p[i];
    }

    const int64_t layer = n + s->layer_offset, count = s->states - s->layer_offset;
    combine(stage, s->step, count, run->rate + n, run->y + layer, run->sum + layer, run->stage + n + layer);
    memset(run->rate + n, 0, count * sizeof(Value));
}

static void run_stage(const System *s, const Run *run, int32_t level, int stage, Step *step)
{
    static const double TIME_OF_STAGE[4][3] = {{1, 0, 0}, {0, 1, 0}, {0, 1, 0}, {0, 0, 1}};
    add_load(s, step, TIME_OF_STAGE[stage], run->rate);
    add_product(&s->coupling, run->stage, run->rate);
    if (CAPTURING)
        add_capturing(s, run, step, level, stage, TO_END[stage]);
    finish_stage(s, run, level, stage, step);
}
