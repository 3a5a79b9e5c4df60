/* The exact tangent of the explicit step: the same stages, with dp = dp/du (du + share dF(p)). */
#include "stages.h"

/* Where each taped pressure lies in the table of dF, and what multiplies dF there: [stage][node]. */
typedef struct {
    int32_t *piece;
    double *offset, *weight;
} Places;

struct Step {
    const Places *places;
    const Value *coefficients; /* of dF: [piece][term] */
    const double *tape;
};

INLINE void find_pressure(const System *s, Step *step, int stage, int64_t medium, int64_t first, int64_t count,
                          const Value *restrict u, Value *restrict p)
{
    const int64_t taped = stage * s->nodes + first;
    const int32_t *piece = step->places->piece + taped;
    const double *offset = step->places->offset + taped, *weight = step->places->weight + taped;
    const double *slope = step->tape + 4 * s->nodes + taped;
    for (int64_t i = 0; i < count; i++)
        p[i] = slope[i] * u[i] + weight[i] * QUARTIC(step->coefficients + TERMS * piece[i], offset[i]);
}

INLINE void add_load(const System *s, const Step *step, int stage, Value *force) {}

/* Once for each step, for all the directions. */
void locate(int64_t nodes, const Table *table, const double *share, const double *tape, const Places *places)
{
    Piece piece = NO_PIECE;
    for (int64_t stage = 0, at = 0; stage < 4; stage++)
        for (int64_t i = 0; i < nodes; i++, at++) {
            if (!holds(piece, tape[at]))
                piece = piece_around(table, tape[at]);
            places->piece[at] = piece.number;
            places->offset[at] = tape[at] - piece.origin;
            places->weight[at] = share[i] * tape[4 * nodes + at];
        }
}

void advance(const System *s, const Run *run, int64_t first, int64_t last, const Places *places,
             const Value *coefficients, const double *tape)
{
    run_phases(s, run, first, last, &(Step){places, coefficients, tape});
}
