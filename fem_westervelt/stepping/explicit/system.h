/* What the classical Runge-Kutta step of fem/system.py shares with its tangent and its adjoint.
 *
 * The unknown at a node is u = Φ(p). A step has five phases; between two of them the forces are added over
 * the copies of each node, so a parallel caller runs one phase at a time and exchanges `halo` in between.
 * A tape is [p, dp/du][stage][node], for the three inner stages and the end.
 */
#pragma once
#include "../../fem/kernel/stiffness.h"
#include "../table.h"

#ifdef __SSE2__
#include <xmmintrin.h>
/* Ahead of a wave the field decays into subnormal numbers, which are slow. */
#define FLUSH_SUBNORMALS const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define KEEP_SUBNORMALS _mm_setcsr(mode)
#else
#define FLUSH_SUBNORMALS
#define KEEP_SUBNORMALS
#endif

static const double TO_NEXT_STAGE[4] = {0.5, 0.5, 1, 0}, TO_END[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

typedef struct {
    int64_t first, last, offset, terms;
    double viscosity;
    const double *rates, *weights;
} Medium;

typedef struct {
    int64_t count;
    const int32_t *nodes; /* sorted */
} NodeList;

typedef struct {
    int64_t nodes, states, layer_offset, media_count;
    double step, margin;
    const Medium *media;
    const double *inverse_mass;
    Kernel kernel;
    SparseRows coupling;
    NodeList fixed, loaded, shared, mixed;
    const double *shares; /* [mixed node][medium]: there u = p - Σ share F(p) */
    const int32_t *slots; /* of each shared node in the halo */
} System;

typedef struct {
    Value *y, *sum; /* [u, s] at the start of the step, and its sum over the stages */
    Value *stage;   /* [p, w, s] at the current stage */
    Value *rate;    /* [force, rates of the layer's states] */
    Value *steady;  /* the lasting load, or NULL */
    Value *halo;
} Run;

static void pack(const System *s, const Run *run)
{
    for (int64_t k = 0; k < s->shared.count; k++)
        run->halo[s->slots[k]] = (Value){0};
    for (int64_t k = 0; k < s->shared.count; k++)
        run->halo[s->slots[k]] += run->rate[s->shared.nodes[k]];
}

static void unpack(const System *s, const Run *run)
{
    for (int64_t k = 0; k < s->shared.count; k++)
        run->rate[s->shared.nodes[k]] = run->halo[s->slots[k]];
}
