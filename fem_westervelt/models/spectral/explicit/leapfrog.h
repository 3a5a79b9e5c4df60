/* The modified-equation leapfrog integrator, which reaches fourth order with two stiffness actions a step.
 *
 * The memory variables ξ are staggered half a step ahead of u. The first action, on w, predicts the change of the
 * pressure. The second, on that change, adds the term dt² p_t / 12 that a plain leapfrog leaves out of w.
 * Loss and the layers follow the trapezoidal rule, to second order. The layers stay out of the second action.
 * Shock capturing acts on the pressure at the start of the step.
 * A varying loss applies the same memory and the same factor to the forces of the two actions, in place of their inputs.
 */
#pragma once
#include "varying_loss.h"

/* Return the factor that multiplies the predicted change of the pressure in the second action. */
INLINE Real correction_factor(const Layout *layout, const Medium *medium)
{
    if (LOSS_PARTS)
        return 1;
    double weights = 0;
    for (int64_t term = 0; term < medium->terms; term++)
        weights += medium->weights[term];
    return layout->dt / 12 * weights + medium->viscosity / 2;
}

/* Return what a part of a varying loss adds to that factor, which is dt / 12 without loss. */
INLINE Real part_correction(const Layout *layout, int part)
{
    double weights = 0;
    for (int64_t term = 0; term < LOSS_TERMS; term++)
        weights += part_weight(layout, part, term);
    return layout->dt / 12 * weights + part_viscosity(layout, part) / 2;
}

/* A trapezoidal step of ξ' = p - rate ξ is ξ ← memory_decay · ξ + memory_gain · p. */
INLINE Real memory_decay(double dt, double rate) { return (1 - dt / 2 * rate) / (1 + dt / 2 * rate); }
INLINE Real memory_gain(double dt, double rate) { return dt / (1 + dt / 2 * rate); }

/* Do the work of `damp_in_layer` with the chain of `stretch_mass`, keeping each node's states in registers. */
INLINE void damp_with_terms(int terms, const Layout *layout, int64_t count, const Real *restrict weights,
                            Value *restrict states, const Value *restrict p, Value *restrict change)
{
    const Real dt = layout->dt, shift = layout->kernel.layer_shift;
    const Real implicit_factor = 1 / (1 + dt / 2 * shift), half_dt = dt / 2;
    SIMD_FOR(i, count) {
        /* The output is affine in the change: find its value for no change, and its slope. */
        Value input = p[i], output = {0};
        Real slope = 0;
        UNROLLED for (int term = 0; term < terms; term++) {
            const Value state = states[term * count + i], rate = implicit_factor * (input - shift * state);
            input = state + half_dt * rate;
            output += weights[term * count + i] * rate;
            slope = half_dt * implicit_factor * (slope + weights[(terms - 1 - term) * count + i]);
        }
        change[i] = (change[i] - dt * output) / (1 + slope);
        input = p[i] + change[i] / 2;
        UNROLLED for (int term = 0; term < terms; term++) {
            const Value state = states[term * count + i], rate = implicit_factor * (input - shift * state);
            input = state + half_dt * rate;
            states[term * count + i] = state + dt * rate;
        }
    }
}

/* Replace `change` by the x that solves x = change - dt · stretch_mass(p + x / 2), and advance the filter states. */
static void damp_in_layer(const Layout *layout, const Workspace *work, const Chunk *chunk, const Value *restrict p,
                          Value *restrict change)
{
    const Real *weights = layout->stretch_weights + chunk->first_stretch;
    Value *states = work->y + layout->stretch_offset + chunk->first_stretch;
    UNROLLED for (int terms = 1; terms <= 3; terms++) /* This compiles a version for each number of terms. */
        if (terms == chunk->stretch_terms)
            damp_with_terms(terms, layout, chunk->count, weights, states, p, change);
}

#if !BACKWARDS
/* The coefficients of a step of a varying loss. The last weight of each part is its viscosity. */
typedef struct {
    Real decays[LOSS_TERMS + 1], gains[LOSS_TERMS + 1], weights[PART_ROWS][LOSS_TERMS + 1];
} LossStep;

INLINE LossStep loss_step(const Layout *layout)
{
    LossStep result = {0};
    for (int term = 0; term < LOSS_TERMS; term++) {
        result.decays[term] = memory_decay(layout->dt, layout->media->rates[term]);
        result.gains[term] = memory_gain(layout->dt, layout->media->rates[term]);
    }
    for (int part = 0; part < LOSS_PARTS; part++)
        for (int term = 0; term <= LOSS_TERMS; term++)
            result.weights[part][term] = part_weight(layout, part, term);
    return result;
}

/* Advance the memory of a varying loss by the first action's force, and replace that by all that the nodes feel. */
INLINE void apply_varying_loss(const Layout *layout, const Workspace *work, Step *step, const LossStep *loss,
                               const Chunk *chunk)
{
    const int64_t count = chunk->count, stride = layout->media[chunk->medium].node_count;
    Value *restrict force = work->rate + chunk->first, *restrict direct = work->direct + chunk->first;
    Value *restrict memory = work->y + memory_index(layout, chunk, 0);
    _Alignas(CACHE_LINE) Value parts[PART_ROWS][CHUNK];
    SIMD_FOR(i, count) {
        UNROLLED for (int part = 0; part < LOSS_PARTS; part++)
            parts[part][i] = loss->weights[part][LOSS_TERMS] * force[i];
        _Pragma("GCC unroll 64") for (int term = 0; term < LOSS_TERMS; term++) {
            const Value next = loss->decays[term] * memory[term * stride + i] + loss->gains[term] * force[i];
            memory[term * stride + i] = next;
            UNROLLED for (int part = 0; part < LOSS_PARTS; part++) parts[part][i] += loss->weights[part][term] * next;
        }
    }
    if (CAPTURING || chunk->is_loaded)
        SIMD_FOR(i, count) force[i] = direct[i] + memory[i], direct[i] = (Value){0};
    else
        SIMD_FOR(i, count) force[i] = memory[i];
    add_loss_parts(layout, step, 0, chunk, parts, force);
}

/* Multiply the second action's force by the correction factor of each node. */
INLINE void correct_varying_loss(const Layout *layout, Step *step, const Chunk *chunk, const Real *corrections,
                                 Value *restrict force)
{
    const Real lossless = layout->dt / 12;
    _Alignas(CACHE_LINE) Value parts[PART_ROWS][CHUNK];
    SIMD_FOR(i, chunk->count) {
        UNROLLED for (int part = 0; part < LOSS_PARTS; part++) parts[part][i] = corrections[part] * force[i];
        force[i] *= lossless;
    }
    add_loss_parts(layout, step, 1, chunk, parts, force);
}

/* Take the first action, and set w to the input of the second. */
static void predict(const Layout *layout, const Workspace *work, int32_t level, Step *step)
{
    const Real dt = layout->dt;
    const Filters flux_filters = filters_at(layout, work, layout->flux_offset, TRAPEZOID, 1);
    const LossStep loss = loss_step(layout);
    _Alignas(CACHE_LINE) Value predicted_u[CHUNK], predicted_p[CHUNK];
    _Alignas(CACHE_LINE) Real scratch[CHUNK];
    FOR_CHUNKS_AFTER_STIFFNESS(chunk, layout, work, level, &flux_filters) {
        const int64_t first = chunk->first, count = chunk->count;
        const Real factor = correction_factor(layout, layout->media + chunk->medium);
        const Real *inverse_mass = active_inverse_mass(layout, chunk, level, scratch);
        Value *restrict force = work->rate + first, *restrict change = work->sum + first, *restrict u = work->y + first;
        Value *restrict p = work->stage + first, *restrict w = p + layout->nodes;
        if (LOSS_PARTS)
            apply_varying_loss(layout, work, step, &loss, chunk);
        linearise_force(layout, step, 0, 0, chunk, force, force);
        SIMD_FOR(i, count) {
            change[i] = dt * inverse_mass[i] * force[i];
            predicted_u[i] = u[i] + change[i];
            force[i] = (Value){0};
        }
        find_pressure(layout, step, 0, chunk, predicted_u, predicted_p);
        SIMD_FOR(i, count) w[i] = factor * (predicted_p[i] - p[i]);
    }
}

/* Take the second action, and compute the new state, p and w. With NO_STAGE, leave the state as it is. */
static void finish_stage(const Layout *layout, const Workspace *work, int32_t level, int stage, Step *step)
{
    const Real dt = layout->dt;
    const int advances = stage > NO_STAGE;
    _Alignas(CACHE_LINE) Real scratch[CHUNK];
    Real corrections[PART_ROWS];
    for (int part = 0; part < LOSS_PARTS; part++)
        corrections[part] = part_correction(layout, part);
    FOR_CHUNKS_AFTER_STIFFNESS(chunk, layout, work, level, 0) {
        const Medium *medium = layout->media + chunk->medium;
        const int64_t first = chunk->first, count = chunk->count;
        const Real *inverse_mass = active_inverse_mass(layout, chunk, level, scratch);
        Value *restrict force = work->rate + first, *restrict change = work->sum + first, *restrict u = work->y + first;
        Value *restrict p = work->stage + first, *restrict w = p + layout->nodes;
        if (advances) {
            if (LOSS_PARTS)
                correct_varying_loss(layout, step, chunk, corrections, force);
            linearise_force(layout, step, 1, 0, chunk, force, force);
            SIMD_FOR(i, count) change[i] += dt * inverse_mass[i] * force[i];
            if (chunk->stretch_terms)
                damp_in_layer(layout, work, chunk, p, change);
            SIMD_FOR(i, count) u[i] += change[i];
        }
        find_pressure(layout, step, stage, chunk, u, p);
        const Real viscosity = LOSS_PARTS ? 1 : medium->viscosity;
        SIMD_FOR(i, count) w[i] = viscosity * p[i], force[i] = (Value){0};
        for (int64_t term = 0; !LOSS_PARTS && term < medium->terms; term++) {
            Value *restrict memory = work->y + memory_index(layout, chunk, term);
            const Real decay = advances ? memory_decay(layout->dt, medium->rates[term]) : 1;
            const Real gain = advances ? memory_gain(layout->dt, medium->rates[term]) : 0;
            const Real weight = medium->weights[term];
            SIMD_FOR(i, count) memory[i] = decay * memory[i] + gain * p[i], w[i] += weight * memory[i];
        }
    }
}

static void run_stage(const Layout *layout, const Workspace *work, int32_t level, int stage, Step *step)
{
    if (stage == 0) {
        add_load(layout, step, SIMPSON_WEIGHTS, work->direct);
        if (CAPTURING)
            add_capturing(layout, work, step, level, 0, 1);
        add_direct_copies(layout, work, level);
        predict(layout, work, level, step);
    } else {
        finish_stage(layout, work, level, stage, step);
    }
}
#endif
