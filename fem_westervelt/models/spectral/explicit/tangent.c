/* The exact tangent of the explicit step: the same stages, with dp = dp/du (du + share dF(p)). */
#if LEAPFROG
#include "leapfrog.h"
#else
#include "runge_kutta.h"
#endif

/* Where each taped pressure lies in the table of dF, and what multiplies dF there: [stage][node]. */
typedef struct {
    int32_t *piece;
    double *offset, *weight;
} Lookups;

struct Step {
    const Lookups *places;
    const Value *coefficients; /* of dF: [piece][term] */
    const double *tape;
    const Value *load; /* its change: [start, middle, end of the step][loaded node], or NULL */
};

INLINE void find_pressure(const System *s, Step *step, int stage, const Chunk *chunk, const Value *restrict u,
                          Value *restrict p)
{
    const int64_t taped = stage * s->nodes + chunk->first;
    const int32_t *piece = step->places->piece + taped;
    const double *offset = step->places->offset + taped, *weight = step->places->weight + taped;
    const double *slope = step->tape + STAGES * s->nodes + taped;
    for (int64_t i = 0; i < chunk->count; i++)
        p[i] = slope[i] * u[i] + weight[i] * QUARTIC(step->coefficients + TERMS * piece[i], offset[i]);
}

INLINE void add_load(const System *s, const Step *step, const double weights[3], Value *force)
{
    for (int time = 0; step->load && time < 3; time++)
        for (int64_t k = 0; k < s->loaded.count; k++)
            force[s->loaded.nodes[k]] += weights[time] * step->load[time * s->loaded.count + k];
}

static void add_capturing(const System *s, const Run *run, const Step *step, int32_t level, int stage, Real weight)
{
    const Capture job = {.level = level, .base = step->tape + captured_at(s, stage), .in = run->stage, .out = run->rate};
    capture(&s->kernel, &s->capturing, &job);
}

/* Once for each step, for all the directions. */
void locate(const System *s, int64_t level, const Table *table, const double *share, const double *tape,
            const Lookups *places)
{
    Piece piece = NO_PIECE;
    EACH_CHUNK(chunk, s, level)
        for (int stage = 0; stage < STAGES; stage++)
            for (int64_t node = chunk->first; node < chunk->first + chunk->count; node++) {
                const int64_t at = stage * s->nodes + node;
                if (!holds(piece, tape[at]))
                    piece = piece_around(table, tape[at]);
                places->piece[at] = piece.number;
                places->offset[at] = tape[at] - piece.origin;
                places->weight[at] = share[node] * tape[STAGES * s->nodes + at];
            }
}

void advance(const System *s, const Run *run, int64_t level, const Lookups *places,
             const Value *coefficients, const double *tape, const Value *load)
{
    FLUSH_SUBNORMALS;
    for (int stage = 0; stage < STAGES; stage++)
        run_stage(s, run, level, stage, &(Step){places, coefficients, tape, load});
    KEEP_SUBNORMALS;
}
