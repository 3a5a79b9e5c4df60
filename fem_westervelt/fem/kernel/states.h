/* Advance linear states by one stage of the classical Runge-Kutta method, or by a whole trapezoidal step. */
#pragma once
#include "../compiling/lanes.h"

/* A `stage` is 0 to 3 for Runge-Kutta, or one of these. NO_STAGE only reads the state, and does not advance it. */
enum { NO_STAGE = -1, TRAPEZOID = 4 };

/* The Butcher tableau: the weight of each stage's rate in the next stage, and in the end of the step. */
static const Real RK_A[4] = {0.5, 0.5, 1, 0}, RK_B[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

typedef struct {
    Value *y;        /* the state at the start of the step; the trapezoid uses nothing else */
    Value *sum;      /* y plus the weighted rates of the stages so far */
    Value *at_stage; /* the state at the current stage */
} States;

INLINE States states_from(States states, int64_t first)
{
    return (States){states.y + first, states.sum + first, states.at_stage + first};
}

/* Add a stage's rate to `sum`, and set `next` to the state at the next stage. The last stage also updates y. */
INLINE void advance_stage(int stage, Real dt, int64_t count, const Value *restrict rate, Value *restrict y,
                          Value *restrict sum, Value *restrict next)
{
    if (stage <= NO_STAGE) {
        SIMD_FOR(i, count) next[i] = y[i];
    } else if (stage == TRAPEZOID) {
        SIMD_FOR(i, count) y[i] += dt * rate[i];
    } else {
        const Real a = dt * RK_A[stage], b = dt * RK_B[stage];
        if (stage == 0)
            SIMD_FOR(i, count) sum[i] = y[i] + b * rate[i], next[i] = y[i] + a * rate[i];
        else if (stage < 3)
            SIMD_FOR(i, count) sum[i] += b * rate[i], next[i] = y[i] + a * rate[i];
        else
            SIMD_FOR(i, count) next[i] = y[i] = sum[i] + b * rate[i];
    }
}

/* One stage of the recursive filters of a perfectly matched layer, or of an interface between different losses.
 *
 * Each filter is time-invariant, with one input and one output, so its transpose is itself, run backwards in time.
 * The transpose of a Runge-Kutta stage also scales the input by 1 / gain and the output by gain.
 */
typedef struct {
    int stage;
    Real dt, gain;
    States states;
} Filters;

/* Return the time from the stored state to where the rate is taken, which for the trapezoid is half a step. */
INLINE Real time_to_rate(const Filters *filters) { return filters->stage == TRAPEZOID ? filters->dt / 2 : 0; }

INLINE const Value *filter_states(const Filters *filters, int64_t first)
{
    return (filters->stage == TRAPEZOID ? filters->states.y : filters->states.at_stage) + first;
}

INLINE void advance_filters(const Filters *filters, int64_t first, int64_t count, const Value *rate)
{
    const States states = states_from(filters->states, first);
    advance_stage(filters->stage, filters->dt, count, rate, states.y, states.sum, states.at_stage);
}
