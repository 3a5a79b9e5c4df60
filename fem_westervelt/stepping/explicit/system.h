/* What an explicit step of fem/system.py shares with its tangent and its adjoint.
 *
 * The unknown at a node is u = Φ(p). A step has STAGES + 1 phases; between two of them the forces are added over
 * the copies of each node, within a rank and across ranks.
 * A tape is [p, dp/du][stage][node], for the inner stages and the end; with capturing, then p where each force is
 * taken. Only what is live is read or written.
 */
#pragma once
#include "../../fem/kernel/halo.h"
#include "../tables/table.h"
#include "capturing.h"

enum { STAGES = LEAPFROG ? 2 : 4 };

typedef struct {
    int64_t first, last, offset, terms;
    double viscosity;
    const double *rates, *weights;
} Medium;

typedef struct {
    int64_t count;
    const int32_t *nodes; /* sorted */
} NodeList;

/* Up to CHUNK nodes of one medium: what is worked on at once, within the cache. */
typedef struct {
    int64_t first, count, medium;
    int64_t first_fixed, last_fixed, first_mixed, last_mixed, first_shared, last_shared;
    int64_t terms, first_term; /* of a layer's stretch of the mass: [term][node of the chunk] */
} Chunk;

typedef struct {
    int64_t nodes, states, layer_offset, stretch_offset, flux_offset, media_count, chunk_count;
    double step, margin;
    const Medium *media;
    const Chunk *chunks;
    Spans chunk_spans;
    const Real *inverse_mass, *stretch;
    Kernel kernel;
    Capturing capturing;
    SparseRows coupling;
    NodeList fixed, loaded, shared, mixed;
    const double *shares; /* [mixed node][medium]: there u = p - Σ share F(p) */
    const int32_t *slots; /* of each shared node in the halo */
} System;

typedef struct {
    Value *y, *sum; /* [u, s, the kernel's layers] at the start of the step, and its sum over the stages */
    Value *stage;   /* [p, w, s, the kernel's layers] at the current stage */
    Value *rate;    /* [force, rates of the coupling's states] */
    Value *steady;  /* the lasting load, or NULL */
    Halo halo;
} Run;

/* A level below 0 takes them all. */
#define EACH_CHUNK(chunk, s, level)                                                   \
    for (const Chunk *chunk = (s)->chunks; chunk < (s)->chunks + (s)->chunk_count; chunk++) \
        if ((level) < 0 || is_live((s)->chunk_spans, chunk - (s)->chunks, level))

/* 0 outside the window, so that a node there stands still. */
INLINE Real mobility(const System *s, int64_t node, int32_t level)
{
    const Real inverse_mass = s->inverse_mass[node];
    return is_live(s->kernel.spans, node, level) ? inverse_mass : 0;
}

/* Where a term of the chunk's memory starts in `Run.y`. */
INLINE int64_t memory_of(const System *s, const Chunk *chunk, int64_t term)
{
    const Medium *medium = s->media + chunk->medium;
    return s->nodes + medium->offset + term * (medium->last - medium->first) + chunk->first - medium->first;
}

INLINE Filters filters_at(const System *s, const Run *run, int64_t offset, int stage, Real gain)
{
    return (Filters){stage, s->step, gain, states_from((States){run->y, run->sum, run->stage + s->nodes}, offset)};
}

/* out = z (s₁s₂s₃ - 1) in, through a chain of states in / zᵏ. */
INLINE void stretch_mass(const System *s, const Chunk *chunk, const Filters *filters, int moving,
                         const Value *restrict in, Value *restrict out)
{
    const int64_t count = chunk->count;
    const Real half = to_middle(filters), shift = s->kernel.shift, slow = 1 / (1 + half * shift);
    const Real gain = filters->gain, scale = 1 / gain;
    _Alignas(64) Value feed[CHUNK], rate[CHUNK];
    EACH(i, count) feed[i] = scale * in[i], out[i] = (Value){0};
    for (int64_t term = 0, at = chunk->first_term; term < chunk->terms; term++, at += count) {
        const Value *state = current(filters, at);
        const Real *weight = s->stretch + at;
        EACH(i, count) {
            rate[i] = slow * (feed[i] - shift * state[i]);
            feed[i] = state[i] + half * rate[i];
            out[i] += gain * weight[i] * rate[i];
        }
        if (moving)
            move_on(filters, at, count, rate);
    }
}

/* Where a tape has the pressure from which a stage's capturing follows. */
INLINE int64_t captured_at(const System *s, int stage) { return (2 * STAGES + stage) * s->nodes; }

#define EACH_LIVE_COPY(k, s, level)                                            \
    if ((s)->shared.count)                                                     \
        EACH_CHUNK(holder, s, level)                                           \
            for (int64_t k = holder->first_shared; k < holder->last_shared; k++) \
                if (is_live((s)->kernel.spans, (s)->shared.nodes[k], level))

/* Send off the forces at the shared nodes. `unpack` must follow. */
static void pack(const System *s, const Run *run, int32_t level)
{
    memset(run->halo.values, 0, run->halo.count * sizeof(Value));
    EACH_LIVE_COPY(k, s, level)
        run->halo.values[s->slots[k]] += run->rate[s->shared.nodes[k]];
    start_adding(&run->halo);
}

static int unpack(const System *s, const Run *run, int32_t level)
{
    finish_adding(&run->halo);
    EACH_LIVE_COPY(k, s, level)
        run->rate[s->shared.nodes[k]] = run->halo.values[s->slots[k]];
    return 1;
}

/* The chunks without a shared node, while the messages are on their way; then `unpack`, and the rest. */
#define EACH_CHUNK_UNPACKING(chunk, s, run, level)                                                      \
    for (int late = 0; late == 0 || (late == 1 && (s)->shared.count && ((level) < 0 || unpack(s, run, level))); late++) \
        EACH_CHUNK(chunk, s, level)                                                                     \
            if ((chunk->first_shared < chunk->last_shared) == late)

#if !BACKWARDS
/* The file that steps forwards defines these. The load is weighted over the start, middle and end of the step. */
typedef struct Step Step;
INLINE void find_pressure(const System *s, Step *step, int stage, const Chunk *chunk, const Value *restrict u,
                          Value *restrict p);
INLINE void add_load(const System *s, const Step *step, const double weights[3], Value *force);
static void add_capturing(const System *s, const Run *run, const Step *step, int32_t level, int stage, Real weight);
#endif
