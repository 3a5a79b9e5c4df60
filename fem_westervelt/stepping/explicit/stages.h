/* The stages of a step forwards. The file that includes this defines `Step`, and how p follows from u. */
#pragma once
#include "system.h"

enum { CHUNK = WIDE ? 64 : 256 };

typedef struct Step Step;

/* For `count` nodes of a medium, from `first`. Chunks come in order, starting from node 0. */
INLINE void find_pressure(const System *s, Step *step, int stage, int64_t medium, int64_t first, int64_t count,
                          const Value *restrict u, Value *restrict p);
INLINE void add_load(const System *s, const Step *step, int stage, Value *force);

/* Add a stage's rate to the sum, and give the value at the next stage. Stage -1 only reads the state. */
INLINE void combine(int stage, double step, int64_t count, const Value *restrict rate, Value *restrict y,
                    Value *restrict sum, Value *restrict next)
{
    if (stage < 0) {
        EACH(i, count) next[i] = y[i];
        return;
    }
    const double a = step * TO_NEXT_STAGE[stage], b = step * TO_END[stage];
    if (stage == 0)
        EACH(i, count) sum[i] = y[i] + b * rate[i], next[i] = y[i] + a * rate[i];
    else if (stage < 3)
        EACH(i, count) sum[i] += b * rate[i], next[i] = y[i] + a * rate[i];
    else
        EACH(i, count) next[i] = y[i] = sum[i] + b * rate[i];
}

/* One pass over the nodes, a cache-sized chunk at a time: from the forces of a stage to p and w of the next. */
static void finish_stage(const System *s, const Run *run, int stage, Step *step)
{
    const int64_t n = s->nodes;
    _Alignas(64) Value rate[CHUNK], u[CHUNK], p[CHUNK];

    for (const Medium *medium = s->media; medium < s->media + s->media_count; medium++)
        for (int64_t first = medium->first; first < medium->last; first += CHUNK) {
            const int64_t count = medium->last - first < CHUNK ? medium->last - first : CHUNK;
            const double *inverse_mass = s->inverse_mass + first;
            Value *restrict force = run->rate + first, *restrict old_p = run->stage + first;
            Value *restrict w = old_p + n;

            EACH(i, count) rate[i] = force[i] * inverse_mass[i], force[i] = (Value){0};
            combine(stage, s->step, count, rate, run->y + first, run->sum + first, u);
            find_pressure(s, step, stage, medium - s->media, first, count, u, p);

            for (int64_t term = 0; term < medium->terms; term++) {
                const int64_t at = medium->offset + term * (medium->last - medium->first) + first - medium->first;
                const double decay = medium->rates[term], weight = medium->weights[term], viscosity = medium->viscosity;
                Value *restrict memory = run->stage + 2 * n + at;
                if (term == 0) { /* the potential does not decay, so nothing reads its stage value */
                    combine(stage, s->step, count, old_p, run->y + n + at, run->sum + n + at, rate);
                    EACH(i, count) w[i] = viscosity * p[i] + weight * rate[i];
                } else {
                    EACH(i, count) rate[i] = old_p[i] - decay * memory[i];
                    combine(stage, s->step, count, rate, run->y + n + at, run->sum + n + at, memory);
                    EACH(i, count) w[i] += weight * memory[i];
                }
            }
            EACH(i, count) old_p[i] = p[i];
        }

    const int64_t layer = n + s->layer_offset, count = s->states - s->layer_offset;
    combine(stage, s->step, count, run->rate + n, run->y + layer, run->sum + layer, run->stage + n + layer);
    memset(run->rate + n, 0, count * sizeof(Value));
}

static void run_phases(const System *s, const Run *run, int first, int last, Step *step)
{
    FLUSH_SUBNORMALS;
    for (int phase = first; phase < last; phase++) {
        if (phase > 0) {
            unpack(s, run);
            finish_stage(s, run, phase - 1, step);
        }
        if (phase < 4) {
            if (run->steady)
                memcpy(run->rate, run->steady, s->nodes * sizeof(Value));
            add_load(s, step, phase, run->rate);
            add_product(&s->coupling, run->stage, run->rate);
            subtract_stiffness(&s->kernel, run->stage + s->nodes, run->rate);
            pack(s, run);
        }
    }
    KEEP_SUBNORMALS;
}
