/* A loss that varies in space, which multiplies the force of the stiffness by the modulus μ of each node.
 *
 * The stiffness acts on w = p, and gives a force g. With A the admittance of the impedance sides, the node then feels
 *
 *     direct force + viscosity g + Σ weightⱼ (ξⱼ - A p),      ξⱼ' = g - rateⱼ (ξⱼ - A p).
 *
 * All media have the same rates. The weights are never stored: each part is summed by itself, and then multiplied by
 * its field.
 */
#pragma once
#include "system.h"

enum { PART_ROWS = LOSS_PARTS ? LOSS_PARTS : 1 }; /* An array may not be empty. */

INLINE Real part_weight(const Layout *layout, int part, int64_t term)
{
    return layout->loss.spectra[part * (LOSS_TERMS + 1) + term];
}

INLINE Real part_viscosity(const Layout *layout, int part) { return part_weight(layout, part, LOSS_TERMS); }

INLINE const Real *loss_field(const Layout *layout, int part, const Chunk *chunk)
{
    return layout->loss.fields + part * layout->nodes + chunk->first;
}

/* Set `result` to a term's weight at the nodes of a chunk. The term after the last is the viscosity. */
INLINE void nodal_weight(const Layout *layout, const Chunk *chunk, int64_t term, Real *restrict result)
{
    SIMD_FOR(i, chunk->count) result[i] = term == 0;
    for (int part = 0; part < LOSS_PARTS; part++) {
        const Real weight = part_weight(layout, part, term), *field = loss_field(layout, part, chunk);
        SIMD_FOR(i, chunk->count) result[i] += weight * field[i];
    }
}

#if !BACKWARDS
/* Add each part of the loss, times its field, to the force. */
INLINE void add_loss_parts(const Layout *layout, Step *step, int stage, const Chunk *chunk, Value parts[][CHUNK],
                           Value *restrict force)
{
    for (int part = 0; part < LOSS_PARTS; part++) {
        const Real *field = loss_field(layout, part, chunk);
        SIMD_FOR(i, chunk->count) force[i] += field[i] * parts[part][i];
        linearise_force(layout, step, stage, 1 + part, chunk, parts[part], force);
    }
}
#endif
