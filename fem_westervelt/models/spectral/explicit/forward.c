/* The explicit step itself. */
#include <tgmath.h>

#if LEAPFROG
#include "leapfrog.h"
#else
#include "runge_kutta.h"
#endif

enum { MOST_ITERATIONS = 40 };

struct Step {
    const Table *tables;        /* for each medium */
    const double *fixed, *load; /* [start, middle, end of the step][node] */
    double *tape;               /* or NULL */
    double *failure;            /* the first node that failed, which starts as -1; its pressure; the step */
};

/* See probes.py. */
typedef struct {
    SparseRows sampler;
    int64_t first, stride, points;
    double *record;
} Probe;

typedef struct {
    int64_t count;
    const Probe *probes;
} Probes;

/* Newton's method, a pass over all nodes at a time so that they overlap in the processor. */
static int64_t invert_table(const Table *table, double margin, int64_t count, const Real *restrict u,
                            Real *restrict result, Real *restrict one_minus_f)
{
    double p[CHUNK], step[CHUNK], integral[CHUNK], f[CHUNK];
    int32_t pieces[CHUNK];
    int64_t unsettled = 0;
    EACH(i, count) p[i] = u[i];
    for (int pass = 0; pass == 0 || (unsettled && pass < MOST_ITERATIONS); pass++) {
        for (int64_t i = 0; i < count; i++) {
            const int32_t k = pass ? pieces[i] : 0; /* mostly still the piece of the last pass */
            if (!k || !(p[i] >= table->upper_edges[k - 1] && p[i] < table->upper_edges[k]))
                pieces[i] = piece_of(table, p[i]);
            on_piece(table, pieces[i], p[i], integral + i, f + i);
        }
        unsettled = 0;
        for (int64_t i = 0; i < count; i++) {
            step[i] = (u[i] - p[i] + integral[i]) / (1 - f[i]);
            step[i] = 1 - f[i] > margin ? step[i] : 0;
            p[i] += step[i];
            unsettled += fabs(step[i]) > (SINGLE ? 1e-4 : 1e-8) * fabs(p[i]) + 1e-290; /* its square is what is left */
        }
    }
    EACH(i, count) result[i] = p[i], one_minus_f[i] = 1 - f[i];
    for (int64_t i = 0; unsettled && i < count; i++)
        if (fabs(step[i]) > (SINGLE ? 1e-3 : 1e-6) * fabs(p[i]) + 1e-290)
            return i;
    return -1;
}

/* Solve p - F(p) = u. Returns a node that failed, or -1. */
INLINE int64_t invert(const Table *table, Real margin, int64_t count, const Real *restrict u, Real *restrict p,
                      Real *restrict one_minus_f)
{
    if (!table->straight) {
        const int64_t failed = invert_table(table, margin, count, u, p, one_minus_f);
        if (failed >= 0)
            return failed;
    } else if (table->slope == 0) {
        EACH(i, count) p[i] = u[i], one_minus_f[i] = 1 + 0 * u[i]; /* which keeps a NaN */
    } else {
        const Real slope = table->slope;
        EACH(i, count) {
            one_minus_f[i] = sqrt(1 - 2 * slope * u[i]);
            p[i] = 2 * u[i] / (1 + one_minus_f[i]);
        }
    }
    int degenerate = 0;
    for (int64_t i = 0; i < count; i++)
        degenerate |= !(one_minus_f[i] > margin);
    for (int64_t i = 0; degenerate; i++)
        if (!(one_minus_f[i] > margin)) {
            p[i] = isnan(p[i]) ? 2 * u[i] : p[i]; /* for the message: a straight f degenerates at p = 2u */
            return i;
        }
    return -1;
}

/* The same at a node between media. Returns whether it succeeded. */
INLINE int invert_mixed(const System *s, const Table *tables, const double *shares, double u, double *p,
                        double *one_minus_f)
{
    double slope = 0;
    int straight = 1;
    for (int64_t m = 0; m < s->media_count; m++)
        slope += shares[m] * tables[m].slope, straight &= tables[m].straight || shares[m] == 0;
    if (straight) {
        *one_minus_f = sqrt(1 - 2 * slope * u);
        *p = 2 * u / (*one_minus_f > 0 ? 1 + *one_minus_f : 1);
        return *one_minus_f > s->margin;
    }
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

INLINE void find_pressure(const System *s, Step *step, int stage, const Chunk *chunk, const Real *restrict u,
                          Real *restrict p)
{
    const int64_t first = chunk->first, count = chunk->count;
    _Alignas(64) Real one_minus_f[CHUNK];
    const int64_t failed = invert(step->tables + chunk->medium, s->margin, count, u, p, one_minus_f);
    if (failed >= 0)
        note_failure(step, first + failed, p[failed]);

    for (int64_t k = chunk->first_mixed; k < chunk->last_mixed; k++) {
        const int64_t i = s->mixed.nodes[k] - first;
        double pressure, slope;
        if (!invert_mixed(s, step->tables, s->shares + k * s->media_count, u[i], &pressure, &slope))
            note_failure(step, first + i, pressure);
        p[i] = pressure, one_minus_f[i] = slope;
    }

    const int time = stage < 0 ? 0 : LEAPFROG || stage > 1 ? 2 : 1;
    for (int64_t k = chunk->first_fixed; k < chunk->last_fixed; k++) {
        p[s->fixed.nodes[k] - first] = step->fixed[time * s->fixed.count + k];
        one_minus_f[s->fixed.nodes[k] - first] = INFINITY;
    }

    if (step->tape) {
        double *restrict taped = step->tape + stage * s->nodes + first, *restrict slope = taped + STAGES * s->nodes;
        EACH(i, count) taped[i] = p[i], slope[i] = 1 / one_minus_f[i];
    }
}

INLINE void add_load(const System *s, const Step *step, const double weights[3], Real *force)
{
    const int64_t count = s->loaded.count;
    const double *load = step->load;
    for (int64_t k = 0; k < count; k++)
        force[s->loaded.nodes[k]] += weights[0] * load[k] + weights[1] * load[count + k] + weights[2] * load[2 * count + k];
}

static void add_capturing(const System *s, const Run *run, const Step *step, int32_t level, int stage, Real weight)
{
    capture(&s->kernel, &s->capturing, &(Capture){s->nodes, level, weight * s->step, run->stage, run->stage, run->rate});
    if (step->tape)
        EACH_CHUNK(chunk, s, level) {
            double *taped = step->tape + captured_at(s, stage) + chunk->first;
            EACH(i, chunk->count) taped[i] = run->stage[chunk->first + i];
        }
}

/* Work out the stage arrays from the state, given the fixed pressures at its time. */
void settle(const System *s, const Run *run, const Table *tables, const double *fixed)
{
    FLUSH_SUBNORMALS;
    finish_stage(s, run, -1, -1, &(Step){tables, fixed, .failure = (double[]){-1, 0}});
    KEEP_SUBNORMALS;
}

/* Take only the first stage of a Runge-Kutta step, which leaves y + step / 6 · rate in the sum. */
void first_stage(const System *s, const Run *run, const Table *tables, const double *zeros)
{
    FLUSH_SUBNORMALS;
    Step step = {tables, zeros, zeros, .failure = (double[]){-1, 0}};
    run_stage(s, run, 0, 0, &step);
    KEEP_SUBNORMALS;
}

static void note(const Probe *probe, int64_t level, const Real *p)
{
    const int64_t since = level - probe->first;
    for (int64_t i = 0; since >= 0 && since % probe->stride == 0 && i < probe->sampler.count; i++) {
        double *sum = probe->record + since / probe->stride * probe->points + probe->sampler.rows[i];
        ROW_IN_DOUBLE(*sum, &probe->sampler, i, p, 1);
    }
}

/* From `first` to the level `last`, even after a failure, since the other ranks go on.
 * Each step's fixed pressures lie `fixed_stride` values after those before.
 */
void advance(const System *s, const Run *run, int64_t first, int64_t last, const Table *tables, const double *fixed,
             int64_t fixed_stride, const double *load, double *tape, const Probes *probes, double *failure)
{
    FLUSH_SUBNORMALS;
    failure[0] = -1;
    for (int64_t level = first; level < last; level++, fixed += fixed_stride, load += 3 * s->loaded.count) {
        if (failure[0] < 0)
            failure[2] = level;
        for (int stage = 0; stage < STAGES; stage++)
            run_stage(s, run, level, stage, &(Step){tables, fixed, load, tape, failure});
        for (int64_t i = 0; probes && i < probes->count; i++)
            note(probes->probes + i, level + 1, run->stage);
    }
    KEEP_SUBNORMALS;
}
