/* The stiffness action of Gauss-Lobatto spectral elements, by sum factorisation and without a matrix. */
#include "batch.h"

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

void fill_axis(const Kernel *kernel, int32_t level, Value *w, Value *force)
{
    const SparseRows *axis = &kernel->axis;
    EACH_LIVE_MEMBER(i, kernel->axis_spans, level)
        w[axis->rows[i]] = row_times(axis, i, w), force[axis->rows[i]] = (Value){0};
}

void empty_axis(const Kernel *kernel, int32_t level, Value *force)
{
    const SparseRows *axis = &kernel->axis;
    EACH_LIVE_MEMBER(i, kernel->axis_spans, level)
        add_row(axis, i, force[axis->rows[i]], force), force[axis->rows[i]] = (Value){0};
}

void subtract_segment(const Kernel *kernel, int64_t segment, int32_t level, const Filters *filters, const Value *w,
                      Value *force)
{
    if (kernel->segments[segment].kind == 0)
        subtract_boxes(kernel, kernel->segments[segment], level, w, force);
    else
        subtract_general(kernel, kernel->segments[segment], filters, level, w, force);
}

void subtract_early(const Kernel *kernel, int32_t level, const Filters *filters, Value *w, Value *force)
{
    fill_axis(kernel, level, w, force);
    for (int64_t segment = 0; segment < kernel->early_segments; segment++)
        if (is_live(kernel->segment_spans, segment, level))
            subtract_segment(kernel, segment, level, filters, w, force);
    empty_axis(kernel, level, force);
}

/* The whole action, for Python. With `states` the layers take one trapezoidal step. */
void apply_stiffness(const Kernel *kernel, int64_t level, double step, Value *states, Value *w, Value *force)
{
    const Filters *filters = states ? &(Filters){TRAPEZOID, step, 1, {states, states, states}} : 0;
    subtract_early(kernel, level, filters, w, force);
    for (int64_t segment = kernel->early_segments; segment < kernel->segment_count; segment++)
        if (is_live(kernel->segment_spans, segment, level))
            subtract_segment(kernel, segment, level, filters, w, force);
}

int64_t lanes(void) { return LANES; }
