/* The transpose of explicit_tangent.c. Each array of a Run holds the objective's derivative by its contents. */
#include "system.h"

/* From the pressure of a taped stage back to its u, and to the coefficients of dF. */
static void undo_inversion(const System *s, const Table *table, const double *share, const double *tape, int stage, double *p,
                           double *u, double *moments)
{
    const int64_t n = s->nodes;
    EACH(i, n) u[i] = tape[(4 + stage) * n + i] * p[i], p[i] = share[i] * u[i];
    deposit(table, 0, n, tape + stage * n, p, moments);
    memset(p, 0, n * sizeof *p);
}

/* later is [u, s] of the stage after this one on entry, and of this one on return. */
static void undo_forces(const System *s, const Run *run, int stage, double *later)
{
    const int64_t n = s->nodes, layer = n + s->layer_offset;
    const double a = s->step * TO_NEXT_STAGE[stage], b = s->step * TO_END[stage];
    double *restrict p = run->stage, *restrict w = p + n;
    if (run->steady)
        EACH(i, n) run->steady[i] += run->rate[i];
    EACH(i, s->states - s->layer_offset) run->rate[n + i] = b * run->y[layer + i] + a * later[layer + i];
    add_transposed_product(&s->coupling, run->rate, run->stage);
    subtract_stiffness(&s->kernel, run->rate, w);

    for (const Medium *medium = s->media; medium < s->media + s->media_count; medium++) {
        const int64_t first = medium->first, count = medium->last - first;
        for (int64_t term = 0; term < medium->terms; term++) {
            const int64_t at = n + medium->offset + term * count;
            const double decay = medium->rates[term], weight = medium->weights[term];
            const double viscosity = term == 0 ? medium->viscosity : 0;
            EACH(i, count) {
                const double rate = b * run->y[at + i] + a * later[at + i];
                p[first + i] += rate + viscosity * w[first + i];
                later[at + i] = w[at + i] - decay * rate + weight * w[first + i];
                run->sum[at + i] += later[at + i];
                w[at + i] = 0; /* the stage's s follows its w */
            }
        }
    }
    memset(w, 0, n * sizeof *w);
    EACH(i, s->states - s->layer_offset) {
        run->sum[layer + i] += later[layer + i] = w[layer + i];
        w[layer + i] = 0;
    }
}

void retreat(const System *s, const Run *run, int64_t first, int64_t last, const Table *table, const double *share,
             const double *tape, double *later, double *moments)
{
    const int64_t n = s->nodes;
    FLUSH_SUBNORMALS;
    for (int phase = first; phase < last; phase++) {
        const int stage = 3 - phase; /* whose forces come next */
        if (phase > 0) {
            unpack(s, run);
            undo_forces(s, run, stage + 1, later);
        }
        if (phase == 4) {
            EACH(i, n + s->states) run->y[i] += run->sum[i], run->sum[i] = 0;
            break;
        }
        undo_inversion(s, table, share, tape, stage, run->stage, later, moments);
        double *total = phase == 0 ? run->y : run->sum;
        const double a = s->step * TO_NEXT_STAGE[stage], b = s->step * TO_END[stage];
        EACH(i, n) {
            total[i] += later[i];
            run->rate[i] = s->inverse_mass[i] * (b * run->y[i] + a * later[i]);
        }
        pack(s, run);
    }
    KEEP_SUBNORMALS;
}
