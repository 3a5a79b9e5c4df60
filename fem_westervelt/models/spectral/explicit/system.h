/* What an explicit step of fem/system.py shares with its tangent and its adjoint.
 *
 * The unknown at a node is u = Φ(p). In each of a step's STAGES the forces are added over the copies of each
 * node, within a rank and across ranks.
 * A tape is [p, dp/du][stage][node], for the inner stages and the end; with capturing, then p where each force is
 * taken. Only what is live is read or written.
 */
#pragma once
#include "../../../fem/kernel/halo.h"
#include "../../stepping/tables/table.h"
#include "capturing/capturing.h"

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
    int64_t first_fixed, last_fixed, first_mixed, last_mixed;
    int64_t terms, first_term; /* of a layer's stretch of the mass: [term][node of the chunk] */
} Chunk;

/* The filters of fem/interfaces.py. Their nodes go in blocks of CHUNK. */
typedef struct {
    int64_t count, poles, offset; /* of the states, [pole][node], in `Run.y` */
    const int32_t *nodes;
    Spans spans, block_spans;
    const Real *direct, *rates, *residues; /* for the trapezoid, the last two are divided by 1 + rate · step / 2 */
    const Real *of_correction; /* takes the filter's place in the leapfrog's second action */
} Interfaces;

typedef struct {
    int64_t nodes, states, layer_offset, stretch_offset, flux_offset, media_count, chunk_count;
    double step, margin;
    const Medium *media;
    const Chunk *chunks;
    const int64_t *in_turn, *ready; /* the chunks as their forces become complete, and how many after so many segments */
    Spans chunk_spans, whole_spans; /* when any of a chunk's nodes is live, and when all are */
    ListSpans turn_spans, shared_spans;
    Spans halo_spans;
    const Real *inverse_mass, *stretch;
    Kernel kernel;
    Capturing capturing;
    SparseRows coupling;
    Interfaces interfaces;
    NodeList fixed, loaded, shared, mixed;
    const double *shares; /* [mixed node][medium]: there u = p - Σ share F(p) */
    const int32_t *slots; /* of each shared node in the halo */
} System;
EXPORT_SIZE(System);

typedef struct {
    Value *y, *sum; /* [u, s, the filters of layers and interfaces] at the start of the step, and its sum over the stages */
    Value *stage;   /* [p, w, s, those filters] at the current stage */
    Value *rate;    /* [force, rates of the coupling's states] */
    Value *steady;  /* the lasting load, from which each stage's force starts; or NULL */
    Halo halo;
} Run;
EXPORT_SIZE(Run);

/* A level below 0 takes them all. */
#define EACH_CHUNK(chunk, s, level)                                                   \
    for (const Chunk *chunk = (s)->chunks; chunk < (s)->chunks + (s)->chunk_count; chunk++) \
        if ((level) < 0 || is_live((s)->chunk_spans, chunk - (s)->chunks, level))

/* The chunk's inverse masses, with 0 outside the window so that a node there stands still. */
INLINE const Real *mobilities(const System *s, const Chunk *chunk, int32_t level, Real *restrict scratch)
{
    const Real *inverse_mass = s->inverse_mass + chunk->first;
    if (level < 0 || is_live(s->whole_spans, chunk - s->chunks, level))
        return inverse_mass;
    EACH(i, chunk->count) {
        const Real own = inverse_mass[i];
        scratch[i] = is_live(s->kernel.spans, chunk->first + i, level) ? own : 0;
    }
    return scratch;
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
INLINE void stretch_mass(const System *s, const Chunk *chunk, const Filters *filters, const Value *restrict in,
                         Value *restrict out)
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
        move_on(filters, at, count, rate);
    }
}

/* Filter the forces between media of different loss, in place and at the stage of the layers' filters.
 * Like those, this is its own transpose. There are no `layers` in the leapfrog's second action.
 */
static void filter_interfaces(const System *s, const Run *run, int32_t level, const Filters *layers)
{
    const Interfaces *all = &s->interfaces;
    const Filters filters = filters_at(s, run, all->offset, layers ? layers->stage : 0, layers ? layers->gain : 1);
    const Real half = to_middle(&filters), gain = filters.gain, scale = 1 / gain;
    Value *restrict force = run->rate;
    _Alignas(64) Value in[CHUNK], out[CHUNK], rate[CHUNK];
    for (int64_t first = 0; first < all->count; first += CHUNK) {
        if (!is_live(all->block_spans, first / CHUNK, level))
            continue;
        const int64_t count = all->count - first < CHUNK ? all->count - first : CHUNK;
        const int32_t *nodes = all->nodes + first;
        const Real *direct = (layers ? all->direct : all->of_correction) + first;
        for (int64_t i = 0; i < count; i++)
            in[i] = is_live(all->spans, first + i, level) ? force[nodes[i]] : (Value){0};
        EACH(i, count) out[i] = direct[i] * in[i];
        for (int64_t pole = 0, at = first; layers && pole < all->poles; pole++, at += all->count) {
            const Real *decay = all->rates + at, *residue = all->residues + at;
            const Value *state = current(&filters, at);
            EACH(i, count) {
                rate[i] = scale * residue[i] * in[i] - decay[i] * state[i];
                out[i] += gain * (state[i] + half * rate[i]);
            }
            move_on(&filters, at, count, rate);
        }
        for (int64_t i = 0; i < count; i++)
            if (is_live(all->spans, first + i, level))
                force[nodes[i]] = out[i];
    }
}

/* Where a tape has the pressure from which a stage's capturing follows. */
INLINE int64_t captured_at(const System *s, int stage) { return (2 * STAGES + stage) * s->nodes; }

/* Send off the forces at the shared nodes. `unpack` must follow. */
static void pack(const System *s, const Run *run, int32_t level)
{
    const int32_t *slots = s->slots, *nodes = s->shared.nodes;
    Value *values = memset(run->halo.values, 0, run->halo.count * sizeof(Value)), *force = run->rate;
    EACH_LIVE_MEMBER(k, s->shared_spans, level) values[slots[k]] += force[nodes[k]];
    start_adding(&run->halo, s->halo_spans, level);
}

static void unpack(const System *s, const Run *run, int32_t level)
{
    const int32_t *slots = s->slots, *nodes = s->shared.nodes;
    Value *values = run->halo.values, *force = run->rate;
    finish_adding(&run->halo, s->halo_spans, level);
    EACH_LIVE_MEMBER(k, s->shared_spans, level) force[nodes[k]] = values[slots[k]];
}

enum { SEGMENTS_BETWEEN_CALLS = 8 }; /* to MPI */

/* Subtract the stiffness of one of the later segments, while the halo is on its way. */
INLINE void subtract_meanwhile(const System *s, const Run *run, int64_t segment, int32_t level, const Filters *filters,
                               const Value *w, Value *force, int *arrived)
{
    if (!is_live(s->kernel.segment_spans, segment, level))
        return;
    subtract_segment(&s->kernel, segment, level, filters, w, force);
    if (!*arrived && segment % SEGMENTS_BETWEEN_CALLS == 0)
        *arrived = keep_moving(&run->halo);
}

#if !BACKWARDS
/* The stiffness of a stage's w, subtracted a segment at a time, so that each chunk is updated while it is in the cache. */
typedef struct {
    const Filters *filters;
    int64_t segment, turn, ready;
    int arrived;
} Sweep;

static Sweep start_sweep(const System *s, const Run *run, int32_t level, const Filters *filters)
{
    if (level < 0)
        return (Sweep){.segment = s->kernel.segment_count + 1, .ready = s->chunk_count};
    subtract_early(&s->kernel, level, filters, run->stage + s->nodes, run->rate);
    filter_interfaces(s, run, level, filters);
    pack(s, run, level);
    return (Sweep){filters, s->kernel.early_segments, .ready = s->ready[s->kernel.early_segments]};
}

static const Chunk *next_ready(const System *s, const Run *run, int32_t level, Sweep *sweep)
{
    for (;; sweep->segment++) {
        while (sweep->turn < sweep->ready) {
            if (level >= 0 && !is_live(s->turn_spans.groups, sweep->turn / GROUP, level)) {
                sweep->turn += GROUP - sweep->turn % GROUP;
                continue;
            }
            const int64_t turn = sweep->turn++;
            if (level < 0 || is_live(s->turn_spans.members, turn, level))
                return s->chunks + s->in_turn[turn];
        }
        if (sweep->segment > s->kernel.segment_count)
            return 0;
        if (sweep->segment == s->kernel.segment_count)
            unpack(s, run, level);
        else
            subtract_meanwhile(s, run, sweep->segment, level, sweep->filters, run->stage + s->nodes, run->rate,
                               &sweep->arrived);
        sweep->ready = s->ready[sweep->segment + 1];
    }
}

/* Each live chunk, once `run->rate` has its whole force. A level below 0 takes them all, without any force. */
#define EACH_CHUNK_OF_SWEEP(chunk, s, run, level, filters)  \
    Sweep sweep = start_sweep(s, run, level, filters);      \
    for (const Chunk *chunk; (chunk = next_ready(s, run, level, &sweep));)

/* The file that steps forwards defines these. The load is weighted over the start, middle and end of the step. */
typedef struct Step Step;
INLINE void find_pressure(const System *s, Step *step, int stage, const Chunk *chunk, const Value *restrict u,
                          Value *restrict p);
INLINE void add_load(const System *s, const Step *step, const double weights[3], Value *force);
static void add_capturing(const System *s, const Run *run, const Step *step, int32_t level, int stage, Real weight);
#endif
