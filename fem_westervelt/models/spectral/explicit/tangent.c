/* The exact tangent of the explicit step. It takes the same stages, with dp = dp/du · (du + share · dF(p)).
 *
 * `share` is the fraction of a node's mass that belongs to the medium whose f is perturbed.
 * With MAPS, the directions are changes of the maps of B/A and c instead, which `MapTerms` describes.
 */
#if LEAPFROG
#include "leapfrog.h"
#else
#include "runge_kutta.h"
#endif

/* Where each taped pressure lies in the table of dF. All arrays are [stage][node]. */
EXPORTED typedef struct {
    int32_t *piece;
    double *offset; /* p minus the origin of its piece */
    double *weight; /* share · dp/du */
} TableLookups;

struct Step {
    const TableLookups *lookups;
    const Value *coefficients; /* dF: [piece][term] */
    const double *tape;
    const Value *load; /* the source tangents: [start, middle, end of the step][loaded node], or NULL */
    const MapTerms *maps;
};

#if MAPS
INLINE void find_pressure(const Layout *layout, Step *step, int stage, const Chunk *chunk, const Value *restrict u,
                          Value *restrict p)
{
    const MapTerms *maps = step->maps;
    const double *taped_p = step->tape + stage * layout->nodes + chunk->first;
    const double *dp_du = taped_p + STAGES * layout->nodes;
    const Value *scale = maps->f_scales + chunk->first;
    double integral[CHUNK];
    integrals_of_f(maps->tables + chunk->medium, chunk->count, taped_p, integral);
    SIMD_FOR(i, chunk->count) p[i] = dp_du[i] * (u[i] + integral[i] * scale[i]);
    for (int64_t k = chunk->first_mixed; k < chunk->last_mixed; k++)
        for (int64_t m = 0, i = layout->mixed.nodes[k] - chunk->first; m < layout->media_count; m++) {
            integrals_of_f(maps->tables + m, 1, taped_p + i, integral);
            p[i] += dp_du[i] * integral[0] * maps->mass_shares[k * layout->media_count + m];
        }
}
#else
INLINE void find_pressure(const Layout *layout, Step *step, int stage, const Chunk *chunk, const Value *restrict u,
                          Value *restrict p)
{
    const int64_t first = stage * layout->nodes + chunk->first;
    const int32_t *piece = step->lookups->piece + first;
    const double *offset = step->lookups->offset + first, *weight = step->lookups->weight + first;
    const double *dp_du = step->tape + STAGES * layout->nodes + first;
    for (int64_t i = 0; i < chunk->count; i++)
        p[i] = dp_du[i] * u[i] + weight[i] * QUARTIC(step->coefficients + TERMS * piece[i], offset[i]);
}
#endif

INLINE void linearise_force(const Layout *layout, Step *step, int stage, int row, const Chunk *chunk,
                            const Value *values, Value *force)
{
    if (MAPS && step->maps->of_forces) {
        const double *taped = step->tape + force_tape_offset(layout, stage, row, chunk);
        const Value *change = step->maps->of_forces + row * layout->nodes + chunk->first;
        SIMD_FOR(i, chunk->count) force[i] += taped[i] * change[i];
    }
}

INLINE void add_load(const Layout *layout, const Step *step, const double weights[3], Value *force)
{
    for (int time = 0; step->load && time < 3; time++)
        for (int64_t k = 0; k < layout->loaded.count; k++)
            force[layout->loaded.nodes[k]] += weights[time] * step->load[time * layout->loaded.count + k];
}

static void add_capturing(const Layout *layout, const Workspace *work, const Step *step, int32_t level, int stage,
                          Real weight)
{
    const double *p = step->tape + capturing_tape_offset(layout, stage);
    const CapturingCall call = {.level = level, .p = p, .in = work->stage, .out = work->direct};
    subtract_capturing(&layout->kernel, &layout->capturing, &call);
}

/* Fill in the lookups of one step, which serve all directions. */
EXPORTED void look_up_tape(const Layout *layout, int64_t level, const Table *table, const double *share,
                           const double *tape, const TableLookups *lookups)
{
    const double *dp_du = tape + STAGES * layout->nodes;
    Piece piece = NO_PIECE;
    FOR_ACTIVE_CHUNKS(chunk, layout, level)
        for (int stage = 0; stage < STAGES; stage++)
            for (int64_t node = chunk->first; node < chunk->first + chunk->count; node++) {
                const int64_t i = stage * layout->nodes + node;
                if (!piece_contains(piece, tape[i]))
                    piece = piece_around(table, tape[i]);
                lookups->piece[i] = piece.number;
                lookups->offset[i] = tape[i] - piece.origin;
                lookups->weight[i] = share[node] * dp_du[i];
            }
}

EXPORTED void tangent_step(const Layout *layout, const Workspace *work, int64_t level, const TableLookups *lookups,
                           const Value *coefficients, const double *tape, const Value *load, const MapTerms *maps)
{
    FLUSH_SUBNORMALS;
    for (int stage = 0; stage < STAGES; stage++)
        run_stage(layout, work, level, stage, &(Step){lookups, coefficients, tape, load, maps});
    RESTORE_SUBNORMALS;
}
