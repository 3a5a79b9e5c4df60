/* Shock capturing: force -= G(p), a viscosity along each axis of a cell whose polynomial cannot follow p.
 *
 *     G(p) = Σ μ L p,     μ = capped(gain · size · switch(top² / size²))
 *
 * L is the stiffness along one reference axis, size the root mean square of p in the cell, and top that of its
 * highest Legendre modes along the axis. Like any stiffness G sums to 0, so it is conservative and only absorbs.
 * It does not depend on f, and it has two continuous derivatives.
 */
#define CAPTURING 1
#include "capturing.h"
#include <math.h>
#include "../../../../fem/kernel/batch.h"

enum { VALUE, TANGENT, ADJOINT }; /* what MODE can be */

/* μ, and its gradient by p: the quadrature weights times (by_size · p + by_top · top). */
typedef struct {
    Lanes value, by_size, by_top;
} Viscosity;

/* The arguments are mean squares. Returns whether any lane is switched on. */
INLINE int viscosity_of(const Capturing *c, Lanes gains, Lanes sizes, Lanes tops, Viscosity *result)
{
    const Real onset = c->onset, per_range = 1 / c->range, per_most = 1 / c->most;
    int any = 0;
    UNROLLED for (int lane = 0; lane < LANES; lane++)
        any |= (tops[lane] > onset * sizes[lane]) & (gains[lane] > 0);
    *result = (Viscosity){0};
    for (int lane = 0; any && lane < LANES; lane++) {
        const Real share = tops[lane] / sizes[lane], past = share > onset ? (share - onset) * per_range : 0;
        const Real full = gains[lane] * sqrt(sizes[lane]), cube = past * past * past, rest = 1 / (1 + cube);
        const Real wanted = full * cube * rest, by_share = full * 3 * past * past * rest * rest * per_range;
        const Real kept = 1 / sqrt(1 + (wanted * per_most) * (wanted * per_most));
        const Real chain = kept * kept * kept / sizes[lane];
        result->value[lane] = wanted * kept;
        result->by_size[lane] = chain * (wanted - 2 * share * by_share);
        result->by_top[lane] = chain * 2 * by_share;
    }
    return any;
}

INLINE Lanes mean_product(const Kernel *kernel, const Lanes *a, const Lanes *b)
{
    Lanes sum = {0};
    for (int node = 0; node < NODES; node++)
        sum += kernel->weights[node] * a[node] * b[node];
    return sum;
}

INLINE void note_heat(const Capturing *c, int64_t count, int32_t level, Nodes nodes, const Lanes *heat)
{
    int32_t places[NODES];
    for (int lane = 0; lane < LANES; lane++) {
        list_places(nodes, lane, places);
        for (int node = 0; node < NODES; node++)
            if (!c->right_until || level < c->right_until[places[node]]) {
                c->heat[places[node]] += heat[node][lane];
                c->heat[count + places[node]] += c->heat_weight * heat[node][lane];
            }
    }
}

INLINE void capture_in(const Kernel *kernel, const Capturing *c, int boxes, const Capture *job)
{
    const Batches *batches = boxes ? &kernel->boxes : &kernel->general;
    const Lanes one = (Lanes){0} + 1;
    _Alignas(64) Lanes p[NODES], top[DIM][NODES], in[NODES], slope[NODES], flux[NODES], out[NODES], heat[NODES], mask;
    Ahead nothing = {0};
    EACH_LIVE(batches, 0, batches->count, job->level) {
        const Nodes nodes = nodes_of(&batches->places, batch);
#if WIDE
        int32_t places[NODES];
        list_places(nodes, pass, places);
        for (int node = 0; node < NODES; node++)
            p[node] = job->base[places[node]] * one;
#else
        gather(nodes, pass, job->base, p, &nothing);
#endif
        const Lanes size = mean_product(kernel, p, p) + (Real)(c->faint * c->faint);
        Viscosity viscosity[DIM];
        int on[DIM], any = 0;
        EACH_AXIS(axis) {
            const Lanes gain = mask * FACTOR((boxes ? c->box_gains : c->general_gains)[batch * DIM + axis], pass);
            along(axis, c->to_top, 1, p, top[axis], &one, 0, &nothing);
            any |= on[axis] = viscosity_of(c, gain, size, mean_product(kernel, top[axis], top[axis]), viscosity + axis);
        }
        if (!any)
            continue;

        if (MODE != VALUE)
            gather(nodes, pass, job->in, in, &nothing);
        for (int node = 0; node < NODES; node++)
            out[node] = heat[node] = (Lanes){0};
        EACH_AXIS(axis) {
            if (!on[axis])
                continue;
            const Viscosity mu = viscosity[axis];
            Lanes change = {0}, work = {0};
            along(axis, kernel->derivative, 1, p, slope, 0, 0, &nothing);
            if (MODE != VALUE)
                along(axis, kernel->derivative, 1, in, flux, 0, 0, &nothing);
            if (MODE == TANGENT)
                change = mu.by_size * mean_product(kernel, p, in) + mu.by_top * mean_product(kernel, top[axis], in);
            for (int node = 0; node < NODES; node++) {
                const Lanes factor = FACTOR(boxes ? kernel->weights[node] * batches->factors[batch * DIM + axis]
                    : batches->factors[(batch * NODES + node) * FACTORS + symmetric_entry(axis, axis)], pass);
                if (MODE == ADJOINT)
                    work += factor * flux[node] * slope[node];
                flux[node] = factor * (MODE == VALUE ? mu.value * slope[node] : mu.value * flux[node] + change * slope[node]);
                if (MODE == VALUE)
                    heat[node] += job->duration * flux[node] * slope[node];
            }
            along(axis, kernel->derivative_transposed, 0, flux, out, 0, 1, &nothing);
            for (int node = 0; MODE == ADJOINT && node < NODES; node++)
                out[node] += work * kernel->weights[node] * (mu.by_size * p[node] + mu.by_top * top[axis][node]);
        }
        scatter(nodes, pass, out, 0, job->out, &nothing);
        if (MODE == VALUE && c->heat)
            note_heat(c, job->nodes, job->level, nodes, heat);
    }
}

void capture(const Kernel *kernel, const Capturing *c, const Capture *job)
{
    if (!c->most)
        return;
    fill_axis(kernel, job->level, job->in, job->out);
    capture_in(kernel, c, 1, job);
    capture_in(kernel, c, 0, job);
    empty_axis(kernel, job->level, job->out);
}
