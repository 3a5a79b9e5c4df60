/* The stiffness action of Gauss-Lobatto spectral elements, by sum factorisation and without a matrix.
 *
 * Each arithmetic operation works on a batch of LANES cells, or with WIDE on LANES directions in one cell.
 */
#pragma once
#include "places.h"
#include "sparse.h"
#include "states.h"

/* The steps enter <= level < leave in which a cell or a node is worked on. */
typedef struct {
    const int32_t *enter, *leave;
} Spans;

INLINE int is_live(Spans spans, int64_t i, int32_t level) { return (spans.enter[i] <= level) & (level < spans.leave[i]); }

/* Of a long list's members, and of their groups, so that those at rest are passed over at once. */
typedef struct {
    int64_t count;
    Spans members, groups;
} ListSpans;

enum { GROUP = 16 };

#define EACH_LIVE_MEMBER(i, list, level)                                                           \
    for (int64_t group = 0; group * GROUP < (list).count; group++)                                 \
        if (is_live((list).groups, group, level))                                                  \
            for (int64_t i = group * GROUP; i < (list).count && i < (group + 1) * GROUP; i++)      \
                if (is_live((list).members, i, level))

typedef struct {
    int64_t count;
    Places places;
    const Lanes *factors;
    const Lanes *damping; /* in a layer: σ[batch][node][reference axis, then the radius] */
    int64_t first_state;  /* in a layer: of [batch][pass][node][axis][term] */
    Spans spans;          /* [batch][lane] */
} Batches;

/* See schedule.py. `kind` counts the kernel's kinds of batches. */
typedef struct {
    int64_t kind, first, last;
} Segment;

typedef struct {
    Batches boxes;   /* right-angled cells: factors[batch][axis] */
    Batches general; /* factors[batch][node][entry of a symmetric matrix] */
    Batches sides;   /* the same, in a layer that stretches one way */
    Batches corners; /* the same, in several layers or in one that stretches the radius */
    const Segment *segments;
    int64_t early_segments, segment_count;
    Spans segment_spans;
    const Real *derivative, *derivative_transposed, *line_stiffness; /* folded; the last is W^-1 D^T W D */
    const Real *weights;                                             /* of the quadrature, for each node */
    double shift;                                                    /* see fem/absorbing.py */
    Spans spans;                                                     /* of the nodes */
    SparseRows axis; /* the values on the axis of revolution, from their neighbours */
    ListSpans axis_spans;
} Kernel;

INLINE void store(Lanes *to, Lanes value, const Lanes *scale, int add)
{
    value = scale ? *scale * value : value;
    *to = add ? *to + value : value;
}

/* Apply an N x N matrix to a line of nodes. Boxes pass their `scale`.
 *
 * The nodes lie symmetrically, so the matrix acts on the even and the odd part of a line apart, at half the cost.
 * Its first columns hold the even half and its last the odd one. A derivative swaps the two; a stiffness does not.
 * A matrix that `levels` gives 0 for a constant, and must do so despite its rounding: the potential can be large.
 */
INLINE void on_line(const Real *restrict matrix, int levels, const Lanes *restrict in, Lanes *restrict out, int stride,
                    const Lanes *scale, int add, Ahead *ahead)
{
    enum { ODD = N / 2, EVEN = N - ODD };
    const int swaps = !scale;
    fetch_some(ahead, scale ? DIM : 2 * DIM);
    Lanes even[EVEN], odd[ODD];
    UNROLLED for (int j = 0; j < EVEN; j++) {
        const Lanes near = in[j * stride], far = in[(N - 1 - j) * stride];
        even[j] = j < ODD ? near + far : near;
        if (j < ODD)
            odd[j] = near - far;
    }
    UNROLLED for (int j = 1; j < EVEN; j++)
        if (levels)
            even[j] -= j < ODD ? even[0] : even[0] / 2;
    UNROLLED for (int i = 0; i < EVEN; i++) {
        Lanes a = levels ? (Lanes){0} : matrix[i * N] * even[0], b = matrix[i * N + N - 1] * odd[0];
        UNROLLED for (int j = 1; j < EVEN; j++) a += matrix[i * N + j] * even[j];
        UNROLLED for (int j = 1; j < ODD; j++) b += matrix[i * N + N - 1 - j] * odd[j];
        store(out + i * stride, i < ODD ? a + b : swaps ? b : a, scale, add);
        if (i < ODD)
            store(out + (N - 1 - i) * stride, swaps ? b - a : a - b, scale, add);
    }
}

/* The same to every line along one axis. */
INLINE void along(int axis, const Real *restrict matrix, int levels, const Lanes *restrict in, Lanes *restrict out,
                  const Lanes *scale, int add, Ahead *ahead)
{
    const int stride = STRIDE(axis);
    for (int block = 0; block < NODES; block += N * stride)
        for (int first = block; first < block + stride; first++)
            on_line(matrix, levels, in + first, out + first, stride, scale, add, ahead);
}

#if WIDE
enum { PASSES = LANES };
#define FACTOR(factors, pass) ((factors)[pass] + (Lanes){0})
#else
enum { PASSES = 1 };
#define FACTOR(factors, pass) (factors)
#endif

INLINE int symmetric_entry(int i, int j)
{
    return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i;
}

/* 1 in the lanes whose cells are live, else 0. Returns whether any is. */
INLINE int live_lanes(const Batches *batches, int64_t batch, int pass, int32_t level, Lanes *mask)
{
    int any = 0;
    Real *lanes = (Real *)mask;
#pragma omp simd reduction(| : any)
    for (int lane = 0; lane < LANES; lane++) {
        const int live = is_live(batches->spans, batch * LANES + (WIDE ? pass : lane), level);
        lanes[lane] = live, any |= live;
    }
    return any;
}

#define EACH_LIVE(batches, first, last, level)           \
    for (int64_t batch = first; batch < (last); batch++) \
        for (int pass = 0; pass < PASSES; pass++)        \
            if (live_lanes(batches, batch, pass, level, &mask))

static void subtract_boxes(const Kernel *kernel, Segment segment, int32_t level, const Value *w, Value *force)
{
    _Alignas(64) Lanes values[NODES], result[NODES], mask;
    EACH_LIVE(&kernel->boxes, segment.first, segment.last, level) {
        const Nodes nodes = nodes_of(&kernel->boxes.places, batch);
        Ahead ahead = ahead_of(&kernel->boxes.places, batch, w, force, 0);
        gather(nodes, pass, w, values, &ahead);
        EACH_AXIS(axis) {
            const Lanes factor = mask * FACTOR(kernel->boxes.factors[batch * DIM + axis], pass);
            along(axis, kernel->line_stiffness, 1, values, result, &factor, axis > 0, &ahead);
        }
        scatter(nodes, pass, result, kernel->weights, force, &ahead);
    }
}

/* Multiply the flux along each axis by sⱼsₖ/sᵢ = 1 + (σⱼ + σₖ - σᵢ) / (z + σᵢ) + σⱼσₖ / (z (z + σᵢ)). */
INLINE void stretch_flux(const Filters *filters, Real shift, int terms, int64_t first_state, const Lanes *damping,
                         int pass, Lanes mask, Lanes flux[DIM][NODES])
{
    enum { VALUES = sizeof(Lanes) / sizeof(Value) };
    const Real half = to_middle(filters), gain = filters->gain, scale = 1 / gain, slow = 1 / (1 + half * shift);
    for (int node = 0; node < NODES; node++, damping += 3, first_state += DIM * terms * VALUES) {
        const Lanes *state = (const Lanes *)current(filters, first_state);
        Lanes rate[DIM * 2];
        EACH_AXIS(i) {
            const Lanes own = FACTOR(damping[i], pass), decay = own + shift;
            const Lanes a = FACTOR(damping[(i + 1) % 3], pass), b = FACTOR(damping[(i + 2) % 3], pass);
            rate[i * terms] = (scale * flux[i][node] - decay * state[i * terms]) / (1 + half * decay);
            const Lanes once = state[i * terms] + half * rate[i * terms];
            Lanes added = (a + b - own) * once;
            if (terms == 2) {
                rate[2 * i + 1] = slow * (once - shift * state[2 * i + 1]);
                added += a * (b * (state[2 * i + 1] + half * rate[2 * i + 1]));
            }
            flux[i][node] = mask * (flux[i][node] + gain * added);
        }
        move_on(filters, first_state, DIM * terms * VALUES, (const Value *)rate);
    }
}

enum { PLANE = DIM > 1 ? N * N : N, Y = DIM > 1 };

/* The flux at a line of nodes along x, from its values and from the rest of the gradient, which it replaces. */
INLINE void flux_of_line(const Kernel *kernel, const Lanes *restrict factors, int pass, Lanes mask,
                         const Lanes *restrict values, Lanes *const flux[3], Ahead *ahead)
{
    Lanes by_x[N];
    on_line(kernel->derivative, 1, values, by_x, 1, 0, 0, ahead);
    UNROLLED for (int node = 0; node < N; node++) {
        Lanes gradient[DIM];
        fetch_factors(ahead, WITH_FLUX);
        EACH_AXIS(i) gradient[i] = mask * (i ? flux[i][node] : by_x[node]);
        EACH_AXIS(i) {
            Lanes sum = {0};
            EACH_AXIS(j) sum += FACTOR(factors[node * FACTORS + symmetric_entry(i, j)], pass) * gradient[j];
            flux[i][node] = sum;
        }
    }
}

/* Replace the values of one plane of nodes by its x and y terms. A plane at a time, the work stays in the first cache. */
INLINE void act_in_plane(const Kernel *kernel, const Lanes *restrict factors, int pass, Lanes mask, Lanes *values,
                         Lanes *along_z, Ahead *ahead)
{
    _Alignas(64) Lanes along_y[PLANE];
    for (int first = 0; DIM > 1 && first < N; first++)
        on_line(kernel->derivative, 1, values + first, along_y + first, N, 0, 0, ahead);
    for (int first = 0; first < PLANE; first += N) {
        Lanes along_x[N]; /* never leaves the registers */
        Lanes *const flux[3] = {along_x, along_y + first, along_z + first};
        flux_of_line(kernel, factors + first * FACTORS, pass, mask, values + first, flux, ahead);
        on_line(kernel->derivative_transposed, 0, along_x, values + first, 1, 0, 0, ahead);
    }
    for (int first = 0; DIM > 1 && first < N; first++)
        on_line(kernel->derivative_transposed, 0, along_y + first, values + first, N, 0, 1, ahead);
}

static void subtract_general(const Kernel *kernel, Segment segment, const Filters *filters, int32_t level,
                             const Value *w, Value *force)
{
    const int terms = segment.kind - 1;
    const Batches *batches = terms == 0 ? &kernel->general : terms == 1 ? &kernel->sides : &kernel->corners;
    _Alignas(64) Lanes values[NODES], flux[DIM][NODES], mask;
    EACH_LIVE(batches, segment.first, segment.last, level) {
        const Nodes nodes = nodes_of(&batches->places, batch);
        const Lanes *factors = batches->factors + batch * NODES * FACTORS;
        Ahead ahead = ahead_of(&batches->places, batch, w, force, factors + NODES * FACTORS);
        gather(nodes, pass, w, values, &ahead);
        if (DIM == 3)
            along(2, kernel->derivative, 1, values, flux[DIM - 1], 0, 0, &ahead);
        if (terms && filters) {
            if (DIM > 1)
                along(1, kernel->derivative, 1, values, flux[Y], 0, 0, &ahead);
            for (int at = 0; at < NODES; at += N)
                flux_of_line(kernel, factors + at * FACTORS, pass, mask, values + at,
                             (Lanes *[]){flux[0] + at, flux[Y] + at, flux[DIM - 1] + at}, &ahead);
            const int64_t first = batches->first_state + (batch * PASSES + pass) * (LANES / PASSES) * NODES * DIM * terms;
            const Lanes *damping = batches->damping + batch * NODES * 3;
            if (terms == 1)
                stretch_flux(filters, kernel->shift, 1, first, damping, pass, mask, flux);
            else
                stretch_flux(filters, kernel->shift, 2, first, damping, pass, mask, flux);
            along(0, kernel->derivative_transposed, 0, flux[0], values, 0, 0, &ahead);
            if (DIM > 1)
                along(1, kernel->derivative_transposed, 0, flux[Y], values, 0, 1, &ahead);
        } else
            for (int at = 0; at < NODES; at += PLANE)
                act_in_plane(kernel, factors + at * FACTORS, pass, mask, values + at, flux[DIM - 1] + at, &ahead);
        if (DIM == 3)
            along(2, kernel->derivative_transposed, 0, flux[DIM - 1], values, 0, 1, &ahead);
        scatter(nodes, pass, values, 0, force, &ahead);
    }
}

static void fill_axis(const Kernel *kernel, int32_t level, Value *w, Value *force)
{
    const SparseRows *axis = &kernel->axis;
    EACH_LIVE_MEMBER(i, kernel->axis_spans, level)
        w[axis->rows[i]] = row_times(axis, i, w), force[axis->rows[i]] = (Value){0};
}

static void empty_axis(const Kernel *kernel, int32_t level, Value *force)
{
    const SparseRows *axis = &kernel->axis;
    EACH_LIVE_MEMBER(i, kernel->axis_spans, level)
        add_row(axis, i, force[axis->rows[i]], force), force[axis->rows[i]] = (Value){0};
}

/* force -= K w over the cells of some segments that are live at a time level. Without `filters` no layer is stretched. */
INLINE void subtract_segments(const Kernel *kernel, int64_t first, int64_t last, int32_t level, const Filters *filters,
                              const Value *w, Value *force)
{
    for (int64_t i = first; i < last; i++)
        if (is_live(kernel->segment_spans, i, level)) {
            if (kernel->segments[i].kind == 0)
                subtract_boxes(kernel, kernel->segments[i], level, w, force);
            else
                subtract_general(kernel, kernel->segments[i], filters, level, w, force);
        }
}

/* The same over the early ones. The axis entries of w are filled in, and those of the force passed on. */
static void subtract_early(const Kernel *kernel, int32_t level, const Filters *filters, Value *w, Value *force)
{
    fill_axis(kernel, level, w, force);
    subtract_segments(kernel, 0, kernel->early_segments, level, filters, w, force);
    empty_axis(kernel, level, force);
}

/* The whole action, for Python. With `states` the layers take one trapezoidal step. */
void apply_stiffness(const Kernel *kernel, int64_t level, double step, Value *states, Value *w, Value *force)
{
    const Filters *filters = states ? &(Filters){TRAPEZOID, step, 1, {states, states, states}} : 0;
    subtract_early(kernel, level, filters, w, force);
    subtract_segments(kernel, kernel->early_segments, kernel->segment_count, level, filters, w, force);
}
