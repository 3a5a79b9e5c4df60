/* The classical fourth-order Runge-Kutta integrator, which takes every linear term of fem/system.py. */
#pragma once
#include "varying_loss.h"

/* Advance the memory of a varying loss by a stage, and replace the stiffness's force by all that the nodes feel. */
INLINE void apply_varying_loss(const Layout *layout, const Workspace *work, Step *step, int stage, const Chunk *chunk)
{
    const Medium *medium = layout->media;
    const int64_t first = chunk->first, count = chunk->count;
    Value *restrict force = work->rate + first, *restrict direct = work->direct + first;
    _Alignas(CACHE_LINE) Value parts[PART_ROWS][CHUNK], outflow[CHUNK], rate[CHUNK];
    if (layout->loss.admittance)
        SIMD_FOR(i, count) outflow[i] = layout->loss.admittance[first + i] * work->stage[first + i];
    else
        SIMD_FOR(i, count) outflow[i] = (Value){0};
    for (int part = 0; part < LOSS_PARTS; part++) {
        const Real viscosity = part_viscosity(layout, part);
        SIMD_FOR(i, count) parts[part][i] = viscosity * force[i];
    }
    for (int64_t term = 0; term < medium->terms; term++) {
        const int64_t index = memory_index(layout, chunk, term);
        Value *restrict memory = work->stage + layout->nodes + index;
        const Real decay = medium->rates[term];
        Real weights[PART_ROWS];
        for (int part = 0; part < LOSS_PARTS; part++)
            weights[part] = part_weight(layout, part, term);
        if (term == 0)
            SIMD_FOR(i, count) direct[i] += memory[i] - outflow[i];
        SIMD_FOR(i, count) {
            rate[i] = force[i] - decay * (memory[i] - outflow[i]);
            UNROLLED for (int part = 0; part < LOSS_PARTS; part++)
                parts[part][i] += weights[part] * (memory[i] - outflow[i]);
        }
        advance_stage(stage, layout->dt, count, rate, work->y + index, work->sum + index, memory);
    }
    if (work->steady)
        SIMD_FOR(i, count) force[i] = direct[i], direct[i] = work->steady[first + i];
    else
        SIMD_FOR(i, count) force[i] = direct[i], direct[i] = (Value){0};
    add_loss_parts(layout, step, stage, chunk, parts, force);
}

/* Subtract the stiffness from a stage's force, and compute the state, p and w of the next stage.
 * With NO_STAGE, compute p and w from the state as it is.
 */
static void finish_stage(const Layout *layout, const Workspace *work, int32_t level, int stage, Step *step)
{
    const int64_t nodes = layout->nodes;
    const Real dt = layout->dt;
    const Filters mass_filters = filters_at(layout, work, layout->stretch_offset, stage, 1);
    const Filters flux_filters = filters_at(layout, work, layout->flux_offset, stage, 1);
    _Alignas(CACHE_LINE) Value rate[CHUNK], temporary[CHUNK], next_p[CHUNK];
    _Alignas(CACHE_LINE) Real scratch[CHUNK];
    FOR_CHUNKS_AFTER_STIFFNESS(chunk, layout, work, level, &flux_filters) {
        const Medium *medium = layout->media + chunk->medium;
        const int64_t first = chunk->first, count = chunk->count;
        const Real *inverse_mass = active_inverse_mass(layout, chunk, level, scratch);
        Value *restrict force = work->rate + first, *restrict p = work->stage + first, *restrict w = p + nodes;

        if (LOSS_PARTS)
            apply_varying_loss(layout, work, step, stage, chunk);
        linearise_force(layout, step, stage, 0, chunk, force, force);
        if (work->steady && !LOSS_PARTS)
            SIMD_FOR(i, count) rate[i] = force[i] * inverse_mass[i], force[i] = work->steady[first + i];
        else
            SIMD_FOR(i, count) rate[i] = force[i] * inverse_mass[i], force[i] = (Value){0};
        if (chunk->stretch_terms && stage > NO_STAGE) {
            stretch_mass(layout, chunk, &mass_filters, p, temporary);
            SIMD_FOR(i, count) rate[i] -= temporary[i];
        }
        Value *next_u = temporary;
        advance_stage(stage, dt, count, rate, work->y + first, work->sum + first, next_u);
        find_pressure(layout, step, stage, chunk, next_u, next_p);

        if (LOSS_PARTS)
            SIMD_FOR(i, count) w[i] = next_p[i];
        for (int64_t term = 0; !LOSS_PARTS && term < medium->terms; term++) {
            const int64_t index = memory_index(layout, chunk, term);
            const Real decay = medium->rates[term], weight = medium->weights[term], viscosity = medium->viscosity;
            if (term == 0) { /* This is the potential ∫p. It does not decay, so its stage value need not be kept. */
                Value *potential = rate;
                advance_stage(stage, dt, count, p, work->y + index, work->sum + index, potential);
                SIMD_FOR(i, count) w[i] = viscosity * next_p[i] + weight * potential[i];
            } else {
                Value *restrict memory = work->stage + nodes + index;
                SIMD_FOR(i, count) rate[i] = p[i] - decay * memory[i];
                advance_stage(stage, dt, count, rate, work->y + index, work->sum + index, memory);
                SIMD_FOR(i, count) w[i] += weight * memory[i];
            }
        }
        SIMD_FOR(i, count) p[i] = next_p[i];
    }

    /* The remaining linear states have their rates from the coupling matrix. */
    const int64_t first = nodes + layout->memory_states, count = layout->linear_states - layout->memory_states;
    Value *rates = work->rate + nodes;
    advance_stage(stage, dt, count, rates, work->y + first, work->sum + first, work->stage + nodes + first);
    memset(rates, 0, count * sizeof(Value));
}

static void run_stage(const Layout *layout, const Workspace *work, int32_t level, int stage, Step *step)
{
    add_load(layout, step, RK_LOAD_WEIGHTS[stage], work->direct);
    add_product(&layout->coupling, work->stage, work->rate);
    if (CAPTURING)
        add_capturing(layout, work, step, level, stage, RK_B[stage]);
    add_direct_copies(layout, work, level);
    finish_stage(layout, work, level, stage, step);
}
