/* Shock capturing: force -= G(p), an artificial viscosity along each axis of a cell that cannot resolve p.
 *
 *     G(p) = Σ μ L p,     μ = ν / √(1 + (ν / max_viscosity)²),     ν = gain ‖p‖ x³ / (1 + x³),
 *     x = max(S - onset, 0) / ramp_width,     S = ‖top‖² / ‖p‖²
 *
 * L is the stiffness along one reference axis, ‖·‖ the root mean square over the cell, and top the part of p in the
 * highest Legendre modes along that axis. S is thus the Persson-Peraire sensor, taken for each axis.
 * Like any stiffness G sums to 0, so it is conservative and only absorbs. It does not depend on f, and it has two
 * continuous derivatives.
 */
#define CAPTURING 1
#include "capturing.h"
#include <math.h>
#include "../../../../fem/kernel/batch.h"

enum { FORWARD, TANGENT, ADJOINT }; /* the values of the macro MODE */

/* μ, and its gradient by p, which is the quadrature weights times (p_factor · p + top_factor · top). */
typedef struct {
    Lanes value, p_factor, top_factor;
} Viscosity;

/* Compute the viscosity from ‖p‖² and ‖top‖², and return whether it is switched on in any lane. */
INLINE int find_viscosity(const Capturing *capturing, Lanes gains, Lanes p_square, Lanes top_square, Viscosity *result)
{
    const Real onset = capturing->onset;
    const Real inverse_width = 1 / capturing->ramp_width, inverse_max = 1 / capturing->max_viscosity;
    int any = 0;
    UNROLLED for (int lane = 0; lane < LANES; lane++)
        any |= (top_square[lane] > onset * p_square[lane]) & (gains[lane] > 0);
    *result = (Viscosity){0};
    for (int lane = 0; any && lane < LANES; lane++) {
        const Real sensor = top_square[lane] / p_square[lane];
        const Real x = sensor > onset ? (sensor - onset) * inverse_width : 0;
        const Real fully_on = gains[lane] * sqrt(p_square[lane]), cube = x * x * x, reciprocal = 1 / (1 + cube);
        const Real nu = fully_on * cube * reciprocal;
        const Real dnu_dsensor = fully_on * 3 * x * x * reciprocal * reciprocal * inverse_width;
        const Real cap = 1 / sqrt(1 + (nu * inverse_max) * (nu * inverse_max));
        const Real chain = cap * cap * cap / p_square[lane]; /* dμ/dν = cap³ */
        result->value[lane] = nu * cap;
        result->p_factor[lane] = chain * (nu - 2 * sensor * dnu_dsensor);
        result->top_factor[lane] = chain * 2 * dnu_dsensor;
    }
    return any;
}

/* Return the mean of a · b over the reference cell. */
INLINE Lanes mean_product(const Kernel *kernel, const Lanes *a, const Lanes *b)
{
    Lanes sum = {0};
    for (int node = 0; node < CELL_NODES; node++)
        sum += kernel->weights[node] * a[node] * b[node];
    return sum;
}

INLINE void add_heat(const Capturing *capturing, const CapturingCall *call, BatchNodes nodes, const Lanes *heat)
{
    int32_t indices[CELL_NODES];
    for (int lane = 0; lane < LANES; lane++) {
        cell_indices(nodes, lane, indices);
        for (int node = 0; node < CELL_NODES; node++)
            if (!capturing->invalid_after || call->level < capturing->invalid_after[indices[node]]) {
                capturing->heat[indices[node]] += heat[node][lane];
                capturing->heat[call->nodes + indices[node]] += capturing->heat_weight * heat[node][lane];
            }
    }
}

/* Return the geometric factor of L at a node, with its quadrature weight. */
INLINE Lanes axis_factor(const Kernel *kernel, int is_box, int64_t batch, int node, int axis)
{
    if (is_box && NODAL_WEIGHTS)
        return kernel->boxes.node_weights[batch * CELL_NODES + node] * kernel->boxes.factors[batch * DIM + axis];
    if (is_box)
        return kernel->weights[node] * kernel->boxes.factors[batch * DIM + axis];
    return kernel->general.factors[(batch * CELL_NODES + node) * NODE_FACTORS + symmetric_entry(axis, axis)];
}

INLINE void subtract_in_cells(const Kernel *kernel, const Capturing *capturing, int is_box, const CapturingCall *call)
{
    const Batches *batches = is_box ? &kernel->boxes : &kernel->general;
    const Lanes *gains = is_box ? capturing->box_gains : capturing->general_gains;
    const Lanes one = (Lanes){0} + 1;
    _Alignas(CACHE_LINE) Lanes p[CELL_NODES], top[DIM][CELL_NODES], in[CELL_NODES], p_derivative[CELL_NODES];
    _Alignas(CACHE_LINE) Lanes flux[CELL_NODES], out[CELL_NODES], heat[CELL_NODES], mask;
    Prefetch no_prefetch = {0};
    FOR_ACTIVE_BATCHES(batch, pass, mask, batches, 0, batches->count, call->level) {
        const BatchNodes nodes = batch_nodes(&batches->indices, batch);
#if LANES_ARE_DIRECTIONS
        int32_t indices[CELL_NODES];
        cell_indices(nodes, pass, indices);
        for (int node = 0; node < CELL_NODES; node++)
            p[node] = call->p[indices[node]] * one;
#else
        gather(nodes, pass, call->p, p, &no_prefetch);
#endif
        const Real floor_square = capturing->pressure_floor * capturing->pressure_floor;
        const Lanes p_square = mean_product(kernel, p, p) + floor_square;
        Viscosity viscosity[DIM];
        int is_on[DIM], any = 0;
        FOR_AXES(axis) {
            const Lanes gain = mask * IN_PASS(gains[batch * DIM + axis], pass);
            axis_product(axis, capturing->top_modes, p, top[axis], &one, ZERO_ON_CONSTANTS, &no_prefetch);
            const Lanes top_square = mean_product(kernel, top[axis], top[axis]);
            is_on[axis] = find_viscosity(capturing, gain, p_square, top_square, viscosity + axis);
            any |= is_on[axis];
        }
        if (!any)
            continue;

        if (MODE != FORWARD)
            gather(nodes, pass, call->in, in, &no_prefetch);
        for (int node = 0; node < CELL_NODES; node++)
            out[node] = heat[node] = (Lanes){0};
        FOR_AXES(axis) {
            if (!is_on[axis])
                continue;
            /* With g the gradient of μ, G'(p) in = μ L in + (g · in) L p, and G'(p)ᵀ in = μ L in + (in · L p) g. */
            const Viscosity mu = viscosity[axis];
            Lanes mu_change = {0}, in_dot_lp = {0};
            axis_product(axis, kernel->derivative, p, p_derivative, 0, ZERO_ON_CONSTANTS, &no_prefetch);
            if (MODE != FORWARD)
                axis_product(axis, kernel->derivative, in, flux, 0, ZERO_ON_CONSTANTS, &no_prefetch);
            if (MODE == TANGENT)
                mu_change = mu.p_factor * mean_product(kernel, p, in)
                            + mu.top_factor * mean_product(kernel, top[axis], in);
            for (int node = 0; node < CELL_NODES; node++) {
                const Lanes factor = IN_PASS(axis_factor(kernel, is_box, batch, node, axis), pass);
                if (MODE == FORWARD) {
                    flux[node] = factor * (mu.value * p_derivative[node]);
                    heat[node] += call->duration * flux[node] * p_derivative[node];
                } else {
                    if (MODE == ADJOINT)
                        in_dot_lp += factor * flux[node] * p_derivative[node];
                    flux[node] = factor * (mu.value * flux[node] + mu_change * p_derivative[node]);
                }
            }
            axis_product(axis, kernel->derivative_transposed, flux, out, 0, ACCUMULATE, &no_prefetch);
            for (int node = 0; MODE == ADJOINT && node < CELL_NODES; node++)
                out[node] += in_dot_lp * kernel->weights[node]
                             * (mu.p_factor * p[node] + mu.top_factor * top[axis][node]);
        }
        scatter_subtract(nodes, pass, out, 0, call->out, &no_prefetch);
        if (MODE == FORWARD && capturing->heat)
            add_heat(capturing, call, nodes, heat);
    }
}

void subtract_capturing(const Kernel *kernel, const Capturing *capturing, const CapturingCall *call)
{
    if (!capturing->max_viscosity)
        return;
    interpolate_axis(kernel, call->level, call->in, call->out);
    subtract_in_cells(kernel, capturing, 1, call);
    subtract_in_cells(kernel, capturing, 0, call);
    distribute_axis_force(kernel, call->level, call->out);
}
