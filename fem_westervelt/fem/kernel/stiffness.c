/* The matrix-free stiffness action of Gauss-Lobatto spectral elements, by sum factorisation.
 *
 * On a cell, K w = Σᵢ Dᵢᵀ fluxᵢ with fluxᵢ = Σⱼ Gᵢⱼ Dⱼ w. Dᵢ differentiates along reference axis i, and G holds the
 * geometric factors at each node.
 */
#include "batch.h"

#if NODAL_WEIGHTS
/* On a right-angled cell G is diagonal, so each line of nodes is done by itself, in the registers. */
static void subtract_boxes(const Kernel *kernel, Segment segment, int32_t level, const Value *w, Value *force)
{
    const Batches *boxes = &kernel->boxes;
    _Alignas(CACHE_LINE) Lanes values[CELL_NODES], result[CELL_NODES], mask;
    FOR_ACTIVE_BATCHES(batch, pass, mask, boxes, segment.first, segment.last, level) {
        const BatchNodes nodes = batch_nodes(&boxes->indices, batch);
        const Lanes *weights = boxes->node_weights + batch * CELL_NODES;
        Prefetch prefetch = start_prefetch(&boxes->indices, batch, w, force, 0);
        gather(nodes, pass, w, values, &prefetch);
        FOR_AXES(axis) {
            const Lanes factor = mask * IN_PASS(boxes->factors[batch * DIM + axis], pass);
            const int stride = STRIDE(axis);
            const Lanes *next_weights = weights + CELL_NODES;
            for (int block = 0; block < CELL_NODES; block += N * stride)
                for (int first = block; first < block + stride; first++) {
                    Lanes line[N], flux[N];
                    UNROLLED for (int j = 0; j < N; j++) line[j] = values[first + j * stride];
                    line_product(kernel->derivative, line, flux, 1, 0, ZERO_ON_CONSTANTS, &prefetch);
                    UNROLLED for (int j = 0; j < N; j++) flux[j] *= IN_PASS(weights[first + j * stride], pass);
                    line_product(kernel->derivative_transposed, flux, line, 1, 0, 0, &prefetch);
                    UNROLLED for (int j = 0; j < N; j++)
                        store(result + first + j * stride, line[j], &factor, axis > 0 ? ACCUMULATE : 0);
                    if (axis == DIM - 1 && DIM > 1 && !LANES_ARE_DIRECTIONS)
                        UNROLLED for (int j = 0; j < N; j++) __builtin_prefetch(next_weights++, 0, LOCALITY);
                }
        }
        scatter_subtract(nodes, pass, result, 0, force, &prefetch);
    }
}
#else
/* On a right-angled cell G is diagonal and constant, so one line product for each axis is enough. */
static void subtract_boxes(const Kernel *kernel, Segment segment, int32_t level, const Value *w, Value *force)
{
    const Batches *boxes = &kernel->boxes;
    _Alignas(CACHE_LINE) Lanes values[CELL_NODES], result[CELL_NODES], mask;
    FOR_ACTIVE_BATCHES(batch, pass, mask, boxes, segment.first, segment.last, level) {
        const BatchNodes nodes = batch_nodes(&boxes->indices, batch);
        Prefetch prefetch = start_prefetch(&boxes->indices, batch, w, force, 0);
        gather(nodes, pass, w, values, &prefetch);
        FOR_AXES(axis) {
            const Lanes factor = mask * IN_PASS(boxes->factors[batch * DIM + axis], pass);
            const int options = ZERO_ON_CONSTANTS | (axis > 0 ? ACCUMULATE : 0);
            axis_product(axis, kernel->line_stiffness, values, result, &factor, options, &prefetch);
        }
        scatter_subtract(nodes, pass, result, kernel->weights, force, &prefetch);
    }
}
#endif

/* Apply the coordinate stretch of a perfectly matched layer, and advance its filters.
 *
 * The flux along axis i is multiplied by sⱼsₖ/sᵢ = 1 + (σⱼ + σₖ - σᵢ) / (z + σᵢ) + σⱼσₖ / (z (z + σᵢ)), where z is the
 * Laplace variable plus `shift`. Each fraction has a state; the second is needed only if `terms` is 2.
 */
INLINE void stretch_flux(const Filters *filters, Real shift, int terms, int64_t first_state, const Lanes *damping,
                         int pass, Lanes mask, Lanes flux[DIM][CELL_NODES])
{
    enum { VALUES_PER_VECTOR = sizeof(Lanes) / sizeof(Value) };
    const Real to_rate = time_to_rate(filters), implicit_factor = 1 / (1 + to_rate * shift);
    const Real gain = filters->gain, inverse_gain = 1 / gain;
    for (int node = 0; node < CELL_NODES; node++, damping += 3, first_state += DIM * terms * VALUES_PER_VECTOR) {
        const Lanes *state = (const Lanes *)filter_states(filters, first_state);
        Lanes rate[DIM * 2];
        FOR_AXES(i) {
            const Lanes sigma_i = IN_PASS(damping[i], pass), decay = sigma_i + shift;
            const Lanes sigma_j = IN_PASS(damping[(i + 1) % 3], pass), sigma_k = IN_PASS(damping[(i + 2) % 3], pass);
            rate[i * terms] = (inverse_gain * flux[i][node] - decay * state[i * terms]) / (1 + to_rate * decay);
            const Lanes filtered = state[i * terms] + to_rate * rate[i * terms]; /* flux / (z + σᵢ) */
            Lanes added = (sigma_j + sigma_k - sigma_i) * filtered;
            if (terms == 2) {
                rate[2 * i + 1] = implicit_factor * (filtered - shift * state[2 * i + 1]);
                added += sigma_j * (sigma_k * (state[2 * i + 1] + to_rate * rate[2 * i + 1]));
            }
            flux[i][node] = mask * (flux[i][node] + gain * added);
        }
        advance_filters(filters, first_state, DIM * terms * VALUES_PER_VECTOR, (const Value *)rate);
    }
}

/* Y and Z stay valid indices in fewer dimensions, where they are not used. */
enum { PLANE_NODES = DIM > 1 ? N * N : N, X = 0, Y = DIM > 1, Z = DIM - 1 };

/* Compute the flux on a line of nodes along x. On entry flux[1] and flux[2] hold the derivatives along y and z. */
INLINE void flux_on_line(const Kernel *kernel, const Lanes *restrict factors, int pass, Lanes mask,
                         const Lanes *restrict values, Lanes *const flux[3], Prefetch *prefetch)
{
    Lanes x_derivative[N];
    line_product(kernel->derivative, values, x_derivative, 1, 0, ZERO_ON_CONSTANTS, prefetch);
    UNROLLED for (int node = 0; node < N; node++) {
        Lanes gradient[DIM];
        prefetch_factors(prefetch, TENTHS_PER_FLUX);
        FOR_AXES(i) gradient[i] = mask * (i == X ? x_derivative[node] : flux[i][node]);
        FOR_AXES(i) {
            Lanes sum = {0};
            FOR_AXES(j) sum += IN_PASS(factors[node * NODE_FACTORS + symmetric_entry(i, j)], pass) * gradient[j];
            flux[i][node] = sum;
        }
    }
}

/* Replace the values on a plane of nodes by the x and y terms of K w, and the z derivative in `z_flux` by the flux.
 * A plane at a time, the work stays in the L1 cache.
 */
INLINE void act_in_plane(const Kernel *kernel, const Lanes *restrict factors, int pass, Lanes mask, Lanes *values,
                         Lanes *z_flux, Prefetch *prefetch)
{
    _Alignas(CACHE_LINE) Lanes y_flux[PLANE_NODES];
    for (int first = 0; DIM > 1 && first < N; first++)
        line_product(kernel->derivative, values + first, y_flux + first, N, 0, ZERO_ON_CONSTANTS, prefetch);
    for (int first = 0; first < PLANE_NODES; first += N) {
        Lanes x_flux[N]; /* It never leaves the registers. */
        Lanes *const flux[3] = {x_flux, y_flux + first, z_flux + first};
        flux_on_line(kernel, factors + first * NODE_FACTORS, pass, mask, values + first, flux, prefetch);
        line_product(kernel->derivative_transposed, x_flux, values + first, 1, 0, 0, prefetch);
    }
    for (int first = 0; DIM > 1 && first < N; first++)
        line_product(kernel->derivative_transposed, y_flux + first, values + first, N, 0, ACCUMULATE, prefetch);
}

static void subtract_general(const Kernel *kernel, Segment segment, const Filters *filters, int32_t level,
                             const Value *w, Value *force)
{
    const int terms = segment.kind - 1; /* of the layer's filter */
    const Batches *batches = terms == 0 ? &kernel->general : terms == 1 ? &kernel->sides : &kernel->corners;
    _Alignas(CACHE_LINE) Lanes values[CELL_NODES], flux[DIM][CELL_NODES], mask;
    FOR_ACTIVE_BATCHES(batch, pass, mask, batches, segment.first, segment.last, level) {
        const BatchNodes nodes = batch_nodes(&batches->indices, batch);
        const Lanes *factors = batches->factors + batch * CELL_NODES * NODE_FACTORS;
        Prefetch prefetch = start_prefetch(&batches->indices, batch, w, force, factors + CELL_NODES * NODE_FACTORS);
        gather(nodes, pass, w, values, &prefetch);
        if (DIM == 3)
            axis_product(Z, kernel->derivative, values, flux[Z], 0, ZERO_ON_CONSTANTS, &prefetch);
        if (terms && filters) {
            if (DIM > 1)
                axis_product(Y, kernel->derivative, values, flux[Y], 0, ZERO_ON_CONSTANTS, &prefetch);
            for (int first = 0; first < CELL_NODES; first += N)
                flux_on_line(kernel, factors + first * NODE_FACTORS, pass, mask, values + first,
                             (Lanes *[]){flux[X] + first, flux[Y] + first, flux[Z] + first}, &prefetch);
            const int64_t first_cell = (batch * PASSES + pass) * (LANES / PASSES);
            const int64_t first_state = batches->first_state + first_cell * CELL_NODES * DIM * terms;
            const Lanes *damping = batches->damping + batch * CELL_NODES * 3;
            if (terms == 1) /* A constant number of terms lets the compiler unroll. */
                stretch_flux(filters, kernel->layer_shift, 1, first_state, damping, pass, mask, flux);
            else
                stretch_flux(filters, kernel->layer_shift, 2, first_state, damping, pass, mask, flux);
            axis_product(X, kernel->derivative_transposed, flux[X], values, 0, 0, &prefetch);
            if (DIM > 1)
                axis_product(Y, kernel->derivative_transposed, flux[Y], values, 0, ACCUMULATE, &prefetch);
        } else {
            for (int first = 0; first < CELL_NODES; first += PLANE_NODES)
                act_in_plane(kernel, factors + first * NODE_FACTORS, pass, mask, values + first, flux[Z] + first,
                             &prefetch);
        }
        if (DIM == 3)
            axis_product(Z, kernel->derivative_transposed, flux[Z], values, 0, ACCUMULATE, &prefetch);
        scatter_subtract(nodes, pass, values, 0, force, &prefetch);
    }
}

void interpolate_axis(const Kernel *kernel, int32_t level, Value *w, Value *force)
{
    const SparseRows *axis = &kernel->axis;
    FOR_ACTIVE_MEMBERS(i, kernel->axis_spans, level) {
        w[axis->rows[i]] = row_times(axis, i, w);
        force[axis->rows[i]] = (Value){0};
    }
}

void distribute_axis_force(const Kernel *kernel, int32_t level, Value *force)
{
    const SparseRows *axis = &kernel->axis;
    FOR_ACTIVE_MEMBERS(i, kernel->axis_spans, level) {
        add_row(axis, i, force[axis->rows[i]], force);
        force[axis->rows[i]] = (Value){0};
    }
}

void subtract_segment(const Kernel *kernel, int64_t segment, int32_t level, const Filters *filters, const Value *w,
                      Value *force)
{
    if (kernel->segments[segment].kind == 0)
        subtract_boxes(kernel, kernel->segments[segment], level, w, force);
    else
        subtract_general(kernel, kernel->segments[segment], filters, level, w, force);
}

void subtract_early_segments(const Kernel *kernel, int32_t level, const Filters *filters, Value *w, Value *force)
{
    interpolate_axis(kernel, level, w, force);
    for (int64_t segment = 0; segment < kernel->early_segments; segment++)
        if (is_active(kernel->segment_spans, segment, level))
            subtract_segment(kernel, segment, level, filters, w, force);
    distribute_axis_force(kernel, level, force);
}

/* force -= K w over all cells that are active at level 0. With `states`, the layers take one trapezoidal step. */
EXPORTED void subtract_stiffness(const Kernel *kernel, double dt, Value *states, Value *w, Value *force)
{
    const Filters *filters = states ? &(Filters){TRAPEZOID, dt, 1, {states, states, states}} : 0;
    subtract_early_segments(kernel, 0, filters, w, force);
    for (int64_t segment = kernel->early_segments; segment < kernel->segment_count; segment++)
        if (is_active(kernel->segment_spans, segment, 0))
            subtract_segment(kernel, segment, 0, filters, w, force);
}

EXPORTED int64_t lane_count(void) { return LANES; }
