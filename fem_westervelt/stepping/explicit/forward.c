/* The explicit step itself. */
#include "stages.h"

enum { MOST_ITERATIONS = 40 };
static const int TIME_OF_STAGE[5] = {0, 1, 1, 2, 2};

struct Step {
    const Table *tables;        /* for each medium */
    const double *fixed, *load; /* [start, middle, end of the step][node] */
    double *tape;               /* or NULL */
    double *failure;            /* the first node that failed, which starts as -1, and its pressure */
    int64_t next_fixed, next_mixed;
};

/* Solve p - F(p) = u. Returns a node that failed, or -1. */
INLINE int64_t invert(const Table *table, double margin, int64_t count, const double *restrict u,
                      double *restrict p, double *restrict one_minus_f)
{
    int64_t unsettled = 0, degenerate = 0;
    if (table->straight) {
        const double slope = table->slope;
        EACH(i, count) {
            one_minus_f[i] = sqrt(1 - 2 * slope * u[i]);
            p[i] = 2 * u[i] / (1 + one_minus_f[i]);
        }
    } else {
        /* Newton's method, a pass over all nodes at a time so that they overlap in the processor. */
        double step[CHUNK], integral[CHUNK];
        memcpy(p, u, count * sizeof *p);
        for (int pass = 0; pass == 0 || (unsettled && pass < MOST_ITERATIONS); pass++) {
            for (int64_t i = 0; i < count; i++)
                look_up(table, p[i], integral + i, one_minus_f + i);
            unsettled = 0;
            for (int64_t i = 0; i < count; i++) {
                one_minus_f[i] = 1 - one_minus_f[i];
                step[i] = (u[i] - p[i] + integral[i]) / one_minus_f[i];
                step[i] = one_minus_f[i] > margin ? step[i] : 0;
                p[i] += step[i];
                unsettled += fabs(step[i]) > 1e-8 * fabs(p[i]) + 1e-290;
            }
        }
        for (int64_t i = 0; unsettled && i < count; i++)
            if (fabs(step[i]) > 1e-6 * fabs(p[i]) + 1e-290)
                return i;
    }
    for (int64_t i = 0; i < count; i++)
        degenerate += !(one_minus_f[i] > margin);
    for (int64_t i = 0; degenerate; i++)
        if (!(one_minus_f[i] > margin)) {
            p[i] = isnan(p[i]) ? 2 * u[i] : p[i]; /* for the message: a straight f degenerates at p = 2u */
            return i;
        }
    return -1;
}

/* The same at a node between media. Returns whether it succeeded. */
static int invert_mixed(const System *s, const Table *tables, const double *shares, double u, double *p,
                        double *one_minus_f)
{
    *p = u;
    for (int pass = 0; pass < MOST_ITERATIONS; pass++) {
        double residual = u - *p, integral, f;
        *one_minus_f = 1;
        for (int64_t m = 0; m < s->media_count; m++)
            if (shares[m] != 0) {
                look_up(tables + m, *p, &integral, &f);
                residual += shares[m] * integral;
                *one_minus_f -= shares[m] * f;
            }
        if (!(*one_minus_f > s->margin))
            return 0;
        *p += residual / *one_minus_f;
        if (fabs(residual) <= 1e-8 * fabs(*p) + 1e-290)
            return 1;
    }
    return 0;
}

INLINE void note_failure(Step *step, int64_t node, double p)
{
    if (step->failure[0] < 0)
        step->failure[0] = node, step->failure[1] = p;
}

INLINE void find_pressure(const System *s, Step *step, int stage, int64_t medium, int64_t first, int64_t count,
                          const double *restrict u, double *restrict p)
{
    double one_minus_f[CHUNK];
    const int64_t failed = invert(step->tables + medium, s->margin, count, u, p, one_minus_f);
    if (failed >= 0)
        note_failure(step, first + failed, p[failed]);

    int64_t k = first ? step->next_mixed : 0;
    for (; k < s->mixed.count && s->mixed.nodes[k] < first + count; k++) {
        const int64_t i = s->mixed.nodes[k] - first;
        if (!invert_mixed(s, step->tables, s->shares + k * s->media_count, u[i], p + i, one_minus_f + i))
            note_failure(step, first + i, p[i]);
    }
    step->next_mixed = k;

    for (k = first ? step->next_fixed : 0; k < s->fixed.count && s->fixed.nodes[k] < first + count; k++) {
        p[s->fixed.nodes[k] - first] = step->fixed[TIME_OF_STAGE[stage + 1] * s->fixed.count + k];
        one_minus_f[s->fixed.nodes[k] - first] = INFINITY;
    }
    step->next_fixed = k;

    if (step->tape) {
        double *restrict taped = step->tape + stage * s->nodes + first, *restrict slope = taped + 4 * s->nodes;
        EACH(i, count) taped[i] = p[i], slope[i] = 1 / one_minus_f[i];
    }
}

INLINE void add_load(const System *s, const Step *step, int stage, double *force)
{
    for (int64_t k = 0; k < s->loaded.count; k++)
        force[s->loaded.nodes[k]] += step->load[TIME_OF_STAGE[stage] * s->loaded.count + k];
}

/* Work out the stage arrays from the state, given the fixed pressures at its time. */
void settle(const System *s, const Run *run, const Table *tables, const double *fixed)
{
    FLUSH_SUBNORMALS;
    finish_stage(s, run, -1, &(Step){tables, fixed, .failure = (double[]){-1, 0}});
    KEEP_SUBNORMALS;
}

void advance(const System *s, const Run *run, int64_t first, int64_t last, const Table *tables,
             const double *fixed, const double *load, double *tape, double *failure)
{
    run_phases(s, run, first, last, &(Step){tables, fixed, load, tape, failure});
}
