/* The adjoint step, which is the exact transpose of tangent.c.
 *
 * Each array of the workspace holds the derivative of the objective by what the forward step keeps there, and
 * `adjoint_x` is the transpose of x. A step has STAGES + 1 phases, with a halo exchange between each and the next.
 */
#define BACKWARDS 1
#include "leapfrog.h"

typedef struct {
    const Table *table;  /* the pieces of dF */
    const double *share; /* the fraction of each node's mass that belongs to the medium whose f is perturbed */
    const double *tape;
    double *next_stage; /* for Runge-Kutta: the derivative by [u, s] at the stage after the current one */
    double *moments;    /* the gradient by the coefficients of dF, so far */
    const MapTerms *maps; /* with MAPS, the gradient so far, in place of that */
    double *load;         /* the derivative by this step's loads, [start, middle, end][loaded node]; or NULL */
} AdjointStep;

/* Pass the derivative by the pressure of a stage on to its u and to the moments, and leave p at 0. */
static void adjoint_find_pressure(const Layout *layout, const AdjointStep *step, const Chunk *chunk, int stage,
                                  double *restrict p, double *restrict u)
{
    const double *taped_p = step->tape + stage * layout->nodes + chunk->first;
    const double *dp_du = taped_p + STAGES * layout->nodes;
    SIMD_FOR(i, chunk->count) u[i] = dp_du[i] * p[i];
    if (MAPS) {
        const MapTerms *maps = step->maps;
        double integral[CHUNK];
        integrals_of_f(maps->tables + chunk->medium, chunk->count, taped_p, integral);
        SIMD_FOR(i, chunk->count) maps->f_scales[chunk->first + i] += integral[i] * u[i];
        for (int64_t k = chunk->first_mixed; k < chunk->last_mixed; k++)
            for (int64_t m = 0, i = layout->mixed.nodes[k] - chunk->first; m < layout->media_count; m++) {
                integrals_of_f(maps->tables + m, 1, taped_p + i, integral);
                maps->mass_shares[k * layout->media_count + m] += integral[0] * u[i];
            }
    } else {
        SIMD_FOR(i, chunk->count) p[i] = step->share[chunk->first + i] * u[i];
        add_moments(step->table, 0, chunk->count, taped_p, p, step->moments);
    }
    memset(p, 0, chunk->count * sizeof *p);
}

/* Transpose `linearise_force` for all its rows, given the derivative by all the force that the nodes feel. */
INLINE void adjoint_linearise_force(const Layout *layout, const AdjointStep *step, const Chunk *chunk, int stage,
                                    const double *restrict force)
{
    for (int row = 0; MAPS && step->maps->of_forces && row <= LOSS_PARTS; row++) {
        const double *taped = step->tape + force_tape_offset(layout, stage, row, chunk);
        double *gradient = step->maps->of_forces + row * layout->nodes + chunk->first;
        SIMD_FOR(i, chunk->count) gradient[i] += taped[i] * force[i];
    }
}

INLINE void adjoint_add_load(const Layout *layout, const Workspace *work, const AdjointStep *step,
                             const double weights[3])
{
    for (int time = 0; MAPS && step->load && time < 3; time++)
        for (int64_t k = 0; k < layout->loaded.count; k++)
            step->load[time * layout->loaded.count + k] += weights[time] * work->direct[layout->loaded.nodes[k]];
}

static void adjoint_capturing(const Layout *layout, const Workspace *work, const AdjointStep *step, int32_t level,
                              int stage)
{
    const double *p = step->tape + capturing_tape_offset(layout, stage);
    const CapturingCall call = {.level = level, .p = p, .in = work->direct, .out = work->stage};
    subtract_capturing(&layout->kernel, &layout->capturing, &call);
}

/* Here the halo exchange brings the input, so the early segments, which need it, come last. */
static void adjoint_stiffness(const Layout *layout, const Workspace *work, int32_t level, const Filters *filters)
{
    double *force = work->rate, *w = work->stage + layout->nodes;
    int halo_arrived = 0;
    for (int64_t segment = layout->kernel.early_segments; segment < layout->kernel.segment_count; segment++)
        subtract_late_segment(layout, work, segment, level, filters, force, w, &halo_arrived);
    finish_adding_copies(layout, work, level, work->rate);
    filter_interfaces(layout, work, level, filters);
    subtract_early_segments(&layout->kernel, level, filters, force, w);
}

#if LEAPFROG
static void adjoint_finish_stage(const Layout *layout, const Workspace *work, const AdjointStep *step,
                                 const Chunk *chunk)
{
    const Medium *medium = layout->media + chunk->medium;
    const int64_t count = chunk->count;
    double *restrict p = work->stage + chunk->first, *restrict w = p + layout->nodes;
    double *restrict u = work->y + chunk->first, *restrict change = work->sum + chunk->first;
    for (int64_t term = 0; !LOSS_PARTS && term < medium->terms; term++) {
        double *restrict memory = work->y + memory_index(layout, chunk, term);
        const double rate = medium->rates[term], weight = medium->weights[term];
        const double decay = memory_decay(layout->dt, rate), gain = memory_gain(layout->dt, rate);
        SIMD_FOR(i, count) {
            memory[i] += weight * w[i];
            p[i] += gain * memory[i];
            memory[i] *= decay;
        }
    }
    SIMD_FOR(i, count) p[i] += (LOSS_PARTS ? 1 : medium->viscosity) * w[i], w[i] = 0;
    adjoint_find_pressure(layout, step, chunk, 1, p, change);
    SIMD_FOR(i, count) u[i] += change[i], change[i] = u[i];
    if (chunk->stretch_terms) { /* `damp_in_layer` gives G change - 2 (1 - G) p, for a filter G. */
        damp_in_layer(layout, work, chunk, p, change);
        SIMD_FOR(i, count) p[i] = 2 * (change[i] - u[i]);
    }
}

static void adjoint_predict(const Layout *layout, const Workspace *work, const AdjointStep *step, const Chunk *chunk)
{
    const int64_t first = chunk->first, count = chunk->count;
    const double factor = correction_factor(layout, layout->media + chunk->medium);
    double *restrict p = work->stage + first, *restrict w = p + layout->nodes, predicted_u[CHUNK];
    SIMD_FOR(i, count) w[i] *= factor, p[i] -= w[i];
    adjoint_find_pressure(layout, step, chunk, 0, w, predicted_u);
    SIMD_FOR(i, count) work->y[first + i] += predicted_u[i], work->sum[first + i] += predicted_u[i];
}

static void adjoint_apply_varying_loss(const Layout *layout, const Workspace *work, const Chunk *chunk)
{
    const Medium *medium = layout->media;
    double *restrict force = work->rate + chunk->first, *restrict direct = work->direct + chunk->first, weight[CHUNK];
    nodal_weight(layout, chunk, medium->terms, weight);
    SIMD_FOR(i, chunk->count) direct[i] = force[i], force[i] *= weight[i];
    for (int64_t term = 0; term < medium->terms; term++) {
        double *restrict memory = work->y + memory_index(layout, chunk, term);
        const double rate = medium->rates[term];
        const double decay = memory_decay(layout->dt, rate), gain = memory_gain(layout->dt, rate);
        nodal_weight(layout, chunk, term, weight);
        SIMD_FOR(i, chunk->count) {
            memory[i] += weight[i] * direct[i];
            force[i] += gain * memory[i];
            memory[i] *= decay;
        }
    }
}

static void adjoint_correct_varying_loss(const Layout *layout, const Chunk *chunk, double *restrict force)
{
    double factor[CHUNK];
    SIMD_FOR(i, chunk->count) factor[i] = layout->dt / 12;
    for (int part = 0; part < LOSS_PARTS; part++) {
        const double correction = part_correction(layout, part), *field = loss_field(layout, part, chunk);
        SIMD_FOR(i, chunk->count) factor[i] += correction * field[i];
    }
    SIMD_FOR(i, chunk->count) force[i] *= factor[i];
}

static void adjoint_phase(const Layout *layout, const Workspace *work, const AdjointStep *step, int32_t level,
                          int phase)
{
    Real scratch[CHUNK];
    const Filters flux_filters = filters_at(layout, work, layout->flux_offset, TRAPEZOID, 1);
    if (phase > 0)
        adjoint_stiffness(layout, work, level, phase == STAGES ? &flux_filters : 0);
    if (phase == STAGES) {
        adjoint_add_load(layout, work, step, SIMPSON_WEIGHTS);
        adjoint_capturing(layout, work, step, level, 0);
        return;
    }
    FOR_ACTIVE_CHUNKS(chunk, layout, level) {
        const int64_t first = chunk->first;
        const Real *inverse_mass = active_inverse_mass(layout, chunk, level, scratch);
        if (phase == 0)
            adjoint_finish_stage(layout, work, step, chunk);
        else
            adjoint_predict(layout, work, step, chunk);
        SIMD_FOR(i, chunk->count) work->rate[first + i] = layout->dt * inverse_mass[i] * work->sum[first + i];
        adjoint_linearise_force(layout, step, chunk, 1 - phase, work->rate + first);
        if (LOSS_PARTS && phase == 0)
            adjoint_correct_varying_loss(layout, chunk, work->rate + first);
        else if (LOSS_PARTS)
            adjoint_apply_varying_loss(layout, work, chunk);
    }
    if (phase == 1)
        add_direct_copies(layout, work, level);
    start_adding_copies(layout, work, level, work->rate);
}

#else
/* The memory variables in `next_stage` belong to the following stage on entry, and to this one on return. */
static void adjoint_apply_varying_loss(const Layout *layout, const Workspace *work, const Chunk *chunk, int stage,
                                       double *next_stage)
{
    const Medium *medium = layout->media;
    const double a = layout->dt * RK_A[stage], b = layout->dt * RK_B[stage];
    double *restrict force = work->rate + chunk->first, *restrict direct = work->direct + chunk->first;
    double weight[CHUNK], outflow[CHUNK];
    nodal_weight(layout, chunk, medium->terms, weight);
    SIMD_FOR(i, chunk->count) direct[i] = force[i], force[i] *= weight[i], outflow[i] = 0;
    for (int64_t term = 0; term < medium->terms; term++) {
        const int64_t index = memory_index(layout, chunk, term);
        const double decay = medium->rates[term];
        nodal_weight(layout, chunk, term, weight);
        SIMD_FOR(i, chunk->count) {
            const double rate = b * work->y[index + i] + a * next_stage[index + i];
            force[i] += rate;
            next_stage[index + i] = weight[i] * direct[i] - decay * rate;
            work->sum[index + i] += next_stage[index + i];
            outflow[i] -= next_stage[index + i];
        }
    }
    if (layout->loss.admittance)
        SIMD_FOR(i, chunk->count) work->stage[chunk->first + i] += layout->loss.admittance[chunk->first + i] * outflow[i];
}

/* Transpose the forces and the linear states' rates of one stage.
 * The s of `next_stage` belong to the following stage on entry, and to this one on return.
 */
static void adjoint_rates(const Layout *layout, const Workspace *work, int32_t level, int stage, double *next_stage)
{
    const int64_t nodes = layout->nodes;
    const int64_t first_other = nodes + layout->memory_states, others = layout->linear_states - layout->memory_states;
    const double a = layout->dt * RK_A[stage], b = layout->dt * RK_B[stage];
    const Filters flux_filters = filters_at(layout, work, layout->flux_offset, 3 - stage, b);
    double *restrict p = work->stage, *restrict w = p + nodes;
    double *at_stage = w; /* The stage's s follow its w, so from here they have the same indices as in y. */
    adjoint_stiffness(layout, work, level, &flux_filters);
    if (work->steady)
        SIMD_FOR(i, nodes) work->steady[i] += work->direct[i];
    SIMD_FOR(i, others) work->rate[nodes + i] = b * work->y[first_other + i] + a * next_stage[first_other + i];
    add_transposed_product(&layout->coupling, work->rate, work->stage);

    FOR_ACTIVE_CHUNKS(chunk, layout, level) {
        const Medium *medium = layout->media + chunk->medium;
        const int64_t first = chunk->first;
        if (LOSS_PARTS)
            SIMD_FOR(i, chunk->count) p[first + i] += w[first + i];
        for (int64_t term = 0; !LOSS_PARTS && term < medium->terms; term++) {
            const int64_t index = memory_index(layout, chunk, term);
            const double decay = medium->rates[term], weight = medium->weights[term];
            const double viscosity = term == 0 ? medium->viscosity : 0;
            SIMD_FOR(i, chunk->count) {
                const double rate = b * work->y[index + i] + a * next_stage[index + i];
                p[first + i] += rate + viscosity * w[first + i];
                next_stage[index + i] = at_stage[index + i] - decay * rate + weight * w[first + i];
                work->sum[index + i] += next_stage[index + i];
                at_stage[index + i] = 0;
            }
        }
        memset(w + first, 0, chunk->count * sizeof *w);
    }
    SIMD_FOR(i, others) {
        next_stage[first_other + i] = at_stage[first_other + i];
        work->sum[first_other + i] += next_stage[first_other + i];
        at_stage[first_other + i] = 0;
    }
}

static void move_sum_to_y(const Workspace *work, int64_t first, int64_t count)
{
    SIMD_FOR(i, count) work->y[first + i] += work->sum[first + i], work->sum[first + i] = 0;
}

static void adjoint_phase(const Layout *layout, const Workspace *work, const AdjointStep *step, int32_t level,
                          int phase)
{
    Real scratch[CHUNK];
    const int stage = 3 - phase; /* This phase ends where the forces of this stage are added over copies. */
    if (phase > 0) {
        adjoint_rates(layout, work, level, stage + 1, step->next_stage);
        adjoint_add_load(layout, work, step, RK_LOAD_WEIGHTS[stage + 1]);
        adjoint_capturing(layout, work, step, level, stage + 1);
    }
    if (phase == STAGES) {
        FOR_ACTIVE_CHUNKS(chunk, layout, level) {
            move_sum_to_y(work, chunk->first, chunk->count);
            for (int64_t term = 0; term < layout->media[chunk->medium].terms; term++)
                move_sum_to_y(work, memory_index(layout, chunk, term), chunk->count);
        }
        move_sum_to_y(work, layout->nodes + layout->memory_states, layout->linear_states - layout->memory_states);
        return;
    }
    const double a = layout->dt * RK_A[stage], b = layout->dt * RK_B[stage];
    const Filters mass_filters = filters_at(layout, work, layout->stretch_offset, phase, b);
    FOR_ACTIVE_CHUNKS(chunk, layout, level) {
        const int64_t first = chunk->first;
        double *total = (phase == 0 ? work->y : work->sum) + first, *next_u = step->next_stage + first;
        double minus_rate[CHUNK];
        const Real *inverse_mass = active_inverse_mass(layout, chunk, level, scratch);
        adjoint_find_pressure(layout, step, chunk, stage, work->stage + first, next_u);
        SIMD_FOR(i, chunk->count) {
            total[i] += next_u[i];
            minus_rate[i] = -(b * work->y[first + i] + a * next_u[i]);
            work->rate[first + i] = -inverse_mass[i] * minus_rate[i];
        }
        if (chunk->stretch_terms)
            stretch_mass(layout, chunk, &mass_filters, minus_rate, work->stage + first);
        adjoint_linearise_force(layout, step, chunk, stage, work->rate + first);
        if (LOSS_PARTS)
            adjoint_apply_varying_loss(layout, work, chunk, stage, step->next_stage);
    }
    add_direct_copies(layout, work, level);
    start_adding_copies(layout, work, level, work->rate);
}
#endif

EXPORTED void adjoint_step(const Layout *layout, const Workspace *work, int64_t level, const Table *table,
                           const double *share, const double *tape, double *next_stage, double *moments,
                           const MapTerms *maps, double *load)
{
    FLUSH_SUBNORMALS;
    for (int phase = 0; phase <= STAGES; phase++)
        adjoint_phase(layout, work, &(AdjointStep){table, share, tape, next_stage, moments, maps, load}, level, phase);
    RESTORE_SUBNORMALS;
}
