/* What the explicit step of fem/system.py shares with its tangent and its adjoint.
 *
 * The variable that is stepped at each node is u = Φ(p) = p - F(p), and the stiffness acts on w. In each of a step's
 * STAGES the forces are added over the copies of each node, within a rank and across ranks.
 *
 * A tape holds what the derivatives need to know of one step. It is [p, dp/du][stage][node], for the inner stages and
 * the end of the step. With shock capturing, the pressure at each evaluation of that term follows.
 * For a map of the sound speed, the force on each node and each part of its loss follow, [stage][1 + part][node].
 * Only the entries of the active region are read or written.
 */
#pragma once
#include "../../../fem/kernel/halo.h"
#include "../../stepping/tables/table.h"
#include "capturing/capturing.h"

enum { STAGES = LEAPFROG ? 2 : 4 };
enum { NO_LEVEL = -1 }; /* In place of a time level, this selects every node and applies no force. */

/* The weights of the loads at the start, the middle and the end of a step: in the leapfrog, and in each stage. */
static const double SIMPSON_WEIGHTS[3] = {1. / 6, 4. / 6, 1. / 6};
static const double RK_LOAD_WEIGHTS[4][3] = {{1, 0, 0}, {0, 1, 0}, {0, 1, 0}, {0, 0, 1}};

/* A medium's nodes and its loss: w = viscosity p + Σ weightⱼ ξⱼ, with the memory variables ξⱼ' = p - rateⱼ ξⱼ. */
EXPORTED typedef struct {
    int64_t first_node, node_count;
    int64_t memory_offset, terms; /* where its ξ, [term][node], start among the linear states */
    double viscosity;
    const double *rates, *weights;
} Medium;

EXPORTED typedef struct {
    int64_t count;
    const int32_t *nodes; /* sorted */
} NodeList;

/* Up to CHUNK consecutive nodes of one medium, which are updated together while they are in the cache. */
EXPORTED typedef struct {
    int64_t first, count, medium;
    int64_t first_fixed, last_fixed, first_mixed, last_mixed; /* its part of these lists of `Layout` */
    int64_t is_loaded; /* whether any copy of any of its nodes has a load */
    int64_t stretch_terms, first_stretch; /* its weights and states of a layer's stretch of the mass, [term][node] */
} Chunk;

/* The filters of fem/interfaces.py, G(s) = direct + Σ residue / (s + rate). Their nodes go in blocks of CHUNK. */
EXPORTED typedef struct {
    int64_t count, poles;
    int64_t offset; /* where their states, [pole][node], start in `Workspace.y` */
    const int32_t *nodes;
    Spans spans, block_spans;
    const Real *direct, *rates, *residues; /* For the trapezoid, the last two are divided by 1 + rate · dt / 2. */
    const Real *correction_gains;          /* These replace the filter in the leapfrog's second stiffness action. */
} Interfaces;

/* The loss of fem/varying_loss.py, μ = 1 + Σ fieldₖ partₖ, if the macro LOSS_PARTS is not 0. Each part
 * has LOSS_TERMS terms. See varying_loss.h.
 */
EXPORTED typedef struct {
    const double *spectra;  /* [part][the weight of each term, and then the viscosity] */
    const Real *fields;     /* [part][node] */
    const Real *admittance; /* of the impedance sides at each node, added over copies; or NULL */
} VaryingLoss;

/* A change of the maps of B/A and c, as it enters a step; or the derivative of an objective by that. Only the
 * derivatives that are compiled with MAPS read it.
 */
EXPORTED typedef struct {
    const Table *tables; /* f of each medium */
    Value *f_scales;     /* [node]; the mixed nodes have none */
    Value *mass_shares;  /* [mixed node][medium] */
    Value *of_forces;    /* [the logarithm of the inverse mass, and then each field of the loss][node]; or NULL */
} MapTerms;

/* The discrete system, arranged for stepping. */
EXPORTED typedef struct {
    int64_t nodes;
    int64_t linear_states, memory_states; /* the s of fem/system.py, and the ξ with which they begin */
    int64_t stretch_offset, flux_offset;  /* where the layers' filters of mass and flux start in `Workspace.y` */
    int64_t media_count, chunk_count;
    double dt;
    double min_one_minus_f; /* A step fails unless 1 - f(p) stays above this. */
    const Medium *media;
    const Chunk *chunks;
    const int64_t *chunk_order;  /* the chunks in the order in which their forces become complete */
    const int64_t *ready_counts; /* how many are complete after so many segments; the halo counts as one more */
    Spans chunk_spans, whole_chunk_spans; /* when any node of a chunk is active, and when all are */
    GroupedSpans chunk_order_spans, shared_spans;
    Spans halo_block_spans;
    const Real *inverse_mass, *stretch_weights;
    const Real *f_scales; /* with SCALED_F, the factor on its medium's f at each node */
    VaryingLoss loss;
    int64_t force_tape_row; /* where the forces start on a tape; 0 if they are not taped */
    Kernel kernel;
    Capturing capturing;
    SparseRows coupling;
    Interfaces interfaces;
    NodeList fixed, loaded; /* the nodes with a prescribed pressure, and those with a load */
    NodeList shared, mixed; /* the nodes with other copies, and those whose mass belongs to several media */
    const double *mass_shares;   /* [mixed node][medium]: there u = p - Σ share F(p), with f's scale */
    const int32_t *shared_slots; /* the index of each shared node in `Halo.sums` */
} Layout;

/* The arrays that one solve changes. */
EXPORTED typedef struct {
    Value *y;      /* the state [u, s, filters of layers and interfaces] at the start of the step */
    Value *sum;    /* Runge-Kutta's sum over the stages; the leapfrog keeps the change of u here */
    Value *stage;  /* [p, w, s, filters] at the current stage */
    Value *rate;   /* [force, rates of the linear states after the ξ] */
    Value *direct; /* the force of the loads and of capturing; it is `rate` itself, unless the loss varies */
    Value *steady; /* the part of the load that lasts, from which each stage's force starts; or NULL */
    Halo halo;
} Workspace;

#define FOR_ACTIVE_CHUNKS(chunk, layout, level)                                                     \
    for (const Chunk *chunk = layout->chunks; chunk < layout->chunks + layout->chunk_count; chunk++) \
        if ((level) <= NO_LEVEL || is_active(layout->chunk_spans, chunk - layout->chunks, level))

/* Return the chunk's inverse masses, with 0 outside the active region so that a node there stands still. */
INLINE const Real *active_inverse_mass(const Layout *layout, const Chunk *chunk, int32_t level, Real *restrict scratch)
{
    const Real *inverse_mass = layout->inverse_mass + chunk->first;
    if (level <= NO_LEVEL || is_active(layout->whole_chunk_spans, chunk - layout->chunks, level))
        return inverse_mass;
    SIMD_FOR(i, chunk->count) {
        const Real value = inverse_mass[i]; /* An unconditional load lets the loop vectorise. */
        scratch[i] = is_active(layout->kernel.node_spans, chunk->first + i, level) ? value : 0;
    }
    return scratch;
}

/* Return where one of the chunk's memory variables ξ starts in `Workspace.y`. */
INLINE int64_t memory_index(const Layout *layout, const Chunk *chunk, int64_t term)
{
    const Medium *medium = layout->media + chunk->medium;
    return layout->nodes + medium->memory_offset + term * medium->node_count + chunk->first - medium->first_node;
}

/* Return the filters whose states start at `offset` in `Workspace.y`. */
INLINE Filters filters_at(const Layout *layout, const Workspace *work, int64_t offset, int stage, Real gain)
{
    const States all = {work->y, work->sum, work->stage + layout->nodes};
    return (Filters){stage, layout->dt, gain, states_from(all, offset)};
}

/* Apply a layer's stretch of the mass, out = z (s₁s₂s₃ - 1) in, through a chain of states in / zᵏ; advance them. */
INLINE void stretch_mass(const Layout *layout, const Chunk *chunk, const Filters *filters, const Value *restrict in,
                         Value *restrict out)
{
    const int64_t count = chunk->count;
    const Real to_rate = time_to_rate(filters), shift = layout->kernel.layer_shift;
    const Real implicit_factor = 1 / (1 + to_rate * shift), gain = filters->gain, inverse_gain = 1 / gain;
    _Alignas(CACHE_LINE) Value input[CHUNK], rate[CHUNK];
    SIMD_FOR(i, count) input[i] = inverse_gain * in[i], out[i] = (Value){0};
    for (int64_t term = 0, first = chunk->first_stretch; term < chunk->stretch_terms; term++, first += count) {
        const Value *state = filter_states(filters, first);
        const Real *weight = layout->stretch_weights + first;
        SIMD_FOR(i, count) {
            rate[i] = implicit_factor * (input[i] - shift * state[i]);
            input[i] = state[i] + to_rate * rate[i];
            out[i] += gain * weight[i] * rate[i];
        }
        advance_filters(filters, first, count, rate);
    }
}

/* Filter the forces between media of different loss, in place and at the stage of the layers' filters.
 * Like those, this is its own transpose. `layers` is NULL in the leapfrog's second stiffness action.
 */
static void filter_interfaces(const Layout *layout, const Workspace *work, int32_t level, const Filters *layers)
{
    const Interfaces *interfaces = &layout->interfaces;
    const Filters filters =
        filters_at(layout, work, interfaces->offset, layers ? layers->stage : 0, layers ? layers->gain : 1);
    const Real to_rate = time_to_rate(&filters), gain = filters.gain, inverse_gain = 1 / gain;
    Value *restrict force = work->rate;
    _Alignas(CACHE_LINE) Value in[CHUNK], out[CHUNK], rate[CHUNK];
    for (int64_t first = 0; first < interfaces->count; first += CHUNK) {
        if (!is_active(interfaces->block_spans, first / CHUNK, level))
            continue;
        const int64_t count = interfaces->count - first < CHUNK ? interfaces->count - first : CHUNK;
        const int32_t *nodes = interfaces->nodes + first;
        const Real *direct = (layers ? interfaces->direct : interfaces->correction_gains) + first;
        for (int64_t i = 0; i < count; i++)
            in[i] = is_active(interfaces->spans, first + i, level) ? force[nodes[i]] : (Value){0};
        SIMD_FOR(i, count) out[i] = direct[i] * in[i];
        for (int64_t pole = 0; layers && pole < interfaces->poles; pole++) {
            const int64_t start = pole * interfaces->count + first;
            const Real *decay = interfaces->rates + start, *residue = interfaces->residues + start;
            const Value *state = filter_states(&filters, start);
            SIMD_FOR(i, count) {
                rate[i] = inverse_gain * residue[i] * in[i] - decay[i] * state[i];
                out[i] += gain * (state[i] + to_rate * rate[i]);
            }
            advance_filters(&filters, start, count, rate);
        }
        for (int64_t i = 0; i < count; i++)
            if (is_active(interfaces->spans, first + i, level))
                force[nodes[i]] = out[i];
    }
}

/* Return where a tape has the pressure at which a stage evaluated shock capturing. */
INLINE int64_t capturing_tape_offset(const Layout *layout, int stage) { return (2 * STAGES + stage) * layout->nodes; }

/* Return where a tape has a stage's force at the nodes of a chunk, for `row` 0, or else a part of their loss. */
INLINE int64_t force_tape_offset(const Layout *layout, int stage, int row, const Chunk *chunk)
{
    return (layout->force_tape_row + stage * (1 + LOSS_PARTS) + row) * layout->nodes + chunk->first;
}

/* Set `integral` to F(p). Where f is not defined it is 0, since a medium's f need not hold beyond that medium. */
INLINE void integrals_of_f(const Table *table, int64_t count, const double *p, double *integral)
{
    if (table->is_linear)
        SIMD_FOR(i, count) integral[i] = table->slope / 2 * p[i] * p[i];
    for (int64_t i = 0; !table->is_linear && i < count; i++) {
        double f;
        evaluate_table(table, p[i], integral + i, &f);
        integral[i] = isfinite(integral[i]) ? integral[i] : 0;
    }
}

/* Add the forces over this rank's copies of each shared node, and send the sums. `finish_adding_copies` must follow. */
static void start_adding_copies(const Layout *layout, const Workspace *work, int32_t level, const Value *force)
{
    const int32_t *slots = layout->shared_slots, *nodes = layout->shared.nodes;
    Value *sums = work->halo.sums;
    memset(sums, 0, work->halo.count * sizeof(Value));
    FOR_ACTIVE_MEMBERS(k, layout->shared_spans, level) sums[slots[k]] += force[nodes[k]];
    start_exchange(&work->halo, layout->halo_block_spans, level);
}

static void finish_adding_copies(const Layout *layout, const Workspace *work, int32_t level, Value *force)
{
    const int32_t *slots = layout->shared_slots, *nodes = layout->shared.nodes;
    const Value *sums = work->halo.sums;
    finish_exchange(&work->halo, layout->halo_block_spans, level);
    FOR_ACTIVE_MEMBERS(k, layout->shared_spans, level) force[nodes[k]] = sums[slots[k]];
}

/* Add the direct force over the copies, if it is kept apart. */
INLINE void add_direct_copies(const Layout *layout, const Workspace *work, int32_t level)
{
    if (LOSS_PARTS) {
        start_adding_copies(layout, work, level, work->direct);
        finish_adding_copies(layout, work, level, work->direct);
    }
}

enum { SEGMENTS_BETWEEN_POLLS = 8 };

/* Subtract the stiffness of a segment after the early ones, while the halo exchange is under way. */
INLINE void subtract_late_segment(const Layout *layout, const Workspace *work, int64_t segment, int32_t level,
                                  const Filters *filters, const Value *w, Value *force, int *halo_arrived)
{
    if (!is_active(layout->kernel.segment_spans, segment, level))
        return;
    subtract_segment(&layout->kernel, segment, level, filters, w, force);
    if (!*halo_arrived && segment % SEGMENTS_BETWEEN_POLLS == 0)
        *halo_arrived = poll_exchange(&work->halo);
}

#if !BACKWARDS
/* A stiffness action in progress. It subtracts K w a segment at a time, and hands out each chunk as soon as its force
 * is complete, so that the chunk is updated while it is still in the cache.
 */
typedef struct {
    const Filters *filters;
    int64_t segment;         /* the next one to subtract */
    int64_t position, ready; /* in `chunk_order`: the next chunk to hand out, and the end of the complete ones */
    int halo_arrived;
} Action;

static Action start_action(const Layout *layout, const Workspace *work, int32_t level, const Filters *filters)
{
    const Kernel *kernel = &layout->kernel;
    if (level <= NO_LEVEL)
        return (Action){.segment = kernel->segment_count + 1, .ready = layout->chunk_count};
    subtract_early_segments(kernel, level, filters, work->stage + layout->nodes, work->rate);
    filter_interfaces(layout, work, level, filters);
    start_adding_copies(layout, work, level, work->rate);
    return (Action){filters, kernel->early_segments, .ready = layout->ready_counts[kernel->early_segments]};
}

/* Return the next active chunk whose force is complete, or NULL after the last. */
static const Chunk *next_complete_chunk(const Layout *layout, const Workspace *work, int32_t level, Action *action)
{
    const GroupedSpans *spans = &layout->chunk_order_spans;
    for (;; action->segment++) {
        while (action->position < action->ready) {
            if (level > NO_LEVEL && !is_active(spans->groups, action->position / GROUP_SIZE, level)) {
                action->position += GROUP_SIZE - action->position % GROUP_SIZE;
                continue;
            }
            const int64_t position = action->position++;
            if (level <= NO_LEVEL || is_active(spans->members, position, level))
                return layout->chunks + layout->chunk_order[position];
        }
        if (action->segment > layout->kernel.segment_count)
            return 0;
        if (action->segment == layout->kernel.segment_count)
            finish_adding_copies(layout, work, level, work->rate);
        else
            subtract_late_segment(layout, work, action->segment, level, action->filters, work->stage + layout->nodes,
                                  work->rate, &action->halo_arrived);
        action->ready = layout->ready_counts[action->segment + 1];
    }
}

/* Subtract K w from the force in `work->rate`, and run the body for each active chunk once its force is complete. */
#define FOR_CHUNKS_AFTER_STIFFNESS(chunk, layout, work, level, filters) \
    Action action = start_action(layout, work, level, filters);         \
    for (const Chunk *chunk; (chunk = next_complete_chunk(layout, work, level, &action));)

/* The integrators serve both forward.c and tangent.c, each of which defines the following in its own way. */
typedef struct Step Step;

/* Compute the pressure of a chunk from its u. */
INLINE void find_pressure(const Layout *layout, Step *step, int stage, const Chunk *chunk, const Value *restrict u,
                          Value *restrict p);

/* Take note of a chunk's force, or of a part of its loss, for the maps (see `force_tape_offset`). The forward step
 * tapes the `values`, and the tangent adds to `force` what the change of their factor makes of the taped ones.
 */
INLINE void linearise_force(const Layout *layout, Step *step, int stage, int row, const Chunk *chunk,
                            const Value *values, Value *force);

/* Add a weighted sum of the loads at the start, the middle and the end of the step. */
INLINE void add_load(const Layout *layout, const Step *step, const double weights[3], Value *force);

/* Add the force of shock capturing. `weight` is the fraction of the step for which it acts. */
static void add_capturing(const Layout *layout, const Workspace *work, const Step *step, int32_t level, int stage,
                          Real weight);
#endif
