/* The explicit time step of the nonlinear equation. Each stage finds the pressure by solving p - F(p) = u. */
#include <tgmath.h>

#if LEAPFROG
#include "leapfrog.h"
#else
#include "runge_kutta.h"
#endif

enum { MAX_NEWTON_ITERATIONS = 40, NO_NODE = -1 };

/* Newton's method stops at a relative update of NEWTON_TOLERANCE, which leaves an error of about its square. After the
 * last iteration, an update above NEWTON_FAILURE is a failure. TINY is the absolute tolerance, for p = 0.
 */
#define NEWTON_TOLERANCE (SINGLE_PRECISION ? 1e-4 : 1e-8)
#define NEWTON_FAILURE (SINGLE_PRECISION ? 1e-3 : 1e-6)
#define TINY 1e-290

/* The first failure to find a pressure. If there was none, `node` is NO_NODE and `step` is the last one taken. */
EXPORTED typedef struct {
    int64_t node, step;
    double pressure;
} Failure;

struct Step {
    const Table *tables;        /* [medium] */
    const double *fixed, *load; /* [start, middle, end of the step][fixed or loaded node] */
    double *tape;               /* or NULL */
    Failure *failure;
};

/* See models/stepping/probes.py. */
EXPORTED typedef struct {
    SparseRows sampler;
    int64_t first_level, stride, points;
    double *record; /* [sample][point] */
} Probe;

EXPORTED typedef struct {
    int64_t count;
    const Probe *probes;
} Probes;

/* Solve p - F(p) = u by Newton's method, and return a node at which it did not converge, or NO_NODE.
 * Each iteration is a pass over all nodes, so that their work overlaps in the processor.
 */
static int64_t invert_by_newton(const Table *table, double min_one_minus_f, int64_t count, const Real *scale,
                                const Real *restrict u, Real *restrict result, Real *restrict one_minus_f)
{
    double p[CHUNK], update[CHUNK], integral[CHUNK], f[CHUNK];
    int32_t pieces[CHUNK];
    int64_t unconverged = 0;
    SIMD_FOR(i, count) p[i] = u[i];
    for (int iteration = 0; iteration == 0 || (unconverged && iteration < MAX_NEWTON_ITERATIONS); iteration++) {
        for (int64_t i = 0; i < count; i++) {
            const int32_t previous = iteration ? pieces[i] : 0; /* The piece mostly stays the same. */
            if (!previous || !(p[i] >= table->upper_edges[previous - 1] && p[i] < table->upper_edges[previous]))
                pieces[i] = find_piece(table, p[i]);
            evaluate_piece(table, pieces[i], p[i], integral + i, f + i);
            if (SCALED_F)
                integral[i] *= scale[i], f[i] *= scale[i];
        }
        unconverged = 0;
        for (int64_t i = 0; i < count; i++) {
            update[i] = (u[i] - p[i] + integral[i]) / (1 - f[i]);
            update[i] = 1 - f[i] > min_one_minus_f ? update[i] : 0;
            p[i] += update[i];
            unconverged += fabs(update[i]) > NEWTON_TOLERANCE * fabs(p[i]) + TINY;
        }
    }
    SIMD_FOR(i, count) result[i] = p[i], one_minus_f[i] = 1 - f[i];
    for (int64_t i = 0; unconverged && i < count; i++)
        if (fabs(update[i]) > NEWTON_FAILURE * fabs(p[i]) + TINY)
            return i;
    return NO_NODE;
}

/* Solve p - F(p) = u, in closed form if f is linear. Return a node at which that failed or 1 - f(p) is too small, or
 * NO_NODE. With SCALED_F, f is multiplied by `scale`.
 */
INLINE int64_t invert(const Table *table, Real min_one_minus_f, int64_t count, const Real *scale,
                      const Real *restrict u, Real *restrict p, Real *restrict one_minus_f)
{
    if (!table->is_linear) {
        const int64_t failed = invert_by_newton(table, min_one_minus_f, count, scale, u, p, one_minus_f);
        if (failed >= 0)
            return failed;
    } else if (table->slope == 0) {
        SIMD_FOR(i, count) p[i] = u[i], one_minus_f[i] = 1 + 0 * u[i]; /* The product passes a NaN on. */
    } else {
        const Real slope = table->slope;
        SIMD_FOR(i, count) {
            one_minus_f[i] = sqrt(1 - 2 * (SCALED_F ? slope * scale[i] : slope) * u[i]);
            p[i] = 2 * u[i] / (1 + one_minus_f[i]);
        }
    }
    int degenerate = 0;
    for (int64_t i = 0; i < count; i++)
        degenerate |= !(one_minus_f[i] > min_one_minus_f);
    for (int64_t i = 0; degenerate; i++)
        if (!(one_minus_f[i] > min_one_minus_f)) {
            p[i] = isnan(p[i]) ? 2 * u[i] : p[i]; /* The message needs a pressure; a linear f degenerates at p = 2u. */
            return i;
        }
    return NO_NODE;
}

/* Solve p - Σ share F(p) = u at a node between media, and return whether that succeeded. */
INLINE int invert_mixed(const Layout *layout, const Table *tables, const double *shares, double u, double *p,
                        double *one_minus_f)
{
    double slope = 0;
    int is_linear = 1;
    for (int64_t m = 0; m < layout->media_count; m++) {
        slope += shares[m] * tables[m].slope;
        is_linear &= tables[m].is_linear || shares[m] == 0;
    }
    if (is_linear) {
        *one_minus_f = sqrt(1 - 2 * slope * u);
        *p = 2 * u / (*one_minus_f > 0 ? 1 + *one_minus_f : 1);
        return *one_minus_f > layout->min_one_minus_f;
    }
    *p = u;
    for (int iteration = 0; iteration < MAX_NEWTON_ITERATIONS; iteration++) {
        double residual = u - *p, integral, f;
        *one_minus_f = 1;
        for (int64_t m = 0; m < layout->media_count; m++)
            if (shares[m] != 0) {
                evaluate_table(tables + m, *p, &integral, &f);
                residual += shares[m] * integral;
                *one_minus_f -= shares[m] * f;
            }
        if (!(*one_minus_f > layout->min_one_minus_f))
            return 0;
        *p += residual / *one_minus_f;
        if (fabs(residual) <= 1e-8 * fabs(*p) + TINY)
            return 1;
    }
    return 0;
}

INLINE void report_failure(Failure *failure, int64_t node, double pressure)
{
    if (failure->node == NO_NODE) {
        failure->node = node;
        failure->pressure = pressure;
    }
}

INLINE void find_pressure(const Layout *layout, Step *step, int stage, const Chunk *chunk, const Real *restrict u,
                          Real *restrict p)
{
    const int64_t first = chunk->first, count = chunk->count;
    _Alignas(CACHE_LINE) Real one_minus_f[CHUNK];
    const Real *scale = SCALED_F ? layout->f_scales + first : 0;
    const int64_t failed =
        invert(step->tables + chunk->medium, layout->min_one_minus_f, count, scale, u, p, one_minus_f);
    if (failed >= 0)
        report_failure(step->failure, first + failed, p[failed]);

    for (int64_t k = chunk->first_mixed; k < chunk->last_mixed; k++) {
        const int64_t i = layout->mixed.nodes[k] - first;
        const double *shares = layout->mass_shares + k * layout->media_count;
        double mixed_p, mixed_one_minus_f;
        if (!invert_mixed(layout, step->tables, shares, u[i], &mixed_p, &mixed_one_minus_f))
            report_failure(step->failure, first + i, mixed_p);
        p[i] = mixed_p;
        one_minus_f[i] = mixed_one_minus_f;
    }

    enum { START, MIDDLE, END };
    const int time = stage <= NO_STAGE ? START : LEAPFROG || stage > 1 ? END : MIDDLE;
    for (int64_t k = chunk->first_fixed; k < chunk->last_fixed; k++) {
        const int64_t i = layout->fixed.nodes[k] - first;
        p[i] = step->fixed[time * layout->fixed.count + k];
        one_minus_f[i] = INFINITY; /* A prescribed pressure has dp/du = 0. */
    }

    if (step->tape) {
        double *restrict taped_p = step->tape + stage * layout->nodes + first;
        double *restrict dp_du = taped_p + STAGES * layout->nodes;
        SIMD_FOR(i, count) taped_p[i] = p[i], dp_du[i] = 1 / one_minus_f[i];
    }
}

INLINE void linearise_force(const Layout *layout, Step *step, int stage, int row, const Chunk *chunk,
                            const Real *values, Real *force)
{
    if (step->tape && layout->force_tape_row) {
        double *taped = step->tape + force_tape_offset(layout, stage, row, chunk);
        SIMD_FOR(i, chunk->count) taped[i] = values[i];
    }
}

INLINE void add_load(const Layout *layout, const Step *step, const double weights[3], Real *force)
{
    const int64_t count = layout->loaded.count;
    const double *start = step->load, *middle = start + count, *end = middle + count;
    for (int64_t k = 0; k < count; k++)
        force[layout->loaded.nodes[k]] += weights[0] * start[k] + weights[1] * middle[k] + weights[2] * end[k];
}

static void add_capturing(const Layout *layout, const Workspace *work, const Step *step, int32_t level, int stage,
                          Real weight)
{
    const CapturingCall call = {.nodes = layout->nodes, .level = level, .duration = weight * layout->dt,
                                .p = work->stage, .in = work->stage, .out = work->direct};
    subtract_capturing(&layout->kernel, &layout->capturing, &call);
    if (step->tape)
        FOR_ACTIVE_CHUNKS(chunk, layout, level) {
            double *taped_p = step->tape + capturing_tape_offset(layout, stage) + chunk->first;
            SIMD_FOR(i, chunk->count) taped_p[i] = work->stage[chunk->first + i];
        }
}

/* Compute p and w from the state, given the prescribed pressures at its time. */
EXPORTED void initialise_stage(const Layout *layout, const Workspace *work, const Table *tables, const double *fixed)
{
    FLUSH_SUBNORMALS;
    finish_stage(layout, work, NO_LEVEL, NO_STAGE, &(Step){tables, fixed, .failure = &(Failure){NO_NODE}});
    RESTORE_SUBNORMALS;
}

/* Take only the first stage of a Runge-Kutta step, without sources. That leaves y + dt / 6 · rate in `work->sum`. */
EXPORTED void run_first_stage(const Layout *layout, const Workspace *work, const Table *tables, const double *zeros)
{
    FLUSH_SUBNORMALS;
    run_stage(layout, work, 0, 0, &(Step){tables, zeros, zeros, .failure = &(Failure){NO_NODE}});
    RESTORE_SUBNORMALS;
}

static void sample_if_due(const Probe *probe, int64_t level, const Real *p)
{
    const int64_t elapsed = level - probe->first_level;
    if (elapsed < 0 || elapsed % probe->stride)
        return;
    double *row = probe->record + elapsed / probe->stride * probe->points;
    for (int64_t i = 0; i < probe->sampler.count; i++)
        ROW_TIMES_IN_DOUBLE(row[probe->sampler.rows[i]], &probe->sampler, i, p, 1);
}

/* Step from the time level `first` to `last`. This goes on after a failure, because the other ranks do.
 * Each step's prescribed pressures lie `fixed_stride` values after those of the step before. `tape` and `probes` may be
 * NULL.
 */
EXPORTED void advance(const Layout *layout, const Workspace *work, int64_t first, int64_t last, const Table *tables,
                      const double *fixed, int64_t fixed_stride, const double *load, double *tape,
                      const Probes *probes, Failure *failure)
{
    FLUSH_SUBNORMALS;
    failure->node = NO_NODE;
    for (int64_t level = first; level < last; level++, fixed += fixed_stride, load += 3 * layout->loaded.count) {
        if (failure->node == NO_NODE)
            failure->step = level;
        for (int stage = 0; stage < STAGES; stage++)
            run_stage(layout, work, level, stage, &(Step){tables, fixed, load, tape, failure});
        for (int64_t i = 0; probes && i < probes->count; i++)
            sample_if_due(probes->probes + i, level + 1, work->stage);
    }
    RESTORE_SUBNORMALS;
}
