/* The transpose of tangent.c. Each array of a Run holds the objective's derivative by its contents. */
#define BACKWARDS 1
#include "leapfrog.h"

typedef struct {
    const Table *table;
    const double *share, *tape;
    double *later; /* for Runge-Kutta: [u, s] of the stage after the current one */
    double *moments;
} Retreat;

/* From the pressure of a taped stage back to its u, and to the coefficients of dF. Leaves p at 0. */
static void undo_inversion(const System *s, const Retreat *retreat, const Chunk *chunk, int stage, double *restrict p,
                           double *restrict u)
{
    const double *taped = retreat->tape + stage * s->nodes + chunk->first, *slope = taped + STAGES * s->nodes;
    const double *share = retreat->share + chunk->first;
    EACH(i, chunk->count) u[i] = slope[i] * p[i], p[i] = share[i] * u[i];
    deposit(retreat->table, 0, chunk->count, taped, p, retreat->moments);
    memset(p, 0, chunk->count * sizeof *p);
}

static void undo_capturing(const System *s, const Run *run, const Retreat *retreat, int32_t level, int stage)
{
    const Capture job = {.level = level, .base = retreat->tape + captured_at(s, stage), .in = run->rate, .out = run->stage};
    capture(&s->kernel, &s->capturing, &job);
}

/* Here the halo brings the input, so the cells that need it come last. */
static void undo_stiffness(const System *s, const Run *run, int32_t level, const Filters *filters)
{
    int arrived = 0;
    for (int64_t segment = s->kernel.early_segments; segment < s->kernel.segment_count; segment++)
        subtract_meanwhile(s, run, segment, level, filters, run->rate, run->stage + s->nodes, &arrived);
    unpack(s, run, level);
    filter_interfaces(s, run, level, filters);
    subtract_early(&s->kernel, level, filters, run->rate, run->stage + s->nodes);
}

#if LEAPFROG
static void undo_finish(const System *s, const Run *run, const Retreat *retreat, const Chunk *chunk)
{
    const Medium *medium = s->media + chunk->medium;
    const int64_t count = chunk->count;
    double *restrict p = run->stage + chunk->first, *restrict w = p + s->nodes;
    double *restrict u = run->y + chunk->first, *restrict change = run->sum + chunk->first;
    for (int64_t term = 0; term < medium->terms; term++) {
        double *restrict memory = run->y + memory_of(s, chunk, term);
        const double a = kept(s, medium->rates[term]), b = fed(s, medium->rates[term]), weight = medium->weights[term];
        EACH(i, count) memory[i] += weight * w[i], p[i] += b * memory[i], memory[i] *= a;
    }
    EACH(i, count) p[i] += medium->viscosity * w[i], w[i] = 0;
    undo_inversion(s, retreat, chunk, 1, p, change);
    EACH(i, count) change[i] = u[i] += change[i];
    if (chunk->terms) { /* damp() is G change - 2 (1 - G) p, for a filter G */
        damp(s, run, chunk, p, change);
        EACH(i, count) p[i] = 2 * (change[i] - u[i]);
    }
}

static void undo_prediction(const System *s, const Run *run, const Retreat *retreat, const Chunk *chunk)
{
    const double factor = correction(s, s->media + chunk->medium);
    double *restrict p = run->stage + chunk->first, *restrict w = p + s->nodes, u[CHUNK];
    EACH(i, chunk->count) w[i] *= factor, p[i] -= w[i];
    undo_inversion(s, retreat, chunk, 0, w, u);
    EACH(i, chunk->count) run->y[chunk->first + i] += u[i], run->sum[chunk->first + i] += u[i];
}

static void undo_phase(const System *s, const Run *run, const Retreat *retreat, int32_t level, int phase)
{
    Real scratch[CHUNK];
    const Filters flux = filters_at(s, run, s->flux_offset, TRAPEZOID, 1);
    if (phase > 0)
        undo_stiffness(s, run, level, phase == STAGES ? &flux : 0);
    if (phase == STAGES) {
        undo_capturing(s, run, retreat, level, 0);
        return;
    }
    EACH_CHUNK(chunk, s, level) {
        const int64_t first = chunk->first;
        const Real *mobility = mobilities(s, chunk, level, scratch);
        (phase == 0 ? undo_finish : undo_prediction)(s, run, retreat, chunk);
        EACH(i, chunk->count) run->rate[first + i] = s->step * mobility[i] * run->sum[first + i];
    }
    pack(s, run, level);
}

#else
/* `later` is of the stage after this one on entry, and of this one on return. */
static void undo_forces(const System *s, const Run *run, int32_t level, int stage, double *later)
{
    const int64_t n = s->nodes, layer = n + s->layer_offset;
    const double a = s->step * TO_NEXT_STAGE[stage], b = s->step * TO_END[stage];
    const Filters flux = filters_at(s, run, s->flux_offset, 3 - stage, b);
    double *restrict p = run->stage, *restrict w = p + n;
    undo_stiffness(s, run, level, &flux);
    if (run->steady)
        EACH(i, n) run->steady[i] += run->rate[i];
    EACH(i, s->states - s->layer_offset) run->rate[n + i] = b * run->y[layer + i] + a * later[layer + i];
    add_transposed_product(&s->coupling, run->rate, run->stage);

    EACH_CHUNK(chunk, s, level) {
        const Medium *medium = s->media + chunk->medium;
        const int64_t first = chunk->first;
        for (int64_t term = 0; term < medium->terms; term++) {
            const int64_t at = memory_of(s, chunk, term);
            const double decay = medium->rates[term], weight = medium->weights[term];
            const double viscosity = term == 0 ? medium->viscosity : 0;
            EACH(i, chunk->count) {
                const double rate = b * run->y[at + i] + a * later[at + i];
                p[first + i] += rate + viscosity * w[first + i];
                later[at + i] = w[at + i] - decay * rate + weight * w[first + i];
                run->sum[at + i] += later[at + i];
                w[at + i] = 0; /* the stage's s follows its w */
            }
        }
        memset(w + first, 0, chunk->count * sizeof *w);
    }
    EACH(i, s->states - s->layer_offset) {
        run->sum[layer + i] += later[layer + i] = w[layer + i];
        w[layer + i] = 0;
    }
}

static void gather_sums(const Run *run, int64_t first, int64_t count)
{
    EACH(i, count) run->y[first + i] += run->sum[first + i], run->sum[first + i] = 0;
}

static void undo_phase(const System *s, const Run *run, const Retreat *retreat, int32_t level, int phase)
{
    Real scratch[CHUNK];
    const int stage = 3 - phase; /* whose forces come next */
    if (phase > 0) {
        undo_forces(s, run, level, stage + 1, retreat->later);
        undo_capturing(s, run, retreat, level, stage + 1);
    }
    if (phase == STAGES) {
        EACH_CHUNK(chunk, s, level) {
            gather_sums(run, chunk->first, chunk->count);
            for (int64_t term = 0; term < s->media[chunk->medium].terms; term++)
                gather_sums(run, memory_of(s, chunk, term), chunk->count);
        }
        gather_sums(run, s->nodes + s->layer_offset, s->states - s->layer_offset);
        return;
    }
    const double a = s->step * TO_NEXT_STAGE[stage], b = s->step * TO_END[stage];
    const Filters stretch = filters_at(s, run, s->stretch_offset, phase, b);
    EACH_CHUNK(chunk, s, level) {
        const int64_t first = chunk->first;
        double *total = (phase == 0 ? run->y : run->sum) + first, *later = retreat->later + first, minus_rate[CHUNK];
        const Real *mobility = mobilities(s, chunk, level, scratch);
        undo_inversion(s, retreat, chunk, stage, run->stage + first, later);
        EACH(i, chunk->count) {
            total[i] += later[i];
            minus_rate[i] = -(b * run->y[first + i] + a * later[i]);
            run->rate[first + i] = -mobility[i] * minus_rate[i];
        }
        if (chunk->terms)
            stretch_mass(s, chunk, &stretch, minus_rate, run->stage + first);
    }
    pack(s, run, level);
}
#endif

void retreat(const System *s, const Run *run, int64_t level, const Table *table,
             const double *share, const double *tape, double *later, double *moments)
{
    FLUSH_SUBNORMALS;
    for (int phase = 0; phase <= STAGES; phase++)
        undo_phase(s, run, &(Retreat){table, share, tape, later, moments}, level, phase);
    KEEP_SUBNORMALS;
}
